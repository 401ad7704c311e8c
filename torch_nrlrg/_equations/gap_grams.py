"""The Gram matrices of series with gaps, over the rows that each has read."""

import numpy as np
import torch
from torch import Tensor, nn

from torch_nrlrg._equations.missed_rows import MissedRows

MAX_BYTES = 4 * 2**30
_CHUNK_ENTRIES = 2**19  # of a temporary array, so that it stays in the cache
_FEW_ROWS = 1 / 8  # up to this share, gathering rows beats one product over all of them
_LEAST_REMAINDER = 1 / 4  # of G's diagonal, so that subtracting the gaps loses no digit


def fits_in_memory(num_series: int, size: int) -> bool:
    return 8 * num_series * size**2 <= MAX_BYTES


def check_memory(num_series: int, size: int) -> None:
    if not fits_in_memory(num_series, size):
        raise ValueError(
            f"{num_series} nodes with gaps need a {size}×{size} matrix each, "
            f"{8 * num_series * size**2 / 2**30:.1f} GiB; the limit is {MAX_BYTES // 2**30} GiB. "
            "A node needs one if it misses most rows, or any row with keep_features=False or "
            "a process group. Use fewer features, or drop the samples that most nodes miss."
        )


def grams_without(rows: Tensor, missed: MissedRows) -> Tensor:
    """[P, R, R]: for each series, the Gram matrix of the rows that it did not miss."""
    counts, (count, size) = missed.counts, rows.shape
    grams = rows.new_empty(len(counts), size, size)
    done = counts <= _FEW_ROWS * count
    if len(few := np.flatnonzero(done)):
        whole = rows.T @ rows
        _subtract(whole, rows, missed, few, grams)
        remainders = grams.diagonal(dim1=1, dim2=2)[few]
        done[few] = (remainders >= _LEAST_REMAINDER * whole.diagonal()).all(1).cpu().numpy()
    if len(others := np.flatnonzero(~done)):
        seen = torch.from_numpy(~missed.of_series(others).matrix(count).toarray())
        if len(others) == len(counts):
            return _masked_sum(rows, seen.to(rows.device))
        grams[others] = _masked_sum(rows, seen.to(rows.device))
    return grams


def _subtract(
    whole: Tensor, rows: Tensor, missed: MissedRows, series: np.ndarray, out: Tensor
) -> None:
    counts, size = missed.counts, rows.shape[1]
    padded = nn.functional.pad(rows, (0, 0, 0, 1))
    series = series[np.argsort(-counts[series], kind="stable")]  # like lengths need little padding
    while len(series):
        longest = int(counts[series[0]])
        step = max(1, _CHUNK_ENTRIES // (size * max(longest, size)))
        part, series = series[:step], series[step:]
        index = np.full((len(part), longest), len(rows))
        index[np.arange(longest) < counts[part, None]] = missed.of_series(part).rows.numpy()
        gathered = nn.functional.embedding(torch.from_numpy(index).to(rows.device), padded)
        out[part] = torch.baddbmm(whole, gathered.mT, gathered, alpha=-1)


def _masked_sum(rows: Tensor, seen: Tensor) -> Tensor:
    """Either way it is one matrix product; the smaller pair of factors is expanded."""
    num_series, size = len(seen), rows.shape[1]
    if 2 * num_series < size:
        return torch.stack([(read := rows[mask]).T @ read for mask in seen])
    left, right = torch.triu_indices(size, size, device=rows.device)
    step = max(256, _CHUNK_ENTRIES // max(len(left), num_series))
    upper = rows.new_zeros(num_series, len(left))
    for mask, part in zip(seen.split(step, 1), rows.split(step), strict=True):
        columns = part.T.contiguous()
        upper.addmm_(mask.to(rows.dtype), columns[left].mul_(columns[right]).T)
    at = left.new_empty(size, size)
    at[left, right] = at[right, left] = torch.arange(len(left), device=rows.device)
    return upper.gather(1, at.flatten().expand(num_series, -1)).view(num_series, size, size)
