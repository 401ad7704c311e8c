"""Relates each reading to its station's previous one, however many rows lie between them."""

from typing import NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

Counts = TypeVar("Counts", Tensor, np.ndarray)

_MEMORIES = torch.linspace(0, 3.5, 71, dtype=torch.float64, device="cpu").tanh()
_LONGEST_LAG = 100  # rows; readings farther apart count as this far
_RARE = 0.01  # of the lags
_PRIOR_READINGS = 30  # what all stations together count for, beside a station's own readings


class Previous(NamedTuple):
    """For each entry of some series [S, N], the last reading before it."""

    values: Tensor  # 0 where there is none
    lags: Tensor  # in rows; 0 where there is none

    @classmethod
    def of(cls, series: Tensor, seen: Tensor) -> "Previous":
        rows = torch.arange(series.shape[1])
        last = torch.where(seen, rows, -1).cummax(1).values.roll(1, 1)
        last[:, 0] = -1
        known = last >= 0
        return cls(series.gather(1, last.clamp(min=0)).where(known, 0), (rows - last) * known)

    def kept(self, memory: float) -> Tensor:
        """Each entry's correlation with that reading, if ``memory`` is that of adjacent rows."""
        powers = memory ** torch.arange(self.lags.shape[1], dtype=torch.float64)
        return powers.index_fill_(0, torch.tensor(0), 0)[self.lags]

    def innovations(self, series: Tensor, memory: float) -> Tensor:
        """What is new in each entry under this autocorrelation, at the variance of the series."""
        kept = self.kept(memory)
        return (series - kept * self.values) / (1 - kept**2).sqrt()


def memories(series: Tensor, seen: Tensor) -> tuple[Tensor, float]:
    """The likeliest autocorrelation at one row, of each of the ``series`` [S, N] and of all."""
    before, lags = Previous.of(series, seen)
    lags = lags.clamp(max=_LONGEST_LAG) * seen
    count, now, cross, earlier = (
        series.new_zeros(len(series), _LONGEST_LAG + 1).scatter_add_(1, lags, each)[:, 1:]
        for each in (seen.double(), series**2, series * before, before**2)
    )
    kept = _MEMORIES ** torch.arange(1, _LONGEST_LAG + 1)[:, None]
    new = 1 / (1 - kept**2)
    squares = now @ new - 2 * cross @ (kept * new) + earlier @ (kept**2 * new)
    pairs = count.sum(1, keepdim=True)
    # Minus twice the log likelihood, with each series' variance at its best.
    own = pairs * (squares + 1).log() - count @ new.log()
    pooled = (own.sum(0) + _MEMORIES**2) / (pairs.sum() + 1)
    # Over steps shorter than the readings show, real series are smoother than such a chain.
    shortest = 1 + int((count.sum(0).cumsum(0) < _RARE * pairs.sum()).sum())
    grid = _MEMORIES ** (shortest**-0.5)
    return grid[(own + _PRIOR_READINGS * pooled).argmin(1)], float(grid[pooled.argmin()])


def redundancy(counts: Counts, memory: float) -> Counts:
    """How many of so many readings in a row tell as much of their mean as one independent one."""
    return counts * (1 + memory) / (counts * (1 - memory) + 2 * memory)


def bridged(series: Tensor, seen: Tensor) -> Tensor:
    """A rough fill of ``series`` [M, N], from the readings around each gap and the row's mean."""
    memory = memories(series, seen)[1]
    before = Previous.of(series, seen)
    after = Previous(*(each.flip(1) for each in Previous.of(series.flip(1), seen.flip(1))))
    a, b = before.kept(memory), after.kept(memory)
    a, b = a * (1 - b**2) / (1 - (a * b) ** 2), b * (1 - a**2) / (1 - (a * b) ** 2)
    own = torch.where(seen, series, a * before.values + b * after.values)
    share = torch.where(seen, 1, a + b)
    return own + (1 - share) * own.sum(0) / share.sum(0).clamp(min=1)
