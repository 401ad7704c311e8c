"""Reductions that torch's own kernels take several times as long for."""

from torch import Tensor

_ACCUMULATED_ENTRIES = 2**17  # of the running sums, so that they stay in the cache


def sum_of_squares(rows: Tensor) -> Tensor:
    """Over the first axis, in one pass and without a copy of the whole."""
    if rows.numel() <= _ACCUMULATED_ENTRIES:
        return (rows * rows).sum(0)
    first, *others = rows.split(max(1, _ACCUMULATED_ENTRIES // rows[0].numel()))
    sums = first * first
    for part in others:
        sums[: len(part)].addcmul_(part, part)
    return sums.sum(0)
