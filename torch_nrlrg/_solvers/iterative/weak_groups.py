"""Series that an iteration cannot see, such as those of a far station or one long offline.

Their rows of F are tiny beside the others, or nearly cancel among a few close neighbours. They
hardly act on the rest of the graph, so the iteration runs with them pinned, and after each of its
rounds they are solved directly from their neighbours' values.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
import torch
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import LinearOperator, cg
from torch import Tensor

from torch_nrlrg._equations.terms import Equations
from torch_nrlrg._solvers.iterative import elimination
from torch_nrlrg._solvers.iterative.hold_strength import by_penalty, of_channels

_MEAN_TOL = 1e-15  # small directions must be solved too, and the system is well conditioned


@dataclass(frozen=True)
class _Batch:
    """B groups of n series each."""

    series: Tensor  # [B, n]
    edges: Tensor  # [B, n, n]
    excess: Tensor  # [B, n, r, r] or [B, n, r]


class WeakGroups:
    def __init__(self, equations: Equations, candidates: Tensor, required: Tensor) -> None:
        """The connected groups of candidates [M, C] that hold a required series and are small."""
        laplacian, (size, channels) = equations.laplacian, candidates.shape
        assert laplacian is not None
        assert laplacian.outward is not None
        self.equations, device = equations, candidates.device
        series = candidates.flatten().nonzero()[:, 0].cpu().numpy()
        edges = laplacian.links.matrix[series // channels].tocoo()
        neighbours = edges.col.astype(np.int64) * channels + series[edges.row] % channels
        links = sp.csr_array(
            (edges.data, (edges.row, neighbours)), shape=(len(series), size * channels)
        )
        links.eliminate_zeros()
        inner = links[:, series]
        labels = connected_components(inner, directed=False)[1]
        sizes = np.bincount(labels)
        diagonal = np.bincount(labels, _have_matrices(equations, series)) == 0
        width = equations.ridge.shape[1]
        small = elimination.is_affordable(sizes, width, diagonal)
        wanted = np.bincount(labels, required.flatten().cpu().numpy()[series]) > 0
        chosen = (wanted & small)[labels]
        links.data[np.isin(links.indices, series)] = 0
        outward = links.sum(1) + laplacian.outward[series // channels]
        self.batches: list[_Batch] = []
        kinds, order = (2 * sizes + diagonal)[labels], labels.argsort(kind="stable")
        picked = [np.empty(0, np.int64)]
        for kind in np.unique(kinds[chosen]):
            at = order[(chosen & (kinds == kind))[order]]
            picked.append(at)
            self._add(series[at], inner[at][:, at].tocoo(), outward[at], kind // 2, kind % 2 == 1)
        at = np.concatenate(picked)
        self.series, self._boundary = torch.from_numpy(series[at]).to(device), links[at].tocoo()

    def _add(
        self, numbers: np.ndarray, inner: sp.coo_array, outward: np.ndarray, size: int, plain: bool
    ) -> None:
        equations, ridge = self.equations, self.equations.ridge
        series, blocks = torch.from_numpy(numbers).to(ridge.device), equations.blocks
        edges = np.zeros((len(numbers), size))
        edges[inner.row, inner.col % size] = inner.data
        strength = of_channels(equations.couplings[0].strength, series)
        excess = by_penalty(equations, series) * of_channels(ridge, series)
        excess += torch.from_numpy(outward).to(ridge)[:, None] * strength
        if not plain:
            excess = blocks.matrices(series) + excess.diag_embed()
        elif blocks.share is None:
            excess += of_channels(blocks.values, series)
        else:
            excess += of_channels(blocks.values, series) * (blocks.share.view(-1, 1)[series] > 0)
        parts = series, torch.from_numpy(edges).to(ridge), excess
        self.batches.append(_Batch(*(part.unflatten(0, (-1, int(size))) for part in parts)))

    @property
    def are_single(self) -> bool:
        return all(batch.series.shape[1] == 1 for batch in self.batches)

    def settle(self, rhs: Tensor, x: Tensor) -> None:
        """Overwrite their rows of x with the solution, given all the other rows."""
        equations, flat, boundary = self.equations, x.flatten(0, 1), self._boundary
        strength = equations.couplings[0].strength
        rows, columns = (torch.from_numpy(at).to(x.device).long() for at in boundary.coords)
        flows = flat[columns] * torch.from_numpy(boundary.data).to(x)[:, None]
        pull = flat.new_zeros(len(self.series), x.shape[-1]).index_add_(0, rows, flows)
        pull = rhs.flatten(0, 1)[self.series] + pull * of_channels(strength, self.series)
        if equations.pooling is not None:
            flat[self.series] = self._solved(pull)
            pull += of_channels(self._pull_of_mean(x.mean(0)), self.series)
        flat[self.series] = self._solved(pull)

    def _solved(self, pull: Tensor) -> Tensor:
        strength, solutions = self.equations.couplings[0].strength, []
        shares = pull.split([batch.series.numel() for batch in self.batches])
        for batch, share in zip(self.batches, shares, strict=True):
            solution = elimination.solve_groups(
                batch.edges,
                of_channels(strength, batch.series[:, 0]),
                batch.excess,
                share.unflatten(0, batch.series.shape),
            )
            solutions.append(solution.flatten(0, 1))
        return torch.cat(solutions)

    def _pull_of_mean(self, mean: Tensor) -> Tensor:
        """Pooling times the mean over nodes [C, r], given the mean before pooling moves the groups.

        Their own rows are part of the mean that pulls them, which makes it one small system.
        """
        assert self.equations.pooling is not None
        root, size = self.equations.pooling.sqrt(), len(self.equations.couplings[0].diagonal)

        def times(flat: np.ndarray) -> np.ndarray:
            scaled = mean.new_tensor(flat).view_as(mean)
            moved = self._solved(of_channels(root * scaled, self.series))
            summed = torch.zeros_like(mean).index_add_(0, self.series % len(mean), moved)
            return (scaled - root * summed / size).flatten().cpu().numpy()

        rhs = (root * mean).flatten().cpu().numpy()
        operator = LinearOperator((len(rhs), len(rhs)), times, dtype=float)
        return root * mean.new_tensor(cg(operator, rhs, rtol=_MEAN_TOL)[0]).view_as(mean)


def _have_matrices(equations: Equations, series: np.ndarray) -> np.ndarray:
    blocks, result = equations.blocks, np.zeros(len(series), bool)
    if blocks.dense is not None:
        result |= np.isin(series, blocks.dense.series.cpu().numpy())
    if blocks.listed is not None:
        result |= blocks.listed.missed.of_series(series).counts > 0
    return result
