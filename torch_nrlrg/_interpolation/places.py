"""Kriges the stations' filled residuals at other places."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import normalize

from torch_nrlrg._interpolation.groups import NEIGHBOURS, weighted_sums
from torch_nrlrg.graph._kriging.kernel import KrigingKernel
from torch_nrlrg.graph._kriging.sites import Stations, site_radius
from torch_nrlrg.graph._kriging.weights import krige
from torch_nrlrg.graph._stations.positions import Positions

_FOLLOWING = 0.6  # the correlation at which neighbours fully follow a station
_PRIOR_READINGS = 10  # what the kernel's variance counts for, beside a station's own errors


class KrigedPlaces(NamedTuple):
    """Other places, each a weighted sum of the stations' residuals in units of their scales."""

    stations: Tensor  # [P, k]
    weights: Tensor  # [P, k]
    # Older pickles hold two fields, so these need defaults.
    variance: Tensor = torch.empty(0)  # [P], of the kriging in a usual row
    level_variance: Tensor = torch.empty(0)  # [P], of the head's mean

    @classmethod
    def of(
        cls, positions: Positions, counts: Tensor, kernel: Tensor, surroundings: Tensor
    ) -> "KrigedPlaces":
        """``positions`` are those of the stations, and then those of the places."""
        nodes, width = np.arange(len(counts), len(positions)), min(NEIGHBOURS, len(counts))
        others = _sources(positions, counts).neighbours(positions.points[nodes], width)
        stations, weights, variance = _kriged(positions, nodes, others, kernel)
        amplitude, shares = (
            _amplitude(surroundings[0], stations, weights),
            normalize(weights.abs(), 1),
        )
        factors = (shares * surroundings[1:, stations]).sum(2)
        return cls(stations, amplitude[:, None] * weights, *factors * variance * amplitude**2)

    def mean(self, rows: Tensor) -> Tensor:
        """[N, M] to [N, P]."""
        return weighted_sums(rows.T, self.stations, self.weights).T

    def inherited(self, gaps: Tensor, covariance: Tensor) -> Tensor:
        """[P]: the variance that the places have from the ``gaps`` among their stations."""
        slots = torch.searchsorted(gaps, self.stations).clamp(max=len(gaps) - 1)
        weights = self.weights * (gaps[slots] == self.stations)
        return (weighted_sums(covariance, slots, weights).gather(1, slots) * weights).sum(1)


def surroundings(
    positions: Positions, kernel: Tensor, scale: Tensor, series: Tensor, seen: Tensor, means: Tensor
) -> Tensor:
    """[3, M]: what each station shows of the places around it, when it is kriged from the others.

    The first row is the amplitude of the residuals there. The others are the squared errors of the
    filled ``series`` [M, N] and of the head's ``means`` [M, N], over the kriging variance at that
    amplitude.
    """
    nodes, counts = np.arange(len(scale)), seen.sum(1)
    others = _sources(positions, counts).at_other_sites(positions.points, nodes, NEIGHBOURS)
    stations, weights, variance = _kriged(positions, nodes, others, kernel)
    own, kriged = series * seen, weighted_sums(series, stations, weights) * seen
    # A loud station is a hot spot as far as its neighbours follow it, and otherwise noisy.
    shared = (torch.cosine_similarity(own, kriged) / _FOLLOWING).clamp(0, 1) ** 2
    amplitude = torch.maximum(
        scale * shared, torch.minimum(scale, scale[stations].median(1).values)
    )
    kriged *= (_amplitude(amplitude, stations, weights) / amplitude)[:, None]
    errors = ((own - kriged).square().sum(1) + _PRIOR_READINGS * variance) / (
        counts + _PRIOR_READINGS
    )
    level_errors = (means - weighted_sums(means, stations, weights)).square().mean(1) / amplitude**2
    return torch.stack([amplitude, (errors / variance).nan_to_num(1.0), level_errors / variance])


def _amplitude(amplitudes: Tensor, stations: Tensor, weights: Tensor) -> Tensor:
    """Kriged by their logarithms, so that it is positive."""
    logs = amplitudes.log()
    return (logs.mean() + (weights * (logs[stations] - logs.mean())).sum(1)).exp()


def _sources(positions: Positions, counts: Tensor) -> Stations:
    read = np.flatnonzero(counts.numpy())
    return Stations.of(positions, read, site_radius(positions.of_nodes(read)))


def _kriged(
    positions: Positions, nodes: np.ndarray, others: np.ndarray, kernel: Tensor
) -> tuple[Tensor, ...]:
    """The stations [S, k], their weights and the kriging variances."""
    length, sill, nugget, smoothness, *drift = kernel.tolist()
    drifts = tuple(drift or [0.0] * positions.covariates.shape[1])  # format 1 has none
    kriged = krige(
        positions, nodes, others, KrigingKernel(length, sill, nugget, smoothness, drifts)
    )
    return tuple(torch.from_numpy(each.copy()) for each in (others.clip(0), *kriged))
