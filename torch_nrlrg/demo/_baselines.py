"""What a geographer would do: a ridge regression per station, interpolated to the newcomers.

The newcomer benchmark uses these too. Places are latitudes and longitudes, and gaps are NaN.
"""

import itertools
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

_PENALTIES = np.logspace(-5, 1, 25)  # times the mean energy of a centred feature
_MATERN: tuple[Callable[[np.ndarray], np.ndarray], ...] = (
    lambda x: np.exp(-x),
    lambda x: (1 + x) * np.exp(-x),
    lambda x: (1 + x + x**2 / 3) * np.exp(-x),
)
_LENGTHS = (0.25, 0.5, 1, 2, 4, 8, 16, 64)  # times the stations' spacing
_NUGGETS = (0.001, 0.03, 0.1, 0.25, 0.5, 0.75, 0.9, 0.97)  # of the semivariance at that spacing
_NEAREST = 8  # for inverse distance


def ridge_penalties(features: np.ndarray) -> np.ndarray:
    return _PENALTIES * features.var(0).mean() * len(features)


def ridge_path(
    features: np.ndarray, readings: np.ndarray, penalties: np.ndarray, unseen: np.ndarray
) -> np.ndarray:
    """[penalties, unseen rows, stations], each station fitted on its own readings."""
    predictions = np.full((len(penalties), len(unseen), readings.shape[1]), np.nan)
    patterns: dict[bytes, tuple[np.ndarray, list[int]]] = {}
    for station, seen in enumerate(~np.isnan(readings.T)):
        patterns.setdefault(seen.tobytes(), (seen, []))[1].append(station)
    for seen, stations in patterns.values():
        if seen.any():
            centre, targets = features[seen].mean(0), readings[seen][:, stations]
            rows = features[seen] - centre
            values, vectors = np.linalg.eigh(rows.T @ rows)
            cross = vectors.T @ (rows.T @ targets)
            weights = cross / (values + seen.mean() * penalties[:, None])[..., None]
            predictions[..., stations] = (unseen - centre) @ vectors @ weights + targets.mean(0)
    return predictions


def tuned_ridge(
    features: np.ndarray, readings: np.ndarray, unseen: np.ndarray, folds: Iterable[np.ndarray]
) -> list[np.ndarray]:
    """The predictions for both sets of rows, at the penalty that best predicts the folds' rows."""
    penalties = ridge_penalties(features)
    errors = np.zeros_like(penalties)
    for held in folds:
        rest = np.delete(features, held, 0), np.delete(readings, held, 0)
        predictions = ridge_path(*rest, penalties, features[held])
        errors += np.nansum((predictions - readings[held]) ** 2, (1, 2))
    rows = np.concatenate([features, unseen])
    best = ridge_path(features, readings, penalties[[errors.argmin()]], rows)[0]
    return np.split(best, [len(features)])


def chords(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    def points(places: np.ndarray) -> np.ndarray:
        latitude, longitude = np.radians(places).T
        ring = np.cos(latitude)
        return np.stack([ring * np.cos(longitude), ring * np.sin(longitude), np.sin(latitude)], 1)

    return cdist(points(first), points(second))


def inverse_distance(old: np.ndarray, new: np.ndarray) -> np.ndarray:
    """[new, old]: weights by the inverse squared distance to the nearest old places."""
    distances = chords(new, old)
    weights = (distances <= np.sort(distances, 1)[:, [_NEAREST - 1]]) / distances.clip(1e-12) ** 2
    return weights / weights.sum(1, keepdims=True)


@dataclass(frozen=True)
class Variogram:
    matern: Callable[[np.ndarray], np.ndarray]
    length: float
    nugget: float
    spacing: float  # the chord at which it is 1

    def __call__(self, distances: np.ndarray) -> np.ndarray:
        growth = 1 - self.matern(distances / self.spacing / self.length)
        unit = 1 - self.matern(np.array(1 / self.length))
        return self.nugget + (1 - self.nugget) * growth / unit


def kriging(
    old: np.ndarray,
    new: np.ndarray,
    fitted: np.ndarray,
    heights: tuple[np.ndarray, np.ndarray] | None = None,
) -> tuple[np.ndarray, Variogram]:
    """[new, old]: ordinary kriging from all old places, or with a drift in their ``heights``.

    The variogram best predicts each station's ``fitted`` values when that station is left out.
    """
    among, size, products = chords(old, old), len(old), fitted.T @ fitted
    spacing = float(np.median(np.sort(among, 1)[:, 1:5]))
    trend, new_trend = np.ones((size, 1)), np.ones((len(new), 1))
    if heights is not None:
        trend, new_trend = np.c_[trend, heights[0]], np.c_[new_trend, heights[1]]

    def inverse(variogram: Variogram) -> np.ndarray:
        inner, corner = variogram(among) * (1 - np.eye(size)), np.zeros((trend.shape[1],) * 2)
        return np.linalg.inv(np.block([[inner, trend], [trend.T, corner]]))[:, :size]

    def error(variogram: Variogram) -> float:
        left_out = inverse(variogram)[:size]
        left_out = left_out / left_out.diagonal()[:, None]
        return (left_out @ products * left_out).sum()

    shapes = itertools.product(_MATERN, _LENGTHS, _NUGGETS, [spacing])
    best = min(itertools.starmap(Variogram, shapes), key=error)
    return np.hstack([best(chords(new, old)), new_trend]) @ inverse(best), best


def interpolated(
    weights: np.ndarray, old: np.ndarray, fitted: np.ndarray, predicted: np.ndarray, new: np.ndarray
) -> np.ndarray:
    """``predicted`` at the newcomers, each shifted by the mean of what its readings show.

    That is their difference from the ``old`` readings of the same days, interpolated alike.
    """
    same_days = np.where(np.isnan(old), fitted, old) @ weights.T
    offsets = np.nansum(new - same_days, 0) / (~np.isnan(new)).sum(0).clip(1)
    return predicted @ weights.T + offsets
