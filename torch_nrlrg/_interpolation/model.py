"""The fitted model of one channel's residuals, and what it makes of the readings of a call."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import conv1d

from torch_nrlrg._interpolation.conditional import Chain, filled, spreads
from torch_nrlrg._interpolation.levels import levels
from torch_nrlrg._interpolation.places import KrigedPlaces  # older pickles look for it here

_NEARBY_ROWS = 3  # on either side, whose errors tell how volatile a row is
_PRIOR_READINGS = 30  # what the fitted volatility counts for, beside their readings


class Fill(NamedTuple):
    """One channel's residuals in a call. All are [N, M], in units of the stations' scales."""

    missing: Tensor
    anomalies: Tensor  # about the levels, with each gap at its mean
    levels: Tensor
    level_variance: Tensor
    unexplained: Tensor  # the share of a gap's variance that the other channels leave


@dataclass(frozen=True, eq=False)
class Model:
    """Residuals / scale − level form a Gaussian Markov chain. The fields are the saved entries."""

    counts: Tensor  # [M], of the readings that were fitted
    scale: Tensor  # [M]
    offset: Tensor  # [M], the levels as they were fitted
    offset_variance: Tensor  # [M]
    memory: Tensor  # the autocorrelation of the kriging errors; NaN if levels cannot move
    members: Tensor  # [orders, M, 1 + k]: each station and its neighbours
    first: Tensor  # [orders, M, 1 + k], which whitens them in the first row
    later: Tensor  # [orders, M, 2 (1 + k)], which whitens them in a later row and the one before
    kernel: Tensor  # length, sill, nugget, smoothness and drifts of the KrigingKernel
    surroundings: Tensor  # [3, M]: see places.surroundings
    couplings: Tensor  # [2, C]: see channels.couplings

    @cached_property
    def chain(self) -> Chain:
        return Chain.of(self.members, self.first, self.later)

    def fill(self, residuals: Tensor) -> Fill:
        """From ``residuals`` [N, M] with NaN at the gaps, and without the other channels."""
        rows, missing = residuals / self.scale - self.offset, residuals.isnan()
        anomalies, whole = filled(self.chain, rows), rows.new_ones(()).expand_as(rows)
        if self.memory.isnan():
            return Fill(missing, anomalies, self.offset * whole, self.offset_variance, whole)
        fitted = self.offset_variance, self.counts, float(self.memory)
        moves, variance = levels(anomalies, ~missing, self.chain.first, *fitted)
        if moves.any():
            anomalies = filled(self.chain, rows - moves)
        return Fill(missing, anomalies, self.offset + moves, variance, whole)

    def mean(self, fill: Fill, places: KrigedPlaces | None = None) -> Tensor:
        """The filled residuals [N, M], or [N, P] at the places."""
        rows = fill.anomalies + fill.levels
        return rows * self.scale if places is None else places.mean(rows)

    def std(self, fill: Fill, places: KrigedPlaces | None = None) -> Tensor:
        """The standard deviation about :meth:`mean`, which only means something at a gap."""
        # With the gaps at their means, the energies are expected to add up to the readings' number.
        volatility = nearby_mean(self.chain.energies(fill.anomalies), fill.missing)
        if places is not None:
            variance = places.variance.repeat(len(volatility), 1)
            for gaps in spreads(self.chain, fill.missing):
                variance[gaps.row] += places.inherited(gaps.stations, gaps.covariance)
            return (volatility * variance + places.level_variance).sqrt()
        variance = torch.zeros_like(fill.anomalies)
        for gaps in spreads(self.chain, fill.missing):
            variance[gaps.row, gaps.stations] = gaps.covariance.diagonal()
        return (volatility * variance * fill.unexplained + fill.level_variance).sqrt() * self.scale


def nearby_mean(sums: Tensor, missing: Tensor) -> Tensor:
    """[N, 1]: ``sums`` [N] per reading, over each row and those near it, drawn toward 1."""
    both = torch.stack([sums, (~missing).sum(1).double()])[:, None]
    total, count = conv1d(both, both.new_ones(1, 1, 2 * _NEARBY_ROWS + 1), padding="same")
    return ((total + _PRIOR_READINGS) / (count + _PRIOR_READINGS)).T
