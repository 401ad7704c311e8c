"""Sums batches with features per node into folds, in one pass and in bounded memory.

A row's fold depends only on how many rows with readings came before it. So neither the number of
rows nor their batches need be known: the folds take turns, in blocks that grow with that count.
A short record, whose blocks would be too short, is kept whole and then cut into equal stretches.
"""

import math
from collections.abc import Iterable

import torch
from torch import Tensor

from torch_nrlrg._input.batch import Batch
from torch_nrlrg._samples.node_sums import NodeSums
from torch_nrlrg._samples.streams import in_chunks, joined, joined_over_ranks
from torch_nrlrg._torch.distributed import Group, gather, in_step
from torch_nrlrg._tuning.folds import DEFAULT_FOLDS, Samples, has_readings

_GROWTH = 1.3  # of the blocks: the last four then hold two thirds of the rows
_RUN = 32  # consecutive rows, as a newcomer's history has them
_SAMPLED_ENTRIES = 2**25  # of the features
_LEAST_SAMPLED_ROWS = 512


def summed_folds(batches: Iterable[Batch], group: Group) -> Samples:
    """The folds of all ranks' rows. With a group, a first pass counts those of earlier ranks."""
    first = 0
    if group is not None:
        own = in_step(lambda: sum(int(has_readings(b).sum()) for b in batches), group=group)
        first = sum(gather(own, group)[: group.rank()])
    sums, sample, last = in_step(lambda: _summed(batches, first), group=group)
    count, sums = max(gather(last, group)), [each.over_ranks(group) for each in sums]
    sample, whole = _thinned(sample, count), NodeSums.merged(sums)
    rows = joined_over_ranks(joined([rows for rows, _ in sample]), group)
    folds = _fold_of(torch.cat(gather(torch.cat([at for _, at in sample]), group)))
    if len(folds) == count:
        sums.clear()
        for fold, block in enumerate(torch.arange(count).tensor_split(DEFAULT_FOLDS)):
            folds[block] = fold
            sums.append(NodeSums.of(rows.rows(block)))
    used = [fold for fold, each in enumerate(sums) if each.observed.any()]
    return Samples(
        rows,
        whole,
        [((folds != fold).nonzero()[:, 0], (folds == fold).nonzero()[:, 0]) for fold in used],
        [(sums[:fold] + sums[fold + 1 :], sums[fold]) for fold in used],
    )


Sample = list[tuple[Batch, Tensor]]  # rows, and their positions among all that have readings


def _summed(batches: Iterable[Batch], count: int) -> tuple[list[NodeSums], Sample, int]:
    sums: list[NodeSums] = []
    sample: Sample = []
    for chunk in in_chunks(batches, copies=DEFAULT_FOLDS + 1):
        sums = sums or [NodeSums.of(chunk.rows(slice(0))) for _ in range(DEFAULT_FOLDS)]
        is_read = has_readings(chunk)
        positions, count = count + is_read.cumsum(0) - 1, count + int(is_read.sum())
        folds = _fold_of(positions.clamp_min(0))
        for fold in folds.unique().tolist():
            rows = chunk if (folds == fold).all() else chunk.rows(folds == fold)
            sums[fold] = sums[fold].with_samples(rows)
        kept = is_read & _is_sampled(chunk, positions, count)
        sample = [*_thinned(sample, count), (chunk.rows(kept), positions[kept])]
    return sums, sample, count


def _fold_of(positions: Tensor) -> Tensor:
    ends, last = [1], int(positions.max()) if len(positions) else 0
    while ends[-1] <= last:
        ends.append(max(ends[-1] + 1, round(_GROWTH * ends[-1])))
    return torch.bucketize(positions, positions.new_tensor(ends), right=True) % DEFAULT_FOLDS


def _is_sampled(rows: Batch, positions: Tensor, count: int) -> Tensor:
    """Of ``count`` rows, every run is kept, or every second, or every fourth, and so on."""
    most = max(_LEAST_SAMPLED_ROWS, _SAMPLED_ENTRIES // rows.features.shape[1:].numel())
    return positions // _RUN % 2 ** math.ceil(math.log2(max(count / most, 1))) == 0


def _thinned(sample: Sample, count: int) -> Sample:
    masks = ((rows, at, _is_sampled(rows, at, count)) for rows, at in sample)
    return [(rows, at) if kept.all() else (rows.rows(kept), at[kept]) for rows, at, kept in masks]
