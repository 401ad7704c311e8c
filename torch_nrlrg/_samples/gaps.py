"""Gaps as lists of missed rows, and the Gram matrices of the rows that were read."""

from typing import Self

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor, nn

from torch_nrlrg._torch.tensors import append
from torch_nrlrg.graph._adjacency.structure import ranges

MAX_BYTES = 4 * 2**30
_CHUNK_ENTRIES = 2**19  # of a temporary array, so that it stays in the cache
_FEW_ROWS = 1 / 8  # up to this share, gathering rows beats one product over all of them
LEAST_REMAINDER = 1 / 4  # of G's diagonal, so that subtracting the gaps loses no digit


class MissedRows:
    """Which rows each series missed. Like the graph, these lists stay on the host.

    Series s missed ``rows[starts[s] : starts[s + 1]]``, in rising order.
    """

    def __init__(self, starts: Tensor, rows: Tensor) -> None:
        self.starts, self.rows = starts, rows

    @classmethod
    def of_counts(cls, counts: np.ndarray, rows: np.ndarray) -> Self:
        starts = np.concatenate([np.zeros(1, np.int64), counts.cumsum()])
        return cls(torch.from_numpy(starts), torch.from_numpy(rows.astype(np.int32, copy=False)))

    @classmethod
    def none(cls, num_series: int) -> Self:
        starts = torch.zeros(num_series + 1, dtype=torch.int64, device="cpu")
        return cls(starts, torch.empty(0, dtype=torch.int32, device="cpu"))

    @property
    def size(self) -> int:
        return self.rows.numel()

    @property
    def counts(self) -> np.ndarray:
        return np.diff(self.starts.numpy())

    def matrix(self, num_rows: int) -> sp.csr_array:
        """[series, rows], true at each gap."""
        parts = (np.ones(self.size, bool), self.rows.numpy(), self.starts.numpy())
        return sp.csr_array(parts, shape=(len(self.starts) - 1, num_rows))

    def of_series(self, series: np.ndarray) -> "MissedRows":
        starts = self.starts.numpy()
        first, last = starts[series], starts[series + 1]
        return self.of_counts(last - first, self.rows.numpy()[ranges(first, last)])

    def without(self, series: np.ndarray) -> "MissedRows":
        """With empty lists for the series that the mask names."""
        counts = self.counts
        if not counts[series].any():
            return self
        return self.of_counts(counts * ~series, self.rows.numpy()[(~series).repeat(counts)])

    def with_series(self, other: "MissedRows") -> "MissedRows":
        starts = append(self.starts, other.starts[1:] + self.size)
        return MissedRows(starts, append(self.rows, other.rows))

    def followed_by(self, later: "MissedRows", first_row: int) -> "MissedRows":
        if later.size == 0:
            return self
        ends = self.starts.numpy()[1:].repeat(later.counts)
        rows = np.insert(self.rows.numpy(), ends, later.rows.numpy() + first_row)
        return MissedRows(self.starts + later.starts, torch.from_numpy(rows))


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
        done[few] = (remainders >= LEAST_REMAINDER * whole.diagonal()).all(1).cpu().numpy()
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
        lists = listed_rows(padded, torch.from_numpy(counts[part]), missed.of_series(part).rows)
        out[part] = torch.baddbmm(whole, lists.mT, lists, alpha=-1)


def listed_rows(rows: Tensor, counts: Tensor, numbers: Tensor) -> Tensor:
    """[..., longest, R], lists of rows. The last of the ``rows`` must be zero, and pads them.

    The lists have the lengths ``counts`` [...], and their rows' ``numbers`` follow one another.
    """
    is_entry = torch.arange(int(counts.max()), device=counts.device) < counts[..., None]
    index = numbers.new_full(is_entry.shape, len(rows) - 1).masked_scatter_(is_entry, numbers)
    return nn.functional.embedding(index.to(rows.device), rows)


def _masked_sum(rows: Tensor, seen: Tensor) -> Tensor:
    """The Gram matrices of the rows ``seen`` by each series, as one large matrix product."""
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
