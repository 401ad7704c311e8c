"""Cuts a stream of batches into chunks, or joins it into one batch."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import psutil
import torch

from torch_nrlrg._input.batch import Batch
from torch_nrlrg._samples.moments import sets_of, weights_of
from torch_nrlrg._torch.devices import HOST
from torch_nrlrg._torch.distributed import Group, gather
from torch_nrlrg._torch.tensors import moved

_CHUNK_ENTRIES = 2**24  # of the features that are summed at a time
_MOST_CHUNK_ROWS = 4096
_SOLVER_COPIES = 3  # of one channel's sums, for each copy of them all


def in_chunks(batches: Iterable[Batch], copies: int) -> Iterator[Batch]:
    """The same rows in chunks of one length, each of which overwrites the one before.

    Adding a short batch to the sums would take longer than summing it. Rows are refused
    if so many ``copies`` of their sums would not fit in memory.
    """
    chunk, filled = None, 0
    for batch in batches:
        check_memory(batch, copies)
        if chunk is None:
            length = _CHUNK_ENTRIES // batch.features.shape[1:].numel()
            length = min(max(length, 1), _MOST_CHUNK_ROWS)
            features, targets = (
                part.new_empty(part.shape[1], length, part.shape[2]).transpose(0, 1)
                for part in (batch.features, batch.targets)
            )
            chunk = Batch(features, targets, targets.new_empty(length), batch.layout, False)
        dtype = torch.promote_types(chunk.features.dtype, batch.features.dtype)
        has_gaps = chunk.may_have_gaps or batch.may_have_gaps
        chunk = replace(chunk, features=chunk.features.to(dtype), may_have_gaps=has_gaps)
        while len(batch.features):
            if filled == length:
                yield chunk
                filled = 0
            part, batch = (
                batch.rows(slice(length - filled)),
                batch.rows(slice(length - filled, None)),
            )
            at, filled = slice(filled, filled + len(part.features)), filled + len(part.features)
            chunk.features[at], chunk.targets[at] = part.features, part.targets
            assert chunk.weights is not None
            chunk.weights[at] = weights_of(part)
    if chunk is not None:
        yield chunk.rows(slice(filled))


def joined(batches: Iterable[Batch]) -> Batch:
    """All rows as one batch. A list may be used as it is; a loader may reuse its memory."""
    if not isinstance(batches, list):
        batches = [batch.rows(torch.arange(len(batch.features))) for batch in batches]
    if len(batches) == 1:
        return batches[0]
    weights = None
    if any(batch.weights is not None for batch in batches):
        weights = torch.cat([weights_of(batch) for batch in batches])
    return Batch(
        torch.cat([batch.features for batch in batches]),
        torch.cat([batch.targets for batch in batches]),
        weights,
        batches[0].layout,
        any(batch.may_have_gaps for batch in batches),
    )


def joined_over_ranks(batch: Batch, group: Group) -> Batch:
    """All ranks' rows, in rank order."""
    if group is None:
        return batch
    return moved(joined(gather(moved(batch, HOST), group)), batch.features.device)


def check_memory(batch: Batch, copies: int) -> None:
    """Refuse features per node if so many copies of their sums would not fit in memory."""
    (_, nodes, width), device = batch.features.shape, batch.features.device
    if device.type == "cuda":
        memory = torch.cuda.get_device_properties(device).total_memory
    else:
        memory = psutil.virtual_memory().total
    size = 8 * nodes * width**2 * copies
    if size * (batch.targets.shape[2] + _SOLVER_COPIES) <= memory:
        return
    if (needed := size * ((sets := sets_of(batch)) + _SOLVER_COPIES)) > memory:
        raise ValueError(
            f"the sums of {nodes} nodes with {width} features need about {needed / 2**30:.0f} GiB, "
            f"and there are {memory / 2**30:.0f} GiB. Use at most "
            f"{int(width * (memory / needed) ** 0.5)} features, such as by a narrower last layer"
            + (", or give all channels the same gaps." if sets > 1 else ".")
        )
