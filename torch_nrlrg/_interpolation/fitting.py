"""Fits a Gaussian Markov chain to one channel's residuals.

The stations are put in an order. Each is regressed on its neighbours among the earlier ones, and on
their residuals and its own of the row before: Vecchia's form of a joint density. A ridge penalty
draws each regression to kriging, with an autocorrelation of the station's kriging errors. So a
station without readings is kriged, and one with a long record has coefficients of its own. Several
orders are averaged.
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import normalize, pad

from torch_nrlrg._interpolation.channels import couplings
from torch_nrlrg._interpolation.conditional import Chain, filled
from torch_nrlrg._interpolation.groups import (
    SCORED_STATIONS,
    Groups,
    Network,
    best_kernel,
    kriging,
    weighted_sums,
)
from torch_nrlrg._interpolation.memory import bridged, memories, redundancy
from torch_nrlrg._interpolation.model import Model
from torch_nrlrg._interpolation.places import surroundings
from torch_nrlrg._interpolation.regression import Regressions, grams, ridge
from torch_nrlrg._torch.progress import progress
from torch_nrlrg.graph._kriging.kernel import KrigingKernel
from torch_nrlrg.graph._stations.positions import Positions

_ORDERS = 4
_ALIKE = 4.0  # stations within this factor of the typical error share its scale
_NEAREST = 5  # stations that lend their scale to one with a short record
_LEAST_OFFSET_RATIO = 0.05
_SHORT_RECORD, _FEW_READINGS = 30, 10
# The penalties, as the number of rows that the prior counts for.
_FIRST_ROW_STRENGTH = 100
_OWN_LAG_STRENGTH = 30
_STRENGTHS = tuple(itertools.product((5, 40, 160), (3, 30, 300, 3000)))  # same row, row before


def fit(residuals: Tensor, means: Tensor, positions: Positions) -> list[Model]:
    """``residuals`` about the head's ``means`` are [C, N, M]. Gaps are NaN."""
    network, seen = Network.of(positions), residuals.isfinite().mT.contiguous()
    channels = zip(residuals, means, (_Stations(each, network) for each in seen), strict=True)
    models, series = zip(*itertools.starmap(_fit_channel, channels), strict=True)
    if len(models) == 1:
        return list(models)
    return [replace(m, couplings=couplings(m, c, series, seen)) for c, m in enumerate(models)]


def _fit_channel(residuals: Tensor, means: Tensor, stations: "_Stations") -> tuple[Model, Tensor]:
    """The model, and its anomalies [M, N] with their gaps filled."""
    scale, seen = _scales(residuals, stations), stations.seen
    rows = residuals / scale
    with progress("fitting the interpolator", _ORDERS + 1) as bar:
        # The regressors need values at their gaps: first rough ones, and then the prior's.
        series = bridged(rows.T.nan_to_num().contiguous(), seen)
        series = _Prior.fit(stations, series).filled(rows, series).T.contiguous()
        prior = _Prior.fit(stations, series)
        offset_ratio = prior.offset_ratio(means.T, scale)
        bar.update()
        fits, strengths = [], _STRENGTHS
        for groups in stations.orders(prior.nearness, _ORDERS):
            first, offset = _first_row(prior, groups, series, offset_ratio)
            later, best = _later_rows(prior, groups, series - offset[:, None], first, strengths)
            strengths = strengths[best : best + 1]
            fits.append((groups.members, first, later, offset))
            bar.update()
    members, first, later, offsets = map(torch.stack, zip(*fits, strict=True))
    shape, positions = prior.kernel, stations.network.positions
    variance = kriging(groups.covariance(shape)).variance
    kernel = rows.new_tensor(
        [shape.length, shape.sill, shape.nugget, shape.smoothness, *shape.drift]
    )
    model = Model(
        counts=stations.counts,
        scale=scale,
        offset=offsets.mean(0),
        offset_variance=variance / (1 / offset_ratio + stations.counts / prior.redundancy),
        memory=rows.new_tensor(prior.memory),
        members=members,
        first=first,
        later=later,
        kernel=kernel,
        surroundings=rows.new_zeros(3, len(scale))
        if positions.num_unknown
        else surroundings(positions, kernel, scale, series, seen, means.T),
        couplings=rows.new_zeros(2, 1),
    )
    return model, series.sub_(model.offset[:, None])


def _scales(residuals: Tensor, stations: "_Stations") -> Tensor:
    """A scale for each station: the typical error, unless it or any region is far from that."""
    errors, counts = residuals.square().nanmean(0).sqrt(), stations.counts
    unit = errors[errors > 0].median().nan_to_num(1.0)
    logs = (errors / unit).nan_to_num(1.0).clamp(min=1e-3).log()
    trust, long = (counts / (counts.max() / 2 + 10)).clamp(max=1), stations.has_long_record
    distances = stations.network.distances[:, long]
    nearest = distances.topk(min(_NEAREST, distances.shape[1]), largest=False).indices
    regional = logs[long][nearest].median(1).values
    logs = trust * logs + (1 - trust) * regional
    is_own = logs.abs().maximum(regional.abs().max()) > math.log(_ALIKE)
    return unit * (logs * is_own).exp()


@dataclass(frozen=True)
class _Stations:
    """When the stations reported, and which are neighbours."""

    seen: Tensor  # [M, N]
    network: Network

    @property
    def counts(self) -> Tensor:
        return self.seen.sum(1).double()

    @property
    def has_long_record(self) -> Tensor:
        """[M]. A station that reports at a slower rate than others still has one."""
        return self.counts >= min(float(self.counts.max()) / 4, _SHORT_RECORD + 1)

    @property
    def seen_twice(self) -> Tensor:
        """[M, N − 1]: in a row, and in the one before it."""
        return self.seen[:, 1:] & self.seen[:, :-1]

    def nearness(self, series: Tensor) -> Tensor:
        """[M, M]: by distance, or by the correlation of the changes for a station without place."""
        nearness, unplaced = -self.network.distances, self.network.unplaced
        changes = normalize(series.diff() * self.seen[:, 1:])
        nearness[unplaced] = (changes[unplaced] @ changes.T).abs()
        return nearness.fill_diagonal_(-torch.inf)

    def sample(self, nearness: Tensor) -> Groups:
        """Some of the stations with long records, each with its nearest such stations."""
        long = self.has_long_record
        chosen = long.nonzero()[:: math.ceil(long.sum() / SCORED_STATIONS), 0]
        among = nearness[chosen].masked_fill(~long, -torch.inf)
        return self.network.groups(chosen, among)

    def orders(self, nearness: Tensor, count: int) -> Iterator[Groups]:
        """Each station with its nearest earlier ones. Short records come late in every order."""
        counts, generator = self.counts, torch.Generator().manual_seed(0)
        for jitter in torch.rand(count, len(counts), generator=generator, dtype=torch.float64):
            rank = (counts * (2 + jitter)).argsort(descending=True, stable=True).argsort()
            earlier = nearness.masked_fill((rank >= rank[:, None]) | (counts == 0), -torch.inf)
            yield self.network.groups(torch.arange(len(counts)), earlier)


@dataclass(frozen=True)
class _Prior:
    """One kernel in space, whose kriging errors are each autocorrelated in time."""

    stations: _Stations
    nearness: Tensor
    sample: Groups
    kernel: KrigingKernel
    memory: float  # the typical autocorrelation
    row_weights: Tensor  # [N − 1], by which volatile rows count for less

    @classmethod
    def fit(cls, stations: _Stations, series: Tensor) -> "_Prior":
        nearness = stations.nearness(series)
        sample = stations.sample(nearness)
        kernel = best_kernel(sample, stations.network.scales, series, stations.seen)
        errors = weighted_sums(
            series, sample.members, kriging(sample.covariance(kernel)).whitening()
        )
        twice = stations.seen_twice[sample.members[:, 0]]
        now, before = errors[:, 1:] * twice, errors[:, :-1] * twice
        memory = memories(errors, stations.seen[sample.members[:, 0]])[1]
        squares = (now - memory * before).square().sum(0) / (1 - memory**2)
        weights = 1 / ((squares + 1) / (twice.sum(0) + 1) + 0.1)
        weights *= (squares.sum() + 1) / (squares @ weights + 1)  # which keeps the mean variance
        return cls(stations, nearness, sample, kernel, memory, weights)

    @property
    def redundancy(self) -> Tensor:
        return redundancy(self.stations.counts.clamp(min=1), self.memory)

    def memories(self, groups: Groups, whitening: Tensor, series: Tensor) -> Tensor:
        """[M, 1]. The first stations of an order carry the whole network's, which lasts longer."""
        own = memories(weighted_sums(series, groups.members, whitening), self.stations.seen)[0]
        counts = self.stations.counts
        return ((counts * own + _FEW_READINGS * self.memory) / (counts + _FEW_READINGS))[:, None]

    def filled(self, rows: Tensor, series: Tensor) -> Tensor:
        (groups,) = self.stations.orders(self.nearness, 1)
        first = kriging(groups.covariance(self.kernel)).whitening()
        memory = self.memories(groups, first, series)
        later = torch.cat([first, -memory * first], 1) / (1 - memory**2).sqrt()
        return filled(Chain.of(groups.members[None], first[None], later[None]), rows)

    def offset_ratio(self, means: Tensor, scale: Tensor) -> Tensor:
        """How far the head's ``means`` [M, N] are from their neighbours', in kriging variances."""
        members, whitening = (
            self.sample.members,
            kriging(self.sample.covariance(self.kernel)).whitening(),
        )
        errors = weighted_sums(means - means.mean(0), members, whitening / scale[members[:, :1]])
        return errors.square().mean().clamp(min=_LEAST_OFFSET_RATIO)


def _first_row(
    prior: _Prior, groups: Groups, series: Tensor, offset_ratio: Tensor
) -> tuple[Tensor, Tensor]:
    """Each station regressed on its neighbours in the same row: the whitening, and its mean."""
    size, stations, covariance = len(series), prior.stations, groups.covariance(prior.kernel)
    kriged = kriging(covariance)
    variables = pad(pad(series, (0, 0, 0, 1)), (0, 0, 0, 1), value=1.0)  # absent, and a constant
    columns = pad(groups.members.masked_fill(~groups.present, size), (0, 1), value=size + 1)
    penalty = pad(_FIRST_ROW_STRENGTH * covariance[:, 1:, 1:], (0, 1, 0, 1))
    penalty[:, -1, -1] = 1 / offset_ratio
    (coefficients, variance), _ = ridge(
        grams(variables, columns, stations.seen.double()),
        stations.counts,
        Regressions(pad(kriged.coefficients, (0, 1)), kriged.variance),
        [penalty * prior.redundancy[:, None, None]],
    )
    whitening = Regressions(coefficients[:, :-1], variance).whitening()
    matrix = series.new_zeros(size, size).scatter_add_(1, groups.members, whitening)
    return whitening, torch.linalg.solve(matrix, coefficients[:, -1] / variance.sqrt())


def _later_rows(
    prior: _Prior,
    groups: Groups,
    series: Tensor,
    first: Tensor,
    strengths: tuple[tuple[int, int], ...],
) -> tuple[Tensor, int]:
    """The same with the row before: the whitening, and which of the ``strengths`` was best.

    The target and the neighbours enter as xₜ − memory·xₜ₋₁, so the prior has them independent of
    xₜ₋₁, and the two kinds of regressors can have penalties of their own.
    """
    size, twice = len(series), prior.stations.seen_twice
    kriged = kriging(covariance := groups.covariance(prior.kernel))
    memory = prior.memories(groups, kriged.whitening(), series)
    kept = 1 - memory[:, 0] ** 2
    variables = pad(torch.cat([series[:, 1:], series[:, :-1]]), (0, 0, 0, 1))
    columns = torch.cat([groups.members, groups.members + size], 1)
    columns = columns.masked_fill(~groups.present.repeat(1, 2), 2 * size)
    own, k = kriged.whitening(), kriged.coefficients.shape[1]
    # With these lags, a station that stays silent settles at the first row's regression.
    lags = (1 - memory) * (own / own[:, :1] - first / first[:, :1])
    # A short record shows only one spell of weather, so its rows count for less.
    counts = twice.sum(1).double()
    trust = counts / (counts + _SHORT_RECORD)

    def penalty(same_row: int, row_before: int) -> Tensor:
        # The station's own last kriging error is the one lag that few rows can settle.
        own_lag = own[:, :, None] * own[:, None] / _OWN_LAG_STRENGTH
        result = pad(same_row * kept[:, None, None] * covariance[:, 1:, 1:], (0, k + 1, 0, k + 1))
        result[:, k:, k:] = (covariance.inverse() / row_before + own_lag).inverse()
        return result

    sums = grams(variables, columns, twice * prior.row_weights * trust[:, None])
    for side in sums, sums.mT:
        side[..., : k + 1] -= memory[..., None] * side[..., k + 1 :]
    regressions, best = ridge(
        sums,
        counts * trust,
        Regressions(torch.cat([kriged.coefficients, lags], 1), kept / first[:, 0] ** 2),
        itertools.starmap(penalty, strengths),
    )
    now, earlier = regressions.whitening().split(k + 1, 1)
    return torch.cat([now, earlier - memory * now], 1), best
