"""The distribution of the gaps of a Gaussian Markov chain, given its other entries.

The gaps of one row are tied only to those of the rows beside it, so their precision is block
tridiagonal. It is solved exactly, by elimination forward in time and substitution backward.
"""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_nrlrg._torch.progress import progress

# The entries of the factors that are held at once, 256 MiB. Earlier factors are computed twice.
_HELD_ENTRIES = 2**25


@dataclass(frozen=True)
class Chain:
    """Rows x₀, x₁, … of M entries, for which minus twice the log density is

    x₀ᵀ·first·x₀ + Σₜ (xₜᵀ·later·xₜ + 2 xₜ₋₁ᵀ·cross·xₜ + xₜ₋₁ᵀ·earlier·xₜ₋₁)
    """

    first: Tensor
    later: Tensor
    cross: Tensor
    inner: Tensor  # later + earlier

    @classmethod
    def of(cls, members: Tensor, first: Tensor, later: Tensor) -> "Chain":
        """The chain whose precision is the mean of those of several orders. See ``Model``."""
        orders, size, width = members.shape
        cells = (members[..., :, None] * size + members[..., None, :]).flatten()

        def product(left: Tensor, right: Tensor) -> Tensor:
            terms = (left[..., :, None] * right[..., None, :]).flatten()
            return left.new_zeros(size**2).index_add_(0, cells, terms).view(size, size).div_(orders)

        now, before = later.split(width, -1)
        last = product(now, now)
        inner = product(before, before).add_(last)
        return cls(product(first, first), last, product(before, now), inner)

    def within(self, row: int, rows: int) -> Tensor:
        """The block of the precision of all ``rows`` that ties one row to itself."""
        if row == rows - 1:
            return self.later if row else self.first
        return self.inner if row else self.first + self.inner - self.later

    def times(self, rows: Tensor) -> Tensor:
        """The precision of all rows [N, M], applied to them."""
        result = rows @ self.inner
        for row in 0, len(rows) - 1:
            result[row] = rows[row] @ self.within(row, len(rows))
        result[1:].addmm_(rows[:-1], self.cross)
        result[:-1].addmm_(rows[1:], self.cross.T)
        return result

    def energies(self, rows: Tensor) -> Tensor:
        """[N]: each row's term of that sum."""
        now, before = rows[1:], rows[:-1]
        later = (now * torch.addmm(now @ self.later, before, self.cross, alpha=2)).sum(1)
        later += (before * (before @ (self.inner - self.later))).sum(1)
        return torch.cat([(rows[:1] * (rows[:1] @ self.first)).sum(1), later])


class Gaps(NamedTuple):
    """The spread of one row's gaps, given the readings of all rows.

    About their means, they are noise of covariance ``own``, less ``gain`` times the next row's.
    """

    row: int
    stations: Tensor
    own: Tensor
    gain: Tensor | None
    covariance: Tensor


class _Eliminated(NamedTuple):
    """The gaps of one row, once those of the earlier rows are integrated out."""

    row: int
    stations: np.ndarray
    factor: Tensor  # the Cholesky factor of their precision
    solved: Tensor  # [gaps, next row's gaps + 1]: their ties and right side, solved with the factor


def filled(chain: Chain, rows: Tensor) -> Tensor:
    """The rows [N, M], with each NaN replaced by its conditional mean."""
    missing, result = rows.isnan(), rows.nan_to_num()
    if not missing.any():
        return result
    following, values = rows.new_empty(0), []
    for _, _, factor, solved in _eliminated(chain, missing, -chain.times(result)):
        ties, rhs = solved[:, :-1], solved[:, -1:]
        if ties.shape[1]:
            rhs = torch.addmm(rhs, ties, following, alpha=-1)
        values.append(following := torch.linalg.solve_triangular(factor.T, rhs, upper=True))
    return result.masked_scatter_(missing, torch.cat(values[::-1]))


def spreads(chain: Chain, missing: Tensor) -> Iterator[Gaps]:
    """For each row that has a gap, the last one first."""
    following = torch.empty(0)
    for row, stations, factor, solved in _eliminated(chain, missing, missing.double()):
        own = covariance = torch.cholesky_inverse(factor)
        gain = None
        if solved.shape[1] > 1:
            gain = torch.linalg.solve_triangular(factor.T, solved[:, :-1], upper=True)
            covariance = torch.addmm(own, gain @ following, gain.T)
        yield Gaps(row, torch.from_numpy(stations), own, gain, following := covariance)


def reading_precisions(chain: Chain, missing: Tensor) -> Tensor:
    """[N, M]: one over each reading's variance, given all the other readings.

    That is its entry of the precision, less the variance of its ties to the gaps of three rows.
    """
    count, gaps = len(missing), spreads(chain, missing)
    result, near = torch.empty(missing.shape, dtype=torch.float64), deque[Gaps](maxlen=4)
    for row in reversed(range(count)):
        while (not near or near[0].row >= row) and (earlier := next(gaps, None)):
            near.appendleft(earlier)
        blocks = {row - 1: chain.cross, row: chain.within(row, count), row + 1: chain.cross.T}
        result[row], carried = blocks[row].diagonal(), None
        for each in (each for each in near if each.row in blocks):
            ties = blocks[each.row][each.stations] - (0 if carried is None else carried)
            noise = each.covariance if each.row > row else each.own
            result[row] -= (ties * (noise @ ties)).sum(0)
            carried = None if each.gain is None or each.row > row else each.gain.T @ ties
    return result


def _eliminated(chain: Chain, missing: Tensor, rhs: Tensor) -> Iterator[_Eliminated]:
    """For each row that has a gap, the last one first."""
    counts, pulls, cross = missing.sum(1), rhs.numpy(), chain.cross.numpy()
    gaps = np.split(missing.numpy().nonzero()[1].copy(), counts.cumsum(0).tolist())
    with_gaps = counts.nonzero()[:, 0]
    held = 2 * counts[with_gaps].square().cumsum(0) // _HELD_ENTRIES
    spans = [span.tolist() for span in with_gaps.split(held.unique(return_counts=True)[1].tolist())]

    def eliminate(span: list[int], last: _Eliminated | None) -> Iterator[_Eliminated]:
        for row in span:
            # NumPy gathers small blocks several times faster.
            stations, within = gaps[row], chain.within(row, len(missing)).numpy()
            starts = stations[:, None] * len(cross)
            precision = torch.from_numpy(within.take(starts + stations))
            sides = cross.take(starts + gaps[row + 1]), pulls[row, stations, None]
            right = torch.from_numpy(np.concatenate(sides, 1))
            if last is not None and last.row == row - 1:
                update = last.solved[:, :-1].T @ last.solved
                precision -= update[:, :-1]
                right[:, -1] -= update[:, -1]
            factor = torch.linalg.cholesky(precision)
            solved = torch.linalg.solve_triangular(factor, right, upper=False)
            yield (last := _Eliminated(row, stations, factor, solved))
            bar.update()

    total = len(with_gaps) + sum(map(len, spans[:-1]))
    with progress("filling gaps", total, "rows") as bar:
        starts: list[_Eliminated | None] = [None]
        for span in spans[:-1]:
            starts += deque(eliminate(span, starts[-1]), maxlen=1)
        for span in reversed(spans):
            yield from reversed(list(eliminate(span, starts.pop())))
