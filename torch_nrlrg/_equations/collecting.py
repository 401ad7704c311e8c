"""From a batch to its statistics."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from torch_nrlrg._equations.gap_grams import check_memory, grams_without
from torch_nrlrg._equations.missed_rows import MissedRows
from torch_nrlrg._equations.statistics import (
    EMPTY,
    SHARED,
    History,
    Statistics,
    check_overflow,
    design_rows,
)
from torch_nrlrg._input.batch import Batch
from torch_nrlrg._torch.distributed import Group, total
from torch_nrlrg._torch.reductions import sum_of_squares

# Targets are read in tiles that stay in the cache: a masked copy of them all costs more than
# the product with the features.
_TILE_ENTRIES = 2**19
_TILE_ROWS = 2048


def collect(batch: Batch, bias: bool, group: Group = None, *, squares: bool = False) -> Statistics:
    """The statistics of a batch, or of all ranks' batches together.

    The mean and G are differentiable, and on complete data B is too. Without a group, all gaps
    are still lists: see ``Statistics.settled``. The history shares memory with the batch.
    """
    features, weights = batch.features, batch.weights
    count: int = len(features)
    weight = float(count if weights is None else weights.sum())
    if group is not None:
        sizes = total(features.new_tensor([count, weight]), group)
        count, weight = int(sizes[0]), float(sizes[1])
    mean = _mean(batch, weight, group) if bias else None
    root = features if mean is None else features - mean
    if weights is not None:
        root = root * weights.sqrt()[:, None]
    own = _of_series(batch, mean, root.T @ root, squares)
    if group is not None:
        return _over_ranks(own, count, weight, group)
    return replace(own, root=root.detach().clone()) if count < features.shape[1] else own


def collect_newcomers(batch: Batch, old: Statistics) -> Statistics:
    """For ``old.with_nodes``. The batch holds the same samples, or none for a cold start."""
    new = _of_series(batch, old.mean, old.gram, old.squares is not None)
    check_overflow(new.cross)
    if new.count == 0:
        new.slots.fill_(EMPTY)
    return new.without_history() if old.history is None else new.settled()


def _mean(batch: Batch, weight: float, group: Group) -> Tensor:
    def average(rows: Tensor) -> Tensor:
        summed = rows.sum(0) if batch.weights is None else batch.weights @ rows
        return total(summed, group) / (weight or 1.0)

    # The second pass makes a constant feature centre to exactly zero.
    rough = average(batch.features.detach())
    return rough + average(batch.features - rough)


def _of_series(batch: Batch, mean: Tensor | None, gram: Tensor, with_squares: bool) -> Statistics:
    design, targets, shape = design_rows(batch.features, mean), batch.targets, batch.targets.shape
    weights = design.new_ones(len(design)) if batch.weights is None else batch.weights.detach()
    weighted = design if batch.weights is None else design * batch.weights[:, None]
    weight, size = float(len(design) if batch.weights is None else weights.sum()), design.shape[1]
    cross, squares, missed = _sums(weighted, weights, targets.flatten(1), batch, with_squares)
    observed = design.new_full(shape[1:], weight)
    if missed.size:
        observed = _observed(missed, weights.cpu().numpy()).to(design.device).view(shape[1:])
    return Statistics(
        len(design),
        weight,
        mean,
        gram,
        cross.unflatten(0, shape[1:]),
        observed,
        None if squares is None else squares.view(shape[1:]),
        torch.full(shape[1:], SHARED, device=design.device),
        design.new_empty(0, size, size),
        missed,
        History(batch.features.detach(), weights),
    )


def _sums(
    weighted: Tensor, weights: Tensor, targets: Tensor, batch: Batch, with_squares: bool
) -> tuple[Tensor, Tensor | None, MissedRows]:
    """B transposed, the sums of squares and the gaps of targets [N, series]."""
    count, num_series = targets.shape
    cross, missed = None, MissedRows.none(num_series)
    if not batch.may_have_gaps:
        cross = (weighted.T @ targets).T
        if not with_squares:
            return cross, None, missed
        if batch.weights is None:
            return cross, sum_of_squares(targets.detach()), missed
    height = max(1, min(count, _TILE_ROWS))
    width = min(num_series, _TILE_ENTRIES // height)
    weighted, targets, buffer = (
        weighted.detach(),
        targets.detach(),
        weights.new_empty(height * width),
    )
    squares = weights.new_zeros(num_series)
    sums = weights.new_zeros(num_series if cross is None else 0, weighted.shape[1])
    rows, series = [np.empty(0, np.int32)], [np.empty(0, np.int32)]
    for left in range(0, num_series, width):
        for top in range(0, count, height):
            down, across = slice(top, top + height), slice(left, left + width)
            tile = targets[down, across]
            copy = buffer[: tile.numel()].view(tile.shape)
            if cross is None:
                at = _zero_gaps(copy.copy_(tile))
                row = at // tile.shape[1]
                rows.append(row + top)
                series.append(at - row * tile.shape[1] + left)
                sums[across].addmm_(copy.T, weighted[down])
                tile = copy
            if with_squares:
                squares[across].addmv_(torch.mul(tile, tile, out=copy).T, weights[down])
    if cross is None:
        at_gaps = np.concatenate(series), np.concatenate(rows)
        if batch.weights is not None:  # a row without weight misses nothing
            counted = (weights > 0).cpu().numpy()[at_gaps[1]]
            at_gaps = at_gaps[0][counted], at_gaps[1][counted]
        gaps = sp.csr_array((np.ones(len(at_gaps[0]), bool), at_gaps), shape=(num_series, count))
        cross, missed = sums, MissedRows.of_counts(np.diff(gaps.indptr), gaps.indices)
    return cross, squares if with_squares else None, missed


def _zero_gaps(tile: Tensor) -> np.ndarray:
    """Set the NaNs to zero, and return their flat positions."""
    on_host = tile.device.type == "cpu"  # where NumPy finds them several times faster
    at = np.flatnonzero(np.isnan(tile.numpy()) if on_host else tile.isnan().cpu().numpy())
    tile.view(-1).index_fill_(0, torch.from_numpy(at).to(tile.device), 0)
    return at.astype(np.int32)


def _observed(missed: MissedRows, weights: np.ndarray) -> Tensor:
    if (weights == weights[0]).all():
        return torch.from_numpy((len(weights) - missed.counts) * weights[0])
    gaps = missed.matrix(len(weights))
    observed = weights.sum() - gaps @ weights
    # Where most of the weight is missing, that difference cancels.
    sparse = np.flatnonzero(observed < weights.sum() / 2)
    observed[sparse] = [weights[~row].sum() for row in gaps[sparse].toarray()]
    return torch.from_numpy(observed)


def _over_ranks(own: Statistics, count: int, weight: float, group: Group) -> Statistics:
    """Each rank has only its own rows, so a series with a gap on any rank gets a Gram matrix."""
    observed = total(own.observed, group)
    gappy = total(torch.from_numpy(own.missed.counts).to(observed).view_as(observed), group) > 0
    has_matrix = gappy & (observed > 0)
    series = has_matrix.flatten().nonzero()[:, 0].cpu().numpy()
    check_memory(len(series), own.cross.shape[-1])
    slots, gap_grams = own.slots.masked_fill(gappy, EMPTY), own.gap_grams
    if len(series) and own.history is not None:
        slots[has_matrix] = torch.arange(len(series), device=slots.device)
        with torch.no_grad():
            rows = own.history.root(own.mean)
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
        history=None,
    )
