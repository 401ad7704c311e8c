"""What the normal equations need of the samples: accumulate, merge, extend.

A *series* is one channel of one node. A sample's *design* row is its features or, with a bias,
its centred features and a 1; R is that row's length.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from torch_nrlrg._input.arrays import all_finite
from torch_nrlrg._input.batch import Batch
from torch_nrlrg._torch.distributed import Group, total
from torch_nrlrg._torch.spare_rows import append, with_room

# Slots of series that need no Gram matrix of their own. They index `_gram_table` from its end.
COMPLETE = -1
EMPTY = -2

_MAX_GAP_BYTES = 4 * 2**30
_CHUNK_ENTRIES = 2**21


@dataclass(frozen=True)
class Statistics:
    count: int
    weight: float  # of all samples together
    mean: Tensor | None  # [K], with a bias
    gram: Tensor  # [K, K], G, centred with a bias
    cross: Tensor  # [M, C, R], B transposed
    slots: Tensor  # [M, C], COMPLETE, EMPTY or a position in gap_grams
    gap_grams: Tensor  # [P, R, R], over the rows that a series with gaps observed
    root: Tensor | None = None  # [N, K] with rootᵀ root = G, while N < K

    @cached_property
    def has_gaps(self) -> bool:
        return bool((self.slots != COMPLETE).any())

    @property
    def design_gram(self) -> Tensor:
        """[R, R], the Gram matrix of a complete series."""
        if self.mean is None:
            return self.gram
        return torch.block_diag(self.gram, self.gram.new_full((1, 1), self.weight))

    def check(self) -> None:
        if self.weight <= 0:
            raise ValueError(
                f"expected at least one sample of positive weight, got {self.count} samples "
                "of total weight 0"
            )
        _check_overflow(self.gram, self.cross)

    def ready_to_grow(self) -> "Statistics":
        return replace(self, cross=with_room(self.cross), root=None)

    def scaled(self, factor: float) -> "Statistics":
        if factor == 1:
            return self
        return replace(
            self,
            weight=self.weight * factor,
            gram=self.gram * factor,
            cross=self.cross * factor,
            gap_grams=self.gap_grams * factor,
            root=None,
        )

    def of_nodes(self, nodes: Tensor) -> "Statistics":
        slots = self.slots[nodes]
        own = slots >= 0
        gap_grams = self.gap_grams[slots[own]]
        slots[own] = torch.arange(len(gap_grams), device=slots.device)
        return replace(self, cross=self.cross[nodes], slots=slots, gap_grams=gap_grams)

    def with_nodes(self, batch: Batch) -> "Statistics":
        """Add the nodes of ``batch``, which holds the same samples, or none for a cold start."""
        design = design_rows(batch.features, self.mean)
        cross, slots, gap_grams = _per_series(design, batch, None)
        if len(design) == 0:
            slots.fill_(EMPTY)
        _check_overflow(cross)
        return replace(
            self,
            cross=append(self.cross, cross),
            slots=append(self.slots, torch.where(slots >= 0, slots + len(self.gap_grams), slots)),
            gap_grams=append(self.gap_grams, gap_grams),
        )

    def merged(self, other: "Statistics") -> "Statistics":
        """The statistics of both sets of samples."""
        count, weight = self.count + other.count, self.weight + other.weight
        if self.weight == 0 or other.weight == 0:
            return replace(other if self.weight == 0 else self, count=count)
        mean = None
        if self.mean is not None and other.mean is not None:
            mean = torch.lerp(self.mean, other.mean, other.weight / weight)
        own = (self.slots >= 0) | (self.slots != other.slots)
        num_own, size = int(own.sum()), self.cross.shape[-1]
        _check_gap_memory(num_own, size)
        slots = self.slots.clone()
        slots[own] = torch.arange(num_own, device=slots.device)
        gram, cross, gap_grams = (
            a + b for a, b in zip(self._about(mean, own), other._about(mean, own), strict=True)
        )
        return Statistics(count, weight, mean, gram, cross, slots, gap_grams)

    def series_grams(self, slots: Tensor) -> Tensor:
        """[..., R, R], the Gram matrix of any series, by slot."""
        if slots.numel() == 0:
            return self.gap_grams[:0]
        return self._gram_table()[slots]

    def _gram_table(self) -> Tensor:
        complete = self.design_gram[None]
        return torch.cat([self.gap_grams, torch.zeros_like(complete), complete])

    def _about(self, mean: Tensor | None, series: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """G, B and the Gram matrices of some series, centred on another mean."""
        grams = self.series_grams(self.slots[series])
        if mean is None or self.mean is None:
            return self.gram, self.cross, grams
        # A design row changes by its last entry, the 1, times this step.
        step = torch.nn.functional.pad(self.mean - mean, (0, 1))
        grams = grams + grams[:, :, -1:] * step
        grams = grams + grams[:, -1:, :] * step[:, None]
        gram = torch.addr(self.gram, step[:-1], step[:-1], alpha=self.weight)
        return gram, self.cross + self.cross[..., -1:] * step, grams


def design_rows(features: Tensor, mean: Tensor | None) -> Tensor:
    if mean is None:
        return features
    return torch.nn.functional.pad(features - mean, (0, 1), value=1.0)


def collect(batch: Batch, bias: bool, group: Group = None) -> Statistics:
    """The statistics of a batch, or of all ranks' batches together. Differentiable."""
    features, weights = batch.features, batch.weights
    count: int = len(features)
    weight = float(count if weights is None else weights.sum())
    if group is not None:
        sizes = total(features.new_tensor([count, weight]), group)
        count, weight = int(sizes[0]), float(sizes[1])
    mean = _mean(batch, weight, group) if bias else None
    design = design_rows(features, mean)
    root = design[:, :-1] if bias else design
    if weights is not None:
        root = root * weights.sqrt()[:, None]
    gram = total(root.T @ root, group)
    thin = group is None and count < features.shape[1]
    return Statistics(
        count,
        weight,
        mean,
        gram,
        *_per_series(design, batch, group),
        root.clone() if thin else None,
    )


def _mean(batch: Batch, weight: float, group: Group) -> Tensor:
    def average(rows: Tensor) -> Tensor:
        summed = rows.sum(0) if batch.weights is None else batch.weights @ rows
        return total(summed, group) / (weight or 1.0)

    # The second pass makes a constant feature centre to exactly zero.
    rough = average(batch.features.detach())
    return rough + average(batch.features - rough)


def _per_series(design: Tensor, batch: Batch, group: Group) -> tuple[Tensor, Tensor, Tensor]:
    """The fields cross, slots and gap_grams."""
    shape, size = batch.targets.shape[1:], design.shape[1]
    targets = batch.targets.flatten(1)
    weighted = design if batch.weights is None else design * batch.weights[:, None]
    slots = torch.full((shape.numel(),), COMPLETE, device=design.device)
    gap_grams = design.new_empty(0, size, size)
    if total(slots.new_tensor(batch.may_have_gaps), group):
        missing = targets.isnan()
        targets = targets.masked_fill(missing, 0.0)
        counted = missing.new_ones(len(missing)) if batch.weights is None else batch.weights > 0
        num_missing = total((missing & counted[:, None]).sum(0), group)
        empty = (num_missing > 0) & (num_missing == total(counted.sum(), group))
        own = (num_missing > 0) & ~empty
        num_own = int(own.sum())
        _check_gap_memory(num_own, size)
        slots[empty] = EMPTY
        slots[own] = torch.arange(num_own, device=design.device)
        if num_own:
            gap_grams = total(_masked_grams(weighted, design, ~missing[:, own]), group)
    cross = total(weighted.T @ targets, group).T
    return cross.unflatten(0, shape), slots.view(shape), gap_grams


def _masked_grams(weighted: Tensor, design: Tensor, observed: Tensor) -> Tensor:
    """[P, R, R]: for each column of ``observed``, the sum of its rows' outer products."""
    num_series, size = observed.shape[1], design.shape[1]
    step = max(1, _CHUNK_ENTRIES // (size * min(size, num_series)))
    grams = design.new_zeros(num_series, size, size)
    chunks = zip(observed.split(step), weighted.split(step), design.split(step), strict=True)
    for seen, left, right in chunks:
        mask = seen.to(design.dtype)
        # Either way it is one matrix product; expand the smaller pair of factors.
        if num_series < size:
            product = (mask[:, :, None] * left[:, None]).flatten(1).T @ right
        else:
            product = mask.T @ (left[:, :, None] * right[:, None]).flatten(1)
        grams += product.view_as(grams)
    return grams


def _check_overflow(*sums: Tensor) -> None:
    if not all(map(all_finite, sums)):
        raise ValueError("products of the features and targets overflow float64: rescale them")


def _check_gap_memory(num_series: int, size: int) -> None:
    needed = 8 * num_series * size**2
    if needed > _MAX_GAP_BYTES:
        raise ValueError(
            f"{num_series} nodes with gaps need a {size}×{size} matrix each, "
            f"{needed / 2**30:.1f} GiB; the limit is {_MAX_GAP_BYTES // 2**30} GiB. "
            "Use fewer features, or drop the samples in which most nodes are missing."
        )
