"""Groups of neighbouring stations, and the kriging kernel that best predicts their residuals."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import embedding_bag, pad

from torch_nrlrg._interpolation.regression import Regressions, grams, squared_errors
from torch_nrlrg._tuning.grid_search import Choices, GridSearch, LogRange
from torch_nrlrg.graph._kriging.kernel import SMOOTHNESSES, KrigingKernel, Scales, semivariances
from torch_nrlrg.graph._stations.positions import Positions

NEIGHBOURS = 20  # from which a station or another place is predicted
SCORED_STATIONS = 200  # on which the few numbers are fitted that all stations share
_LENGTHS = LogRange(1.0, 0, 1, per_decade=3, start=1)  # in spacings
_ODDS = LogRange(1.0, -2, 1, per_decade=3)  # of the nugget, in the semivariance at one spacing
_DRIFTS = LogRange(1.0, -2, 1, per_decade=3, start=0)
_RANGE = 0.01, 40.0  # of all three; beyond it the weights hardly change, and digits are lost
_TINY = 1e-6  # keeps the variances positive where the head has no error at all


class Network(NamedTuple):
    """Where the stations are."""

    positions: Positions
    distances: Tensor  # [M, M]
    covariates: Tensor  # [M, E], about their mean
    unplaced: Tensor  # [M]
    scales: Scales

    @classmethod
    def of(cls, positions: Positions) -> "Network":
        """A station whose position is NaN lies about equally far from all others."""
        points, covariates = torch.tensor(positions.points), torch.tensor(positions.covariates)
        unplaced, centred = points.isnan().any(1), (points - points.nanmean(0)).nan_to_num()
        # It is moved off the centre along an axis of its own, so kernels stay positive definite.
        lifts = unplaced * (float(centred.square().sum(1).max()) or 1.0)
        squares = torch.cdist(centred, centred, compute_mode="donot_use_mm_for_euclid_dist") ** 2
        distances = squares.add_(lifts).add_(lifts[:, None]).fill_diagonal_(0).sqrt_()
        placed = positions.of_nodes(np.flatnonzero(~unplaced))
        scales = Scales.of(placed) if len(placed) else Scales(1.0, np.empty(0))
        return cls(positions, distances, covariates - covariates.mean(0), unplaced, scales)

    def groups(self, stations: Tensor, nearness: Tensor) -> "Groups":
        """The ``stations``, each with its nearest. A ``nearness`` [S, M] of −inf rules one out."""
        values, others = nearness.topk(min(NEIGHBOURS, nearness.shape[1]))
        members = torch.cat([stations[:, None], others], 1)
        distances = self.distances[members[:, :, None], members[:, None]]
        present = pad(values.isfinite(), (1, 0), value=True)
        return Groups(members, present, distances, self.covariates[members])


class Groups(NamedTuple):
    """Groups of stations. The first of each is predicted from the others, its neighbours."""

    members: Tensor  # [S, 1 + k]
    present: Tensor  # [S, 1 + k]; a group may have fewer members
    distances: Tensor  # [S, 1 + k, 1 + k]
    covariates: Tensor  # [S, 1 + k, E]

    def covariance(self, kernel: KrigingKernel) -> Tensor:
        """[S, 1 + k, 1 + k], with the kernel's semivariances. Absent members are independent."""
        total = kernel.sill + kernel.nugget
        drifts = self.covariates * self.covariates.new_tensor(kernel.drift)
        # A drift's semivariance has no sill, so it enters as a random slope.
        apart = semivariances(self.distances.numpy(), np.zeros(len(kernel.drift)), kernel)
        covariance = total - torch.from_numpy(apart) + 2 * drifts @ drifts.mT
        covariance *= self.present[:, :, None] & self.present[:, None]
        covariance.diagonal(dim1=1, dim2=2).copy_(total + 2 * drifts.square().sum(2))
        return covariance


def kriging(covariance: Tensor) -> Regressions:
    """Of each group's first member on the others."""
    toward = covariance[:, 1:, 0]
    weights = torch.linalg.solve(covariance[:, 1:, 1:], toward)
    return Regressions(weights, covariance[:, 0, 0] - (weights * toward).sum(1))


def best_kernel(groups: Groups, scales: Scales, series: Tensor, seen: Tensor) -> KrigingKernel:
    """The one that best kriges the groups' ``series`` [M, N], where those were ``seen``."""
    weights = seen[groups.members[:, 0]].double()
    sums = grams(series, groups.members, weights).sum(0)

    def kernel_at(values: Sequence[float]) -> KrigingKernel:
        odds, length, *drift = np.clip(values[1:], *_RANGE)
        return scales.kernel(length, odds / (1 + odds), values[0], np.array(drift))

    def score(values: Sequence[float]) -> float:
        coefficients = kriging(groups.covariance(kernel_at(values))).coefficients
        return float(squared_errors(sums, coefficients).sum())

    axes = [_ODDS, _LENGTHS, *[_DRIFTS] * len(scales.steps)]
    searches = [GridSearch([Choices([smoothness]), *axes]) for smoothness in SMOOTHNESSES]
    best = kernel_at(min((search.values(search.best(score)) for search in searches), key=score))
    coefficients, variance = kriging(groups.covariance(best))
    size = float((squared_errors(sums, coefficients) / variance).sum() / weights.sum()) + _TINY
    # Where a neighbour's value was filled in, it agrees with the station more than a reading would.
    nearest = seen[groups.members[:, 1:5]] & groups.present[:, 1:5, None]
    filled_in = 1 - float((nearest.double().mean(1) * weights).sum() / weights.sum())
    nugget = best.nugget + 2 * filled_in**4 * float(variance.mean())
    drift = tuple(np.multiply(best.drift, size**0.5))
    return replace(best, sill=size * best.sill, nugget=size * nugget, drift=drift)


def weighted_sums(series: Tensor, stations: Tensor, weights: Tensor) -> Tensor:
    """[S, N]: the sums of ``series`` [M, N] over ``stations`` [S, k], with ``weights`` [S, k]."""
    return embedding_bag(stations, series.contiguous(), per_sample_weights=weights, mode="sum")
