"""What is hidden from the methods, and what they are scored on.

All methods get the same two features: the sine and cosine of the time of year, or of the time of
day where the steps are shorter than a day. The head is tuned with its defaults on a kriging graph.

Gaps. In the last 30 % of the rows, 15 % of the readings are hidden, singly or in runs of 12. A
method fits on all that is left, and is scored by its RMSE on the hidden readings. The peer is the
best of linear interpolation, kriging of anomalies and IterativeImputer, by that same score.

Sparse readings. Throughout the record, Los-loop loses 90 % of its readings at random. Beijing keeps
every third hour, at all stations together, or on each station's own clock. Or each of its stations
reports every 1, 3 or 6 hours.

Channels. NOAA's highest and lowest temperature and its dew point each get gaps of their own, as
above. The peer is a ridge regression of each series on its station's other channels and on all
channels of the 8 nearest stations, whose gaps are first kriged. It is repeated on every
eighth station, where neighbours tell less.

New stations. Up to 20 stations, and at most a quarter, are new. They have their last 0, 5 or 30
readings of the first 70 % of the rows, on which the methods fit. They are scored on the other rows,
in which the old stations report. The peer kriges each row's readings and adds the station's offset.
Squared errors are averaged over five choices of the stations.

Maps. The same new stations have no readings, and are places of ``Interpolator.at``.

Spikes. The methods fit on the first 70 % of the rows. In the others, 1 % of the readings are moved
up or down by 1 to 4 standard deviations of their station's changes from row to row. Each method
ranks the readings, and is scored by its average precision. A peer has the best of its settings by
that same score. The records' own faults count as sound readings.

AQI-36. As published: the readings that the data set marks as held out are hidden throughout. The
methods fit on the months other than March, June, September and December, and are scored by their
MAE on the hidden readings of those four. The two other tasks never see those readings either.
Errors grow with the concentration, so the interpolator also runs on the readings' square roots.

All design choices are made with ``validation``. It drops the last 30 % of the rows before all of
the above, and draws other gaps and stations. On AQI-36 it drops the test months, and scores on the
held-out readings of February, May, August and November.
"""

from dataclasses import dataclass, replace

import numpy as np
from newcomers import networks

from torch_nrlrg import datasets
from torch_nrlrg.demo._baselines import cycle

HIDDEN_SHARE, RUNS, COUNTS, CHOICES = 0.15, (1, 12), (0, 5, 30), 5
SPIKED_SHARE, SPIKE_SIZES = 0.01, (1, 4)
YEAR = 365.25


@dataclass(frozen=True)
class Network:
    name: str
    features: np.ndarray  # [N, 2]
    readings: np.ndarray  # [N, M], NaN at the gaps
    coordinates: np.ndarray
    seed: int = 0

    @property
    def first_scored(self):
        return int(networks.TRAINING_SHARE * len(self.readings))

    def for_validation(self):
        rows = slice(self.first_scored)
        return replace(self, features=self.features[rows], readings=self.readings[rows], seed=100)

    @property
    def is_established(self):
        """Which stations have over half of the first rows."""
        return np.isnan(self.readings[: self.first_scored]).mean(0) < networks.TARGET_GAPS

    def of_stations(self, kept):
        return replace(self, readings=self.readings[:, kept], coordinates=self.coordinates[kept])


def load(root, validation):
    us, noaa, _, ozone = networks.load(root)
    traffic, air = datasets.LosLoopDataset(root), datasets.BeijingAirQualityDataset(root)
    shown = air.concentration.masked_fill(air.held_out, np.nan)
    sources = [(each.name, each.readings, each.coordinates, YEAR) for each in (us, noaa, ozone)]
    sources += [
        ("Los-loop, mph", traffic.speed.numpy(), traffic.coordinates.numpy(), 288),
        ("Beijing, µg/m³", shown.numpy(), air.coordinates.numpy(), 24),
    ]
    for name, readings, coordinates, period in sources:
        network = Network(name, cycle(len(readings), period), readings, coordinates)
        network = network.for_validation() if validation else network
        yield network.of_stations(network.is_established)


def with_gaps(network, run):
    """The readings that a method sees, and the mask of those that it is scored on."""
    rng, (rows, stations) = np.random.default_rng([network.seed, run]), network.readings.shape
    # Each station's rows are cut into runs, at a phase of its own.
    runs = (np.arange(rows)[:, None] + rng.integers(run, size=stations)) // run
    hidden = np.take_along_axis(rng.random((runs.max() + 1, stations)) < HIDDEN_SHARE, runs, 0)
    hidden[: network.first_scored] = False
    return np.where(hidden, np.nan, network.readings), hidden & ~np.isnan(network.readings)


def sparse(networks):
    """For each pattern: its name, the network, and the mask of the readings that it hides."""
    *_, traffic, air = networks
    rng, hours = np.random.default_rng(air.seed), np.arange(len(air.readings))[:, None]
    stations = len(air.coordinates)
    yield "90 % gaps", traffic, rng.random(traffic.readings.shape) < 0.9
    yield "every third hour", air, np.tile(hours % 3 > 0, stations)
    yield "every third hour, own clocks", air, (hours + rng.integers(3, size=stations)) % 3 > 0
    yield "every 1, 3 or 6 hours", air, hours % rng.choice([1, 3, 6], stations) > 0


def channels(root, validation):
    """A network for each of NOAA's channels, with the stations that have all three."""
    noaa, result = datasets.NOAAWeatherDataset(root), []
    sources = noaa.max_temperature, noaa.min_temperature, noaa.dew_point
    for number, (name, values) in enumerate(
        zip(("Tmax", "Tmin", "dew point"), sources, strict=True)
    ):
        readings = np.where(values.isnan(), np.nan, values)
        network = Network(name, cycle(len(values), YEAR), readings, noaa.coordinates.numpy())
        network = network.for_validation() if validation else network
        result.append(replace(network, seed=network.seed + number))
    kept = np.all([each.is_established for each in result], 0)
    return [each.of_stations(kept) for each in result]


def with_spikes(network):
    """The scored rows' readings, and the mask of the spikes among them."""
    rng, readings = np.random.default_rng(network.seed), network.readings[network.first_scored :]
    steps = np.nanstd(np.diff(network.readings[: network.first_scored], axis=0), 0)
    spiked = (rng.random(readings.shape) < SPIKED_SHARE) & ~np.isnan(readings)
    sizes = rng.uniform(*SPIKE_SIZES, readings.shape) * rng.choice([-1, 1], readings.shape)
    return readings + spiked * sizes * steps, spiked


def with_newcomers(network, choice):
    """The old stations and the new ones, each as a ``networks.Stations``."""
    order = np.random.default_rng(network.seed + choice).permutation(len(network.coordinates))
    new, old = np.split(order, [min(networks.MAX_NEWCOMERS, len(order) // 4)])
    return [
        networks.Stations(
            *np.split(network.readings[:, index], [network.first_scored]),
            network.coordinates[index],
            None,
        )
        for index in (old, new)
    ]


def aqi36(root, validation):
    """The network as a method sees it, the rows to fit on, and the truth where it is scored."""
    air = datasets.BeijingAirQualityDataset(root)
    truth, held_out = air.concentration.numpy(), air.held_out.numpy()
    months = np.array([int(date[5:7]) for date in air.dates])
    scored = np.isin(months, (3, 6, 9, 12))
    shown, training = np.where(held_out, np.nan, truth), ~scored
    if validation:
        shown[scored] = np.nan
        scored = np.isin(months, (2, 5, 8, 11))
        training &= ~scored
    network = Network("AQI-36", cycle(len(shown), 24), shown, air.coordinates.numpy())
    return network, training, np.where(held_out & scored[:, None], truth, np.nan)
