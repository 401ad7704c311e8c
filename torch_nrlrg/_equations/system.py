"""The normal equations in G's eigenbasis.

There, direction k of all complete nodes obeys (ridge_k I + coupling_k L) θ_k = b_k, with
ridge = λ + α and coupling = βλ. A bias is one more direction, with λ = N and α = 0.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torch_nrlrg._equations.basis import Basis
from torch_nrlrg._equations.settings import Settings
from torch_nrlrg._equations.statistics import COMPLETE, EMPTY, Statistics
from torch_nrlrg._torch.spare_rows import allocate
from torch_nrlrg.graph._structure import Graph


@dataclass(frozen=True)
class Directions:
    """The r directions that the solvers work in. In the others of the R, the solution is zero."""

    vectors: Tensor  # [R, r]
    values: Tensor  # [r]
    ridge: Tensor  # [r]
    coupling: Tensor  # [r]

    @classmethod
    def of(cls, basis: Basis, weight: float, settings: Settings) -> "Directions":
        values, vectors = basis.values, basis.vectors
        resolved = values + settings.alpha > basis.noise
        if not resolved.all():
            values, vectors = values[resolved], vectors[:, resolved]
        ridge, coupling = values + settings.alpha, values * settings.beta
        if not settings.bias:
            return cls(vectors, values, ridge, coupling)
        level = values.new_full((1,), weight)
        return cls(
            torch.block_diag(vectors, vectors.new_ones(1, 1)),
            torch.cat([values, level]),
            torch.cat([ridge, level]),
            torch.cat([coupling, level * settings.level_beta]),
        )

    @property
    def num_dropped(self) -> int:
        return self.vectors.shape[0] - self.vectors.shape[1]

    def rotate(self, rows: Tensor) -> Tensor:
        """[M, C, R] to [M, C, r]."""
        return (rows.flatten(0, 1) @ self.vectors).unflatten(0, rows.shape[:2])

    def unrotate(self, rows: Tensor) -> Tensor:
        """[M, C, r] to [M, C, R], with room to append to."""
        result = allocate((*rows.shape[:2], len(self.vectors)), rows)
        torch.mm(rows.flatten(0, 1), self.vectors.T, out=result.flatten(0, 1))
        return result


@dataclass(frozen=True)
class System:
    graph: Graph
    statistics: Statistics
    basis: Basis
    settings: Settings

    @cached_property
    def directions(self) -> Directions:
        return Directions.of(self.basis, self.statistics.weight, self.settings)

    @property
    def device(self) -> torch.device:
        return self.statistics.gram.device

    @property
    def dropped_inverse(self) -> float:
        """F⁻¹ in the dropped directions; the pseudo-inverse at α = 0."""
        return 1 / self.settings.alpha if self.settings.alpha else 0.0

    def inverse_diagonal(self, laplacian: Tensor) -> Tensor:
        """[len(laplacian), R]: 1 / (ridge + coupling · laplacian), the dropped directions first."""
        directions = self.directions
        result = allocate((len(laplacian), len(directions.vectors)), laplacian)
        result[:, : directions.num_dropped] = self.dropped_inverse
        kept = result[:, directions.num_dropped :]
        torch.addcmul(directions.ridge, laplacian[:, None], directions.coupling, out=kept)
        kept.reciprocal_()
        return result

    @cached_property
    def stranded(self) -> Tensor:
        """[M, C]: series with no readings and no path to one that has some."""
        empty = (self.statistics.slots == EMPTY).cpu().numpy()
        stranded = np.zeros_like(empty)
        for channel in range(empty.shape[1]):
            if len(nodes := np.flatnonzero(empty[:, channel])):
                stranded[nodes, channel] = self.graph.enclosed_groups(nodes) >= 0
        return torch.from_numpy(stranded).to(self.device)

    def uninformed_nodes(self, first: int = 0) -> list[int]:
        """Nodes from ``first`` on whose weights or level no reading reaches."""
        empty = self.statistics.slots[first:] == EMPTY
        if empty.any() and self.settings.beta > 0 and self.settings.level_beta > 0:
            empty = self.stranded[first:]
        return (empty.any(1).nonzero()[:, 0] + first).tolist()

    def check_determined(self) -> None:
        """Refuse gaps that leave many minimisers; iteration would pick an arbitrary one."""
        directions, slots = self.directions, self.statistics.slots
        unpenalised = directions.ridge - directions.values <= 1e-14 * directions.values
        if int(unpenalised.sum()) <= self.settings.bias or not self.statistics.has_gaps:
            return
        vectors = (directions.vectors * directions.ridge.rsqrt())[:, unpenalised]
        for channel in slots.T:
            nodes = (channel != COMPLETE).nonzero()[:, 0].cpu().numpy()
            if len(nodes) == 0:
                continue
            groups = self.graph.enclosed_groups(nodes) if self.settings.beta else nodes
            own = channel[nodes].cpu().numpy()
            for group in np.unique(groups[(groups >= 0) & (own >= 0)]):
                members = (groups == group) & (own >= 0)
                gram = self.statistics.gap_grams[own[members]].sum(0)
                if torch.linalg.eigvalsh(vectors.T @ gram @ vectors)[0] < 1e-12:
                    raise ValueError(
                        f"node {nodes[members][0]} and the nodes joined to it have too few "
                        f"readings to determine W at alpha={self.settings.alpha:g}: raise alpha"
                    )
