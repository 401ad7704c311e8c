"""The rivals, on a split. The demo has them too, so their arithmetic is in the package."""

import numpy as np
from sklearn.linear_model import RidgeCV

from torch_nrlrg.demo import _baselines


def tuned_ridge(split):
    """The old stations' predictions for the training and the test days, with one penalty."""
    folds = np.array_split(np.arange(len(split.features)), 4)
    return _baselines.tuned_ridge(split.features, split.old.training, split.test_features, folds)


def ridge_per_station(split):
    """Their test predictions, each station with its own penalty by leave-one-out."""
    columns, penalties = [], _baselines.ridge_penalties(split.features)
    for readings in split.old.training.T:
        seen, ridge = ~np.isnan(readings), RidgeCV(penalties, gcv_mode="svd")
        columns.append(ridge.fit(split.features[seen], readings[seen]).predict(split.test_features))
    return np.stack(columns, 1)


def inverse_distance(split):
    return _baselines.inverse_distance(split.old.coordinates, split.new.coordinates)


def kriging(split, fitted, drift=False):
    heights = (split.old.elevation, split.new.elevation) if drift else None
    return _baselines.kriging(split.old.coordinates, split.new.coordinates, fitted, heights)[0]


def interpolated(split, weights, fitted, predicted, readings):
    return _baselines.interpolated(weights, split.old.training, fitted, predicted, readings)
