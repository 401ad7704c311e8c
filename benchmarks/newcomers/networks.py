"""The networks, and how their stations and days are split."""

from dataclasses import dataclass

import numpy as np

from torch_nrlrg import datasets

COUNTS = (0, 2, 5, 30)  # of a newcomer's readings
TRAINING_SHARE = 0.7
MAX_INPUTS, MAX_NEWCOMERS = 30, 20
# In the training days, a station may miss this much to be an input, and this much to be a target.
INPUT_GAPS, TARGET_GAPS = 0.02, 0.5


@dataclass(frozen=True)
class Network:
    name: str
    readings: np.ndarray  # [time, stations], NaN at the gaps
    coordinates: np.ndarray  # latitude and longitude
    elevation: np.ndarray | None = None


def load(root, others=False):
    """The four networks of the headline; with ``others``, three that come with their files."""

    def network(name, source, readings, elevation=None):
        values = readings.double().numpy()
        values = np.where(np.isnan(values), np.nan, values)  # NumPy warns of R's kind of NaN
        return Network(name, values, source.coordinates.numpy(), elevation)

    noaa = datasets.NOAAWeatherDataset(root)
    if others:
        sweden, traffic = datasets.SwedishTemperatureDataset(root), datasets.LosLoopDataset(root)
        return [
            network("NOAA Tmin, °F", noaa, noaa.min_temperature),
            network("Sweden, °C", sweden, sweden.temperature),
            network("Los-loop, mph", traffic, traffic.speed),
        ]
    weather, ozone = datasets.load_us_weather(), datasets.OzoneDataset(root)
    return [
        network("US 2025, °C", weather, weather.temperature, weather.elevation.double().numpy()),
        network("NOAA Tmax, °F", noaa, noaa.max_temperature),
        network("NOAA dew point, °F", noaa, noaa.dew_point),
        network("Ozone, ppb", ozone, ozone.concentration),
    ]


@dataclass(frozen=True)
class Stations:
    training: np.ndarray  # [N, stations]
    test: np.ndarray
    coordinates: np.ndarray
    elevation: np.ndarray | None

    def last(self, count):
        """The training readings, with all but each station's last ``count`` as gaps."""
        later = np.cumsum(~np.isnan(self.training[::-1]), 0)[::-1]
        return np.where(later <= count, self.training, np.nan)


@dataclass(frozen=True)
class Split:
    """One choice of input, old and new stations. The inputs' readings are the features."""

    features: np.ndarray  # [N, K]
    test_features: np.ndarray
    input_coordinates: np.ndarray
    old: Stations
    new: Stations

    @classmethod
    def of(cls, network, choice, validation=False):
        """``validation`` splits the training days again, and draws other stations."""
        readings = network.readings
        days = int(TRAINING_SHARE * len(readings))
        if validation:
            readings, days, choice = readings[:days], int(0.75 * days), choice + 100
        gaps = np.isnan(readings[:days]).mean(0)
        stations = np.random.default_rng(choice).permutation(np.flatnonzero(gaps < TARGET_GAPS))
        inputs = stations[gaps[stations] <= INPUT_GAPS][: min(MAX_INPUTS, len(stations) // 4)]
        targets = stations[~np.isin(stations, inputs)]
        new, old = np.split(targets, [min(MAX_NEWCOMERS, len(targets) // 4)])
        features = _filled(readings[:, inputs], days)

        def part(index):
            elevation = None if network.elevation is None else network.elevation[index]
            training, test = readings[:days, index], readings[days:, index]
            return Stations(training, test, network.coordinates[index], elevation)

        return cls(
            features[:days], features[days:], network.coordinates[inputs], part(old), part(new)
        )


def _filled(inputs, days):
    """A gap gets its station's training mean, plus the day's mean departure at the others."""
    means, seen = np.nanmean(inputs[:days], 0), ~np.isnan(inputs)
    departures = np.nansum(inputs - means, 1) / seen.sum(1).clip(1)
    return np.where(seen, inputs, means + departures[:, None])
