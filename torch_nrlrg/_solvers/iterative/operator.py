"""F on a set of nodes, in G's eigenbasis, with its block Jacobi preconditioner.

F = D − coupling · A, where D has one block per series: diagonal for a complete or an empty one,
and dense for one with gaps. Nodes outside the set count as fixed at zero. Vectors are [M, C, r].
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torch_nrlrg._equations.statistics import EMPTY
from torch_nrlrg._equations.system import System
from torch_nrlrg.graph._product import Adjacency


@dataclass(frozen=True)
class Blocks:
    series: Tensor  # [P], rows of a vector flattened to [M·C, r]
    matrices: Tensor  # [P, r, r], of D
    inverses: Tensor  # [P, r, r]

    def rows(self, x: Tensor) -> Tensor:
        return x.flatten(0, 1).index_select(0, self.series)

    def times(self, matrices: Tensor, rows: Tensor) -> Tensor:
        return torch.bmm(rows[:, None], matrices)[:, 0]  # they are symmetric

    def write(self, x: Tensor, rows: Tensor) -> None:
        x.flatten(0, 1).index_copy_(0, self.series, rows)


class Operator:
    def __init__(
        self, system: System, Q: Tensor, adjacency: Adjacency, nodes: np.ndarray | None
    ) -> None:
        """``Q`` and ``adjacency`` are those of ``nodes``; None means all, in their order."""
        directions = system.directions
        self.ridge, self.coupling = directions.ridge, directions.coupling
        self.adjacency = adjacency
        self.degree = system.graph.degree if nodes is None else system.graph.degree[nodes]
        self.inverse = self.complete_inverse = Q[:, None, directions.num_dropped :]
        # Fresh memory costs more than the arithmetic done in it, so one vector is reused.
        self.scratch = Q.new_empty(len(Q), system.statistics.slots.shape[1], len(self.ridge))
        self.blocks: Blocks | None = None
        self.has_gaps = False
        self.prefers_cg: bool | None = None  # found by the first solve that needs to know
        # A lower bound on each node's own data, as a share of that of a complete node.
        self.anchor = np.ones_like(self.degree)
        if system.statistics.has_gaps:
            self._add_gaps(system, slice(None) if nodes is None else torch.from_numpy(nodes))

    def _add_gaps(self, system: System, nodes: Tensor | slice) -> None:
        directions, slots = system.directions, system.statistics.slots[nodes]
        penalty = torch.full_like(self.ridge, system.settings.alpha)
        if system.settings.bias:
            penalty[-1] = 0
        degree = torch.from_numpy(self.degree).to(system.device)
        anchor = torch.ones_like(slots, dtype=torch.float64)
        empty, own = slots == EMPTY, slots >= 0
        if empty.any():
            self.has_gaps = True
            at = empty.nonzero(as_tuple=True)
            diagonal = penalty + degree[at[0], None] * self.coupling
            # What no reading reaches is zero. Any term that keeps F regular leaves it so.
            stranded = system.stranded[nodes][at]
            free = (diagonal == 0) | (stranded[:, None] & (penalty == 0))
            self.inverse = self.inverse.expand(*slots.shape, -1).clone()
            self.inverse[at] = (diagonal + free * self.ridge).reciprocal()
            anchor[at] = stranded * (penalty / self.ridge).masked_fill(penalty == 0, 1).min()
        if own.any():
            self.has_gaps = True
            at = own.nonzero(as_tuple=True)
            unit = self.ridge.rsqrt()
            vectors = directions.vectors * unit
            matrices = vectors.T @ (system.statistics.gap_grams[slots[at]] @ vectors)
            diagonals = matrices.diagonal(dim1=1, dim2=2)
            diagonals += penalty / self.ridge - 1
            anchor[at] = (1 - torch.linalg.matrix_norm(matrices)).clamp_min(0)
            diagonals += 1 + degree[at[0], None] * (self.coupling / self.ridge)
            units = unit * unit[:, None]
            series = own.flatten().nonzero()[:, 0]
            self.blocks = Blocks(series, matrices / units, _invert(matrices).mul_(units))
        self.anchor = anchor.amin(1).cpu().numpy()

    def residual(self, rhs: Tensor, x: Tensor, out: Tensor | None = None) -> Tensor:
        """rhs − F x."""
        result = self.adjacency.times(x, out)
        torch.addcmul(rhs, result, self.coupling, out=result)
        if (blocks := self.blocks) is None:
            return result.addcdiv_(x, self.inverse, value=-1)
        rows = blocks.rows(result).sub_(blocks.times(blocks.matrices, blocks.rows(x)))
        blocks.write(result.addcdiv_(x, self.inverse, value=-1), rows)
        return result

    def precondition(self, residual: Tensor, out: Tensor) -> Tensor:
        """D⁻¹ residual; ``out`` may be the residual itself."""
        if (blocks := self.blocks) is None:
            return torch.mul(residual, self.inverse, out=out)
        rows = blocks.times(blocks.inverses, blocks.rows(residual))
        blocks.write(torch.mul(residual, self.inverse, out=out), rows)
        return out

    def measure(self, residual: Tensor, scale: Tensor) -> Tensor:
        """[M], each node's residual in units of W, relative to ``scale``.

        On complete data their norm bounds the error, as F ⪰ ridge. A node with gaps is held less
        firmly, so its residual counts for more.
        """
        if self.has_gaps:
            residual = self.precondition(residual, self.scratch).div_(self.complete_inverse)
        return self.measure_as_complete(residual, scale)

    def measure_as_complete(self, residual: Tensor, scale: Tensor) -> Tensor:
        relative = torch.mul(residual, (self.ridge * scale).reciprocal(), out=self.scratch)
        return torch.linalg.vector_norm(relative.flatten(1), dim=1)

    @cached_property
    def gain(self) -> Tensor:
        """coupling · D⁻¹ in float32, for the series whose block is diagonal; else zero."""
        gain = torch.mul(self.inverse.expand_as(self.scratch), self.coupling, out=self.scratch)
        if self.blocks is not None:
            gain.flatten(0, 1)[self.blocks.series] = 0
        return gain.float()

    @cached_property
    def contraction(self) -> float:
        """An upper bound on the spectral radius of a Jacobi step, coupling · D⁻¹A.

        That of a non-negative matrix B is at most max(Bv / v) for any positive v, and a few
        power iterations make this tight.
        """
        strength = float((self.coupling / self.ridge).max())
        stiffness = self.anchor + strength * self.degree
        gain = strength / np.where(stiffness > 0, stiffness, 1)
        vector = image = gain * self.degree + 1e-100
        for _ in range(0 if self.adjacency.is_dense else 6):
            vector = (vector + image) / 2
            image = gain * (self.adjacency.matrix @ vector) + 1e-100
        bound = float((gain * self.degree).max())
        return bound if image is vector else min(bound, float((image / vector).max()))


def _invert(matrices: Tensor) -> Tensor:
    factors, failed = torch.linalg.cholesky_ex(matrices)
    identity = torch.eye(matrices.shape[-1], dtype=matrices.dtype, device=matrices.device)
    roots = torch.linalg.solve_triangular(factors, identity, upper=False)
    inverses = roots.mT @ roots
    if failed.any():  # singular to rounding; this is only the preconditioner
        inverses[failed > 0] = torch.linalg.pinv(matrices[failed > 0], hermitian=True)
    return inverses
