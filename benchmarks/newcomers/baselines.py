"""What a geographer would do: a ridge regression per station, interpolated to the newcomers."""

import itertools

import numpy as np
from scipy.spatial.distance import cdist
from sklearn.linear_model import RidgeCV

PENALTIES = np.logspace(-5, 1, 25)  # times the mean energy of a centred feature
MATERN = (
    lambda x: np.exp(-x),
    lambda x: (1 + x) * np.exp(-x),
    lambda x: (1 + x + x**2 / 3) * np.exp(-x),
)
LENGTHS = (0.25, 0.5, 1, 2, 4, 8, 16, 64)  # times the stations' spacing
NUGGETS = (0.001, 0.03, 0.1, 0.25, 0.5, 0.75, 0.9, 0.97)  # of the semivariance at that spacing


def ridge_path(features, readings, penalties, unseen):
    """[penalties, unseen rows, stations], each station fitted on its own readings."""
    predictions = np.full((len(penalties), len(unseen), readings.shape[1]), np.nan)
    patterns = {}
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


def _penalties(features):
    return PENALTIES * features.var(0).mean() * len(features)


def tuned_ridge(split):
    """The old stations' predictions for the training and the test days, with one penalty."""
    features, readings = split.features, split.old.training
    penalties, errors = _penalties(features), 0
    for held in np.array_split(np.arange(len(features)), 4):
        rest = np.delete(features, held, 0), np.delete(readings, held, 0)
        predictions = ridge_path(*rest, penalties, features[held])
        errors += np.nansum((predictions - readings[held]) ** 2, (1, 2))
    rows = np.concatenate([features, split.test_features])
    best = ridge_path(features, readings, penalties[[errors.argmin()]], rows)[0]
    return np.split(best, [len(features)])


def ridge_per_station(split):
    """Their test predictions, each station with its own penalty by leave-one-out."""
    columns = []
    for readings in split.old.training.T:
        seen, ridge = ~np.isnan(readings), RidgeCV(_penalties(split.features), gcv_mode="svd")
        columns.append(ridge.fit(split.features[seen], readings[seen]).predict(split.test_features))
    return np.stack(columns, 1)


def _chords(first, second):
    def points(stations):
        latitude, longitude = np.radians(stations.coordinates).T
        ring = np.cos(latitude)
        return np.stack([ring * np.cos(longitude), ring * np.sin(longitude), np.sin(latitude)], 1)

    return cdist(points(first), points(second))


def inverse_distance(split):
    """[new, old]: inverse squared distance to the 8 nearest."""
    distances = _chords(split.new, split.old)
    weights = (distances <= np.sort(distances, 1)[:, [7]]) / distances.clip(1e-12) ** 2
    return weights / weights.sum(1, keepdims=True)


def kriging(split, fitted, drift=False):
    """[new, old]: ordinary kriging from all old stations, or with a drift in elevation.

    The kernel best predicts each station's ``fitted`` values when that station is left out.
    """
    among, across = _chords(split.old, split.old), _chords(split.new, split.old)
    size, spacing = len(among), np.median(np.sort(among, 1)[:, 1:5])
    trend, new_trend = (
        np.column_stack([np.ones(len(part.coordinates))] + [part.elevation] * drift)
        for part in (split.old, split.new)
    )
    products, corner = fitted.T @ fitted, np.zeros((1 + drift, 1 + drift))

    def tried(matern, length, nugget):
        def semivariance(distances):
            growth = (1 - matern(distances / spacing / length)) / (1 - matern(1 / length))
            return nugget + (1 - nugget) * growth

        inner = semivariance(among) * (1 - np.eye(size))
        inverse = np.linalg.inv(np.block([[inner, trend], [trend.T, corner]]))[:, :size]
        left_out = inverse[:size] / inverse.diagonal()[:, None]
        weights = np.hstack([semivariance(across), new_trend]) @ inverse
        return (left_out @ products * left_out).sum(), weights

    kernels = itertools.product(MATERN, LENGTHS, NUGGETS)
    return min(itertools.starmap(tried, kernels), key=lambda result: result[0])[1]


def interpolated(split, weights, fitted, predicted, readings):
    """The newcomers' test predictions, each shifted by the mean of what its readings show.

    That is their difference from the old stations' readings of the same days, interpolated alike.
    """
    same_days = np.where(np.isnan(split.old.training), fitted, split.old.training) @ weights.T
    offsets = np.nansum(readings - same_days, 0) / (~np.isnan(readings)).sum(0).clip(1)
    return predicted @ weights.T + offsets
