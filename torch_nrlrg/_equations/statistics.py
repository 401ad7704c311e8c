"""What the normal equations need of the samples, and how it is merged and extended.

A *series* is one channel of one node. A sample's *design* row is its features or, with a bias,
its centred features and a 1; R is that row's length.

A series with a few gaps lists the rows that it missed, and its Gram matrix is G less theirs. One
with many gaps, or any where the rows are not kept, has a Gram matrix of its own.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torch_nrlrg._equations.gap_grams import check_memory, fits_in_memory, grams_without
from torch_nrlrg._equations.known_gaps import KnownGaps
from torch_nrlrg._equations.missed_rows import MissedRows
from torch_nrlrg._input.arrays import all_finite
from torch_nrlrg._torch.spare_rows import append, with_room

# Slots of series that have no Gram matrix of their own.
SHARED = -1  # G, less the rows in its list if it has one
EMPTY = -2

_LEAST_LISTED_SHARE = 0.5  # of the weight; below it, G less the gaps would cancel


@dataclass(frozen=True)
class History:
    """The rows that lists of gaps and a newcomer's readings refer to."""

    features: Tensor  # [N, K]
    weights: Tensor  # [N]

    def root(self, mean: Tensor | None) -> Tensor:
        """[N, R], whose Gram matrix is that of a complete series."""
        return design_rows(self.features, mean) * self.weights.sqrt()[:, None]


@dataclass(frozen=True)
class Statistics:
    count: int
    weight: float  # of all samples together
    mean: Tensor | None  # [K], with a bias
    gram: Tensor  # [K, K], G, centred with a bias
    cross: Tensor  # [M, C, R], B transposed
    observed: Tensor  # [M, C], the weight of each series' readings
    squares: Tensor | None  # [M, C], the weighted sum of their squares, where it is known
    slots: Tensor  # [M, C], SHARED, EMPTY or a position in gap_grams
    gap_grams: Tensor  # [P, R, R], in the order of their series
    missed: MissedRows
    history: History | None
    root: Tensor | None = None  # [N, K] with rootᵀ root = G, while N < K

    @property
    def known_gaps(self) -> KnownGaps | None:
        """A cache, and no field: statistics derived from these start without it."""
        return vars(self).get("_known_gaps")

    def remember(self, known: KnownGaps | None) -> None:
        vars(self)["_known_gaps"] = known

    @cached_property
    def has_gaps(self) -> bool:
        return self.missed.size > 0 or bool((self.slots != SHARED).any())

    @cached_property
    def energy(self) -> float:
        """The weighted sum of squares of all features, not centred."""
        offset = 0.0 if self.mean is None else self.weight * float(self.mean @ self.mean)
        return float(self.gram.trace()) + offset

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
        check_overflow(self.gram, self.cross)

    def ready_to_grow(self) -> "Statistics":
        return replace(self, cross=with_room(self.cross), root=None)

    def series_of(self, nodes: np.ndarray) -> np.ndarray:
        channels = self.slots.shape[1]
        return (nodes[:, None].astype(np.int64) * channels + np.arange(channels)).ravel()

    def series_grams(self, series: np.ndarray) -> Tensor:
        """[len(series), R, R], the Gram matrices of any series, numbered node by node."""
        slots, missed = self.slots.flatten()[series], self.missed.of_series(series)
        own, listed = slots >= 0, missed.counts > 0
        if own.all():
            return self.gap_grams.index_select(0, slots)
        if self.history is not None and listed.all():
            return grams_without(self.history.root(self.mean), missed)
        grams = (slots == SHARED)[:, None, None] * self.design_gram
        grams[own] = self.gap_grams[slots[own]]
        if listed.any():
            grams[torch.from_numpy(listed)] = self.series_grams(series[listed])
        return grams

    def summed_gram(self, series: np.ndarray) -> Tensor:
        """[R, R], the sum of ``series_grams``, without a matrix for each."""
        slots = self.slots.flatten()[series]
        gram, sharing = self.gap_grams[slots[slots >= 0]].sum(0), int((slots == SHARED).sum())
        if self.history is None:
            return gram + sharing * self.design_gram
        root = self.history.root(self.mean)
        missing = self.missed.of_series(series).rows.bincount(minlength=self.count).to(root)
        return gram + (root.T * (sharing - missing)) @ root

    def settled(self, longest: float | None = None) -> "Statistics":
        """With a Gram matrix of its own for each series whose list is over ``longest`` rows.

        By default that is where the list would take longer to solve with.
        """
        if self.missed.size == 0:
            return self
        counts, size = self.missed.counts, self.cross.shape[-1]
        share = self.observed.flatten().cpu().numpy() / (self.weight or 1.0)
        leaving = (counts > 0) & (share < _LEAST_LISTED_SHARE)
        long = leaving | (counts > (_longest_list(size) if longest is None else longest))
        if longest == 0 or fits_in_memory(len(self.gap_grams) + int(long.sum()), size):
            leaving = long
        if not leaving.any():
            return self
        slots = self.slots.flatten().cpu().numpy()
        empty = leaving & (share == 0)
        own = (slots >= 0) | (leaving & ~empty)
        check_memory(int(own.sum()), size)
        return replace(
            self,
            slots=self._slots(own, empty | (slots == EMPTY)),
            gap_grams=self.series_grams(np.flatnonzero(own)),
            missed=self.missed.without(leaving),
        )

    def without_history(self) -> "Statistics":
        return replace(self.settled(longest=0), history=None)

    def scaled(self, factor: float) -> "Statistics":
        if factor == 1:
            return self
        history, gaps = self.history, self
        if factor == 0:
            slots, missed = torch.full_like(self.slots, SHARED), MissedRows.none(self.slots.numel())
            gaps = replace(self, slots=slots, gap_grams=self.gap_grams[:0], missed=missed)
        return replace(
            gaps,
            weight=self.weight * factor,
            gram=self.gram * factor,
            cross=self.cross * factor,
            observed=self.observed * factor,
            squares=None if self.squares is None else self.squares * factor,
            gap_grams=gaps.gap_grams * factor,
            history=history and History(history.features, history.weights * factor),
            root=None,
        )

    def of_nodes(self, nodes: Tensor) -> "Statistics":
        slots = self.slots[nodes]
        own = slots >= 0
        gap_grams = self.gap_grams[slots[own]]
        slots[own] = torch.arange(len(gap_grams), device=slots.device)
        return replace(
            self,
            cross=self.cross[nodes],
            observed=self.observed[nodes],
            squares=None if self.squares is None else self.squares[nodes],
            slots=slots,
            gap_grams=gap_grams,
            missed=self.missed.of_series(self.series_of(nodes.cpu().numpy())),
        )

    def with_nodes(self, new: "Statistics") -> "Statistics":
        """Add the nodes of ``new``, which are those of the same samples."""
        slots = torch.where(new.slots >= 0, new.slots + len(self.gap_grams), new.slots)
        squares = None
        if self.squares is not None and new.squares is not None:
            squares = append(self.squares, new.squares)
        return replace(
            self,
            cross=append(self.cross, new.cross),
            observed=append(self.observed, new.observed),
            squares=squares,
            slots=append(self.slots, slots),
            gap_grams=append(self.gap_grams, new.gap_grams),
            missed=self.missed.with_series(new.missed),
        )

    def merged(self, later: "Statistics") -> "Statistics":
        """The statistics of both sets of samples. Both keep their history, or neither."""
        weight, mean, history, squares = self.weight + later.weight, None, None, None
        if self.mean is not None and later.mean is not None:
            mean = torch.lerp(self.mean, later.mean, later.weight / (weight or 1.0))
        if self.history is not None and later.history is not None:
            history = History(
                append(self.history.features, later.history.features),
                append(self.history.weights, later.history.weights),
            )
        if self.squares is not None and later.squares is not None:
            squares = self.squares + later.squares
        observed = self.observed + later.observed
        unlisted = ((self.slots != SHARED) | (later.slots != SHARED)).flatten().cpu().numpy()
        empty = unlisted & (observed == 0).flatten().cpu().numpy()
        own = np.flatnonzero(unlisted & ~empty)
        check_memory(len(own), self.cross.shape[-1])
        gram, cross, gap_grams = self._about(mean, own)
        more_gram, more_cross, more_grams = later._about(mean, own)
        return Statistics(
            self.count + later.count,
            weight,
            mean,
            gram + more_gram,
            cross + more_cross,
            observed,
            squares,
            self._slots(unlisted & ~empty, empty),
            gap_grams.add_(more_grams),
            self.missed.without(unlisted).followed_by(later.missed.without(unlisted), self.count),
            history,
        )

    def _slots(self, own: np.ndarray, empty: np.ndarray) -> Tensor:
        slots = np.where(own, own.cumsum() - 1, np.where(empty, EMPTY, SHARED))
        return torch.from_numpy(slots).to(self.slots.device).view_as(self.slots)

    def _about(self, mean: Tensor | None, series: np.ndarray) -> tuple[Tensor, Tensor, Tensor]:
        """G, B and the Gram matrices of some series, centred on another mean."""
        grams = self.series_grams(series)
        if mean is None or self.mean is None:
            return self.gram, self.cross, grams
        # A design row changes by its last entry, the 1, times this step.
        step = torch.nn.functional.pad(self.mean - mean, (0, 1))
        grams.addcmul_(grams[:, :, -1:].clone(), step)
        grams.addcmul_(grams[:, -1:, :].clone(), step[:, None])
        gram = torch.addr(self.gram, step[:-1], step[:-1], alpha=self.weight)
        return gram, torch.addcmul(self.cross, self.cross[..., -1:], step), grams


def _longest_list(size: int) -> float:
    """A Gram matrix costs R³ to rotate for each solve, and several solves' time to form."""
    return 8 * size + size**2 / 16


def design_rows(features: Tensor, mean: Tensor | None) -> Tensor:
    if mean is None:
        return features
    return torch.nn.functional.pad(features - mean, (0, 1), value=1.0)


def check_overflow(*sums: Tensor) -> None:
    if not all(map(all_finite, sums)):
        raise ValueError("products of the features and targets overflow float64: rescale them")
