"""The normal equations F x = b in the basis. Those of every cost have one shape:

    F = a Gram block per series + a penalty + (an operator over nodes) ⊗ coupling + pooling

Vectors are [M, C, r]. What differs by direction is [C, r], or [1, r] if all channels agree.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torch_nrlrg._samples.basis import Basis, design_rows
from torch_nrlrg._samples.gaps import MissedRows, grams_without
from torch_nrlrg._samples.node_sums import NodeSums
from torch_nrlrg._samples.shared import SharedSums
from torch_nrlrg._samples.sums import Sums
from torch_nrlrg.graph._adjacency.product import Adjacency

_ROTATED_ENTRIES = 2**18  # at a time, so that the temporaries stay in the cache


@dataclass(frozen=True)
class DenseBlocks:
    """The blocks of series that have a matrix of their own."""

    series: Tensor  # [P], rising; rows of a vector flattened to [M·C, r]
    matrices: Tensor  # [P, r, r]; or [M, r, r], where every node's channels share one
    unrelated: bool = False  # every series is here, and no one basis makes them nearly diagonal

    @property
    def repeats(self) -> int:
        """How many series in a row each matrix serves."""
        return max(len(self.series), 1) // max(len(self.matrices), 1)

    def diagonals(self) -> Tensor:
        """[P, r]."""
        return self.matrices.diagonal(dim1=1, dim2=2).repeat_interleave(self.repeats, 0)


@dataclass(frozen=True)
class GapLists:
    """The blocks of series that have that of a complete one, less the rows that they missed."""

    missed: MissedRows
    rows: Tensor  # [N, r], the design rows times the roots of their weights
    matrices: Callable[[np.ndarray], Tensor]  # the blocks of some series, without cancellation


@dataclass(frozen=True)
class Blocks:
    """The data term of F: the Gram matrix of each series' rows, times its node weight."""

    values: Tensor  # the diagonal block of a complete, or typical, series
    share: Tensor | None = None  # [M, C], each series' weight over that one's; None if all are 1
    # [M, C]: a block is this multiple of the values less its gaps, unless it is dense.
    multiple: Tensor | None = None
    dense: DenseBlocks | None = None
    gaps: GapLists | None = None
    # [r], what the blocks are rounded relative to, where cancellation puts that above the values.
    magnitudes: Tensor | None = None
    node_weight: Tensor | None = None  # [M, C], over its mean; it is part of the share

    @classmethod
    def of(
        cls, sums: Sums, basis: Basis, node_weight: Tensor | None, nodes: np.ndarray | None
    ) -> "Blocks":
        """Those of all nodes or, with shared features, of some ``nodes`` in that order."""
        if sums.are_uniform and node_weight is None:
            return cls(basis.values)
        at = slice(None) if nodes is None else torch.from_numpy(nodes)
        share, multiple = sums.observed[at] / sums.weight, (sums.observed[at] > 0).double()
        dense: DenseBlocks | None
        magnitudes, gaps = None, None
        if isinstance(sums, NodeSums):
            series = torch.arange(share.numel(), device=share.device)
            dense = DenseBlocks(series, sums.rotated_grams(basis).flatten(0, 1), unrelated=True)
        else:
            assert isinstance(sums, SharedSums)
            dense, gaps = _dense(sums, basis, sums.slots[at]), _gap_lists(sums, basis, nodes)
            if dense or gaps:
                magnitudes = sums.design_gram.diagonal() @ basis.vectors[0].square()
            elif node_weight is None and share.all():
                return cls(basis.values)
        if dense is not None:
            multiple.view(-1)[dense.series] = 0
        blocks = cls(basis.values, share.contiguous(), multiple, dense, gaps, magnitudes)
        return blocks if node_weight is None else blocks._weighted(node_weight[at])

    @property
    def are_diagonal(self) -> bool:
        return self.dense is None and self.gaps is None

    def matrices(self, series: Tensor) -> Tensor:
        """[len(series), r, r], the blocks of any series."""
        result = self.values[series % len(self.values)].diag_embed()
        if self.multiple is None:
            return result
        if (gaps := self.gaps) is not None:
            numbers = series.cpu().numpy()
            if len(gappy := np.flatnonzero(gaps.missed.of_series(numbers).counts)):
                result[gappy] = gaps.matrices(numbers[gappy])
        result *= self.multiple.flatten()[series, None, None]
        if (dense := self.dense) is not None:
            at = torch.searchsorted(dense.series, series).clamp_max(len(dense.series) - 1)
            found = dense.series[at] == series
            result[found] = dense.matrices[at[found] // dense.repeats]
        return result

    def _weighted(self, node_weight: Tensor) -> "Blocks":
        """The values take the mean weight, since the iteration judges all blocks by them."""
        assert self.share is not None
        assert self.multiple is not None
        mean, dense, gaps = float(node_weight.mean()), self.dense, self.gaps
        weights = node_weight.expand_as(self.share)
        if dense is not None:
            dense.matrices.mul_(weights.flatten()[dense.series[:: dense.repeats], None, None])
        if gaps is not None:
            plain = gaps.matrices
            gaps = GapLists(gaps.missed, gaps.rows * mean**0.5, lambda at: plain(at) * mean)
        magnitudes = None if self.magnitudes is None else self.magnitudes * mean
        share, multiple = self.share * weights / mean, self.multiple * weights / mean
        return Blocks(self.values * mean, share, multiple, dense, gaps, magnitudes, weights / mean)


@dataclass(frozen=True)
class Equations:
    """F. Its operator over nodes is diag(degree) − links, and is positive semi-definite."""

    blocks: Blocks
    penalty: Tensor  # broadcasts to [M, C, r]
    links: Adjacency
    degree: Tensor  # [M]
    coupling: Tensor
    pooling: Tensor | None  # the strength of I − 11ᵀ/M
    # For a Laplacian, the weight of each node's edges to nodes outside the equations, which count
    # as fixed at zero. None for any other operator.
    outward: np.ndarray | None
    channels: int

    @property
    def shape(self) -> tuple[int, int, int]:
        return len(self.degree), self.channels, self.coupling.shape[1]

    @property
    def is_laplacian(self) -> bool:
        return self.outward is not None

    @cached_property
    def ridge(self) -> Tensor:
        """How firmly its own readings and the penalty hold a complete series; positive."""
        penalty = self.penalty
        return self.blocks.values + (penalty.amax(0) if penalty.dim() == 3 else penalty)

    @cached_property
    def magnitudes(self) -> Tensor:
        """What a complete series' block is rounded relative to."""
        given = self.blocks.magnitudes
        return self.ridge if given is None else self.ridge.maximum(given)

    def of_series(self, values: Tensor, series: Tensor) -> Tensor:
        """[len(series), r], some rows of anything that broadcasts to a vector."""
        return values.expand(self.shape)[series // self.channels, series % self.channels]

    def own_penalty(self, series: Tensor) -> Tensor:
        """[len(series), r], what holds some series apart from their readings and their links."""
        return self.of_series(self.penalty + (0 if self.pooling is None else self.pooling), series)

    def own_blocks(self, series: Tensor) -> Tensor:
        """[len(series), r, r], the blocks of some series on F's diagonal."""
        links = self.degree[series // self.channels, None] * self.of_series(self.coupling, series)
        matrices = self.blocks.matrices(series)
        matrices.diagonal(dim1=1, dim2=2).add_(self.own_penalty(series) + links)
        return matrices


def _dense(sums: SharedSums, basis: Basis, slots: Tensor) -> DenseBlocks | None:
    if len(series := (slots.flatten() >= 0).nonzero()[:, 0]) == 0:
        return None
    vectors, (size, width) = basis.vectors[0], basis.vectors.shape[1:]
    result = vectors.new_empty(len(series), width, width)
    step = max(1, _ROTATED_ENTRIES // size**2)
    for part, out in zip(slots.flatten()[series].split(step), result.split(step), strict=True):
        half = (sums.gap_grams.index_select(0, part) @ vectors).mT.contiguous()
        torch.mm(half.flatten(0, 1), vectors, out=out.flatten(0, 1))
    return DenseBlocks(series, result)


def _gap_lists(sums: SharedSums, basis: Basis, nodes: np.ndarray | None) -> GapLists | None:
    missed, kept, vectors = sums.missed, sums.rows, basis.vectors[0]
    if missed.size and nodes is not None:
        missed = missed.of_series(sums.series_of(nodes))
    if missed.size == 0 or kept is None:
        return None

    def matrices(series: np.ndarray) -> Tensor:
        return grams_without(kept.root(sums.mean) @ vectors, whole.of_series(series))

    features, weights, whole = kept.features, kept.weights, missed
    if missed.size < len(features):  # rotate only the rows that are needed
        used, positions = missed.rows.unique(return_inverse=True)
        missed = MissedRows(missed.starts, positions.int())
        features, weights = features[used], weights[used]
    rows = features.new_empty(len(features), vectors.shape[1])
    step = max(1, _ROTATED_ENTRIES // len(vectors))
    for part, roots, out in zip(
        *(v.split(step) for v in (features, weights.sqrt(), rows)), strict=True
    ):
        torch.mm(design_rows(part, sums.mean), vectors, out=out).mul_(roots[:, None])
    return GapLists(missed, rows, matrices)
