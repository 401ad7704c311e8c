"""The sums over samples whose features all nodes share.

A series with a few gaps lists the rows that it missed, and its Gram matrix is G less theirs. One
with many gaps, or any where the rows are not kept, has a Gram matrix of its own.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property, reduce

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_nrlrg._input.batch import Batch
from torch_nrlrg._samples.basis import Gram, design_rows
from torch_nrlrg._samples.gaps import MissedRows, check_memory, fits_in_memory, grams_without
from torch_nrlrg._samples.products import feature_mean, observed_weights, target_products
from torch_nrlrg._samples.readings import KeptReadings
from torch_nrlrg._samples.sums import Sums, check_channels, check_overflow
from torch_nrlrg._torch.distributed import Group, gather, total
from torch_nrlrg._torch.tensors import append, moved, with_room

# Slots of series that have no Gram matrix of their own.
SHARED = -1  # G, less the rows in its list if it has one
EMPTY = -2

_LEAST_LISTED_SHARE = 0.5  # of the weight; below it, G less the gaps would cancel
_TURN_PER_ROW = 2.4  # radians, in the checksum; part of the checkpoint format
_HOST = torch.device("cpu")


@dataclass(frozen=True)
class KeptRows:
    """The training features, which lists of gaps and a newcomer's readings refer to."""

    features: Tensor  # [N, K]
    weights: Tensor  # [N]

    def root(self, mean: Tensor | None) -> Tensor:
        """[N, R], whose Gram matrix is that of a complete series."""
        return design_rows(self.features, mean) * self.weights.sqrt()[:, None]


@dataclass(frozen=True)
class SharedSums(Sums):
    """G = ΦᵀΦ, B = ΦᵀT, and each series' gaps."""

    mean: Tensor | None  # [K], with a bias
    gram: Tensor  # [K, K], G, centred with a bias
    cross: Tensor  # [M, C, R], B transposed
    squares: Tensor | None  # [M, C], the readings' weighted sum of squares, where it is known
    slots: Tensor  # [M, C], SHARED, EMPTY or a position in gap_grams
    gap_grams: Tensor  # [P, R, R], in the order of their series
    missed: MissedRows
    rows: KeptRows | None
    checksum: Tensor | None = None  # of the features, where their rows are not kept
    readings: KeptReadings | None = None
    decomposition: Gram | None = None  # once they are finished

    @classmethod
    def of(cls, batch: Batch, bias: bool, keep_rows: bool, keep_readings: bool) -> "SharedSums":
        """The sums for a fit. They share no memory with the batch, which may change afterwards."""
        sums = cls.of_batch(batch, bias, squares=True)
        assert sums.rows is not None
        if not keep_rows:
            return sums.without_rows()
        features = sums.rows.features.clone(memory_format=torch.contiguous_format)
        readings = KeptReadings.of(batch.targets) if keep_readings else None
        return replace(sums, rows=KeptRows(features, sums.rows.weights.clone()), readings=readings)

    @classmethod
    def of_batch(
        cls, batch: Batch, bias: bool, group: Group = None, *, squares: bool = False
    ) -> "SharedSums":
        """The sums of all ranks' batches, for use while the batch lasts.

        The mean and G are differentiable, and on complete data B is too.
        """
        features, weights = batch.features, batch.weights
        count, weight = len(features), float(len(features) if weights is None else weights.sum())
        if group is not None:
            sizes = total(features.new_tensor([count, weight]), group)
            count, weight = int(sizes[0]), float(sizes[1])
        mean = feature_mean(batch, weight, group) if bias else None
        root = features if mean is None else features - mean
        if weights is not None:
            root = root * weights.sqrt()[:, None]
        own = _of_series(batch, mean, root.T @ root, squares)
        return own if group is None else _all_reduced(own, count, weight, group)

    @cached_property
    def are_uniform(self) -> bool:
        return not (self.missed.size or self.gap_grams.numel()) and int(self.slots.min()) == SHARED

    def with_samples(self, batch: Batch) -> "SharedSums":
        check_channels(self.layout, batch.layout)
        kept = (part is not None for part in (self.mean, self.rows, self.readings))
        return self._merged(self.of(batch, *kept))

    def scaled(self, factor: float) -> "SharedSums":
        if factor == 1:
            return self  # with_samples writes only into spare rows
        rows, gaps = self.rows, self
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
            rows=rows and KeptRows(rows.features, rows.weights * factor),
            decomposition=None,
        )

    def with_nodes(self, batch: Batch) -> "SharedSums":
        if len(batch.targets) == 0:
            new = self._without_readings(batch.targets.shape[1])
        else:
            new = _of_series(batch, self.mean, self.gram, with_squares=True)
            check_overflow(new.cross)
            new = new.settled(0 if self.rows is None else None)
        slots = torch.where(new.slots >= 0, new.slots + len(self.gap_grams), new.slots)
        assert new.squares is not None
        return replace(
            self,
            observed=append(self.observed, new.observed),
            cross=append(self.cross, new.cross),
            squares=None if self.squares is None else append(self.squares, new.squares),
            slots=append(self.slots, slots),
            gap_grams=append(self.gap_grams, new.gap_grams),
            missed=self.missed.with_series(new.missed),
            readings=self.readings and self.readings.with_nodes(batch.targets),
        )

    def of_nodes(self, nodes: Tensor) -> "SharedSums":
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
            readings=self.readings and self.readings.of_nodes(nodes),
        )

    def over_ranks(self, group: Group) -> "SharedSums":
        if group is None:
            return self
        shares = [moved(share, self.gram.device) for share in gather(moved(self, _HOST), group)]
        return reduce(SharedSums._merged, shares)

    def finished(self, by_rows: bool = True) -> "SharedSums":
        """``by_rows`` decomposes N < K rows in place of G, and so finds only N directions."""
        if self.decomposition is not None:
            return self
        cross = with_room(self.cross)
        self._check(self.gram, cross)
        mean, root = None if self.mean is None else self.mean[None], None
        if by_rows and self.rows is not None and len(self.rows.features) < len(self.gram):
            root = self.rows.root(self.mean)[:, : len(self.gram)]
        gram = Gram.of(self.weight, mean, self.gram[None], root)
        return replace(self.settled(), cross=cross, decomposition=gram)

    def decomposed(self, bias: bool, node_weight: Tensor | None) -> Gram:
        assert self.decomposition is not None
        return self.decomposition

    def right_side(self, gram: Gram) -> Tensor:
        return self.cross

    @property
    def design_gram(self) -> Tensor:
        """[R, R], the Gram matrix of a complete series."""
        if self.mean is None:
            return self.gram
        return torch.block_diag(self.gram, self.gram.new_full((1, 1), self.weight))

    def series_of(self, nodes: np.ndarray) -> np.ndarray:
        """The numbers of these nodes' series."""
        channels = self.slots.shape[1]
        return (nodes[:, None].astype(np.int64) * channels + np.arange(channels)).ravel()

    def series_grams(self, series: np.ndarray) -> Tensor:
        """[len(series), R, R], the Gram matrices of any series, numbered node by node."""
        slots, missed = self.slots.flatten()[series], self.missed.of_series(series)
        own, listed = slots >= 0, missed.counts > 0
        if own.all():
            return self.gap_grams.index_select(0, slots)
        if self.rows is not None and listed.all():
            return grams_without(self.rows.root(self.mean), missed)
        grams = (slots == SHARED)[:, None, None] * self.design_gram
        grams[own] = self.gap_grams[slots[own]]
        if listed.any():
            grams[torch.from_numpy(listed)] = self.series_grams(series[listed])
        return grams

    def without_rows(self) -> "SharedSums":
        """With Gram matrices in place of the lists of gaps, and a checksum of the features."""
        if self.rows is None:
            return self
        return replace(self.settled(0), rows=None, checksum=checksum_of(self.rows.features))

    def settled(self, longest: float | None = None) -> "SharedSums":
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

    def _without_readings(self, count: int) -> "SharedSums":
        """Those of so many newcomers, which need no pass over the samples."""
        zeros = self.cross.new_zeros(count, *self.cross.shape[1:])
        return replace(
            self,
            observed=zeros[..., 0],
            cross=zeros,
            squares=zeros[..., 0],
            slots=self.slots.new_full(zeros.shape[:2], EMPTY),
            gap_grams=self.gap_grams[:0],
            missed=MissedRows.none(count * zeros.shape[1]),
        )

    def _merged(self, later: "SharedSums") -> "SharedSums":
        """The sums of both sets of samples, which keep the same things."""
        weight, mean = self.weight + later.weight, None
        if self.mean is not None and later.mean is not None:
            mean = torch.lerp(self.mean, later.mean, later.weight / (weight or 1.0))
        observed = self.observed + later.observed
        unlisted = ((self.slots != SHARED) | (later.slots != SHARED)).flatten().cpu().numpy()
        empty = unlisted & (observed == 0).flatten().cpu().numpy()
        own = np.flatnonzero(unlisted & ~empty)
        check_memory(len(own), self.cross.shape[-1])
        gram, cross, gap_grams = self._about(mean, own)
        more_gram, more_cross, more_grams = later._about(mean, own)
        rows, checksum, readings, squares = None, None, None, None
        if self.rows and later.rows:
            features = append(self.rows.features, later.rows.features)
            rows = KeptRows(features, append(self.rows.weights, later.rows.weights))
        elif self.checksum is not None and later.checksum is not None:
            cos, sin = (part(self.count * _TURN_PER_ROW) for part in (math.cos, math.sin))
            checksum = self.checksum + gram.new_tensor([[cos, -sin], [sin, cos]]) @ later.checksum
        if self.readings and later.readings:
            readings = self.readings.with_samples(later.readings.whole())
        if self.squares is not None and later.squares is not None:
            squares = self.squares + later.squares
        return SharedSums(
            self.count + later.count,
            weight,
            self.layout,
            observed,
            mean,
            gram + more_gram,
            cross + more_cross,
            squares,
            self._slots(unlisted & ~empty, empty),
            gap_grams.add_(more_grams),
            self.missed.without(unlisted).followed_by(later.missed.without(unlisted), self.count),
            rows,
            checksum,
            readings,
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
        step = pad(self.mean - mean, (0, 1))
        grams.addcmul_(grams[:, :, -1:].clone(), step)
        grams.addcmul_(grams[:, -1:, :].clone(), step[:, None])
        gram = torch.addr(self.gram, step[:-1], step[:-1], alpha=self.weight)
        return gram, torch.addcmul(self.cross, self.cross[..., -1:], step), grams


def checksum_of(features: Tensor) -> Tensor:
    """[2, K], one Fourier coefficient of the rows. Unlike G, it depends on their order."""
    angles = torch.arange(len(features), device=features.device).double() * _TURN_PER_ROW
    return torch.stack([angles.cos(), angles.sin()]) @ features


def _of_series(batch: Batch, mean: Tensor | None, gram: Tensor, with_squares: bool) -> SharedSums:
    """The sums of a batch whose mean and G are known. All its gaps are still lists."""
    design, shape = design_rows(batch.features, mean), batch.targets.shape[1:]
    weights = design.new_ones(len(design)) if batch.weights is None else batch.weights.detach()
    weight, size = float(len(design) if batch.weights is None else weights.sum()), design.shape[1]
    cross, squares, missed = target_products(batch, design, weights, with_squares)
    observed = design.new_full(shape, weight)
    if missed.size:
        observed = observed_weights(missed, weights.cpu().numpy()).to(design.device).view(shape)
    return SharedSums(
        len(design),
        weight,
        batch.layout,
        observed,
        mean,
        gram,
        cross.view(*shape, size),
        None if squares is None else squares.view(shape),
        torch.full(shape, SHARED, device=design.device),
        design.new_empty(0, size, size),
        missed,
        KeptRows(batch.features.detach(), weights),
    )


def _all_reduced(own: SharedSums, count: int, weight: float, group: Group) -> SharedSums:
    """Each rank has only its own rows, so a series with a gap on any rank gets a Gram matrix."""
    observed = total(own.observed, group)
    gappy = total(torch.from_numpy(own.missed.counts).to(observed).view_as(observed), group) > 0
    has_matrix = gappy & (observed > 0)
    series = has_matrix.flatten().nonzero()[:, 0].cpu().numpy()
    check_memory(len(series), own.cross.shape[-1])
    slots, gap_grams = own.slots.masked_fill(gappy, EMPTY), own.gap_grams
    if len(series) and own.rows is not None:
        slots[has_matrix] = torch.arange(len(series), device=slots.device)
        with torch.no_grad():
            rows = own.rows.root(own.mean)
            gap_grams = total(grams_without(rows, own.missed.of_series(series)), group)
    return replace(
        own,
        count=count,
        weight=weight,
        gram=total(own.gram, group),
        cross=total(own.cross.detach() if gappy.any() else own.cross, group),
        observed=observed,
        slots=slots,
        gap_grams=gap_grams,
        missed=MissedRows.none(slots.numel()),
        rows=None,
    )


def _longest_list(size: int) -> float:
    """A Gram matrix costs R³ to rotate for each solve, and several solves' time to form."""
    return 8 * size + size**2 / 16
