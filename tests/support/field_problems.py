"""Made-up networks whose errors are correlated in space and time, and Gaussian references."""

from dataclasses import dataclass

import numpy as np
import torch
from scipy.spatial.distance import cdist

from torch_nrlrg import Interpolator, NRLRGHead
from torch_nrlrg.graph import knn_graph, kriging_graph

COSTS = ("paper", "kriging", "per_node")
MEMORY = 0.7


@dataclass
class Network:
    places: np.ndarray
    features: np.ndarray
    means: np.ndarray
    truth: np.ndarray
    readings: np.ndarray
    covariance: np.ndarray  # of one row's errors

    def head(self, cost="kriging"):
        if cost == "kriging":
            graph = kriging_graph(self.places, metric="euclidean")
        else:
            graph = knn_graph(self.places, k=3, metric="euclidean")
        head = NRLRGHead(2, graph, beta=0.1, bias=True, per_node=cost == "per_node")
        return head.fit(self.inputs(cost), self.readings)

    def inputs(self, cost):
        shape = len(self.features), len(self.places), 2
        return (
            np.broadcast_to(self.features[:, None], shape) if cost == "per_node" else self.features
        )

    def field(self, cost="kriging", bounds=None):
        return Interpolator(self.head(cost), bounds).fit(self.inputs(cost), self.readings)


def network(stations=8, rows=60, gaps=0.2, seed=0, memory=MEMORY):
    rng = np.random.default_rng(seed)
    places, features = rng.random((stations, 2)), rng.normal(size=(rows, 2))
    covariance = np.exp(-cdist(places, places)) + 0.05 * np.eye(stations)
    errors = rng.multivariate_normal(np.zeros(stations), covariance, rows, method="cholesky")
    for row in range(1, rows):
        errors[row] = memory * errors[row - 1] + np.sqrt(1 - memory**2) * errors[row]
    means = 10 + places[:, 0] + features @ places.T
    readings = np.where(rng.random(errors.shape) < gaps, np.nan, means + errors)
    return Network(places, features, means, means + errors, readings, covariance)


def conditional(covariance, values):
    """The mean [N, M] and covariance [N·M, N·M] of zero-mean values, given those not NaN."""
    seen = np.isfinite(values.ravel())
    gain = np.linalg.solve(covariance[np.ix_(seen, seen)], covariance[seen]).T
    return (gain @ values.ravel()[seen]).reshape(values.shape), covariance - gain @ covariance[seen]


def true_conditional(network, rows):
    """The best possible fill of these rows and its standard deviation, from the true model."""
    residuals = (network.readings - network.means)[rows]
    steps = np.arange(len(residuals))
    covariance = np.kron(MEMORY ** abs(steps - steps[:, None]), network.covariance)
    mean, posterior = conditional(covariance, residuals)
    return network.means[rows] + mean, np.sqrt(posterior.diagonal().clip(0)).reshape(mean.shape)


def saved_chain(field, residuals):
    """The saved model of one channel: its whitening of N rows, and the residuals in its units.

    The last two results are the levels that the readings have led to, and their variances.
    """
    saved = {
        key: value[0].numpy()
        for key, value in field.state_dict().items()
        if value.dim() and len(value) and "." not in key
    }
    (rows, size), orders = residuals.shape, len(saved["members"])
    whitening = np.zeros((rows, orders, size, rows, size))
    for row, order, station in np.ndindex(rows, orders, size):
        weights = saved["later" if row else "first"][order, station].reshape(1 + (row > 0), -1)
        for lag, values in enumerate(weights):
            target = whitening[row, order, station, row - lag]
            np.add.at(target, saved["members"][order, station], values / np.sqrt(orders))
    fill = field._models[0].fill(torch.from_numpy(residuals))
    levels, variances = fill.levels.numpy(), fill.level_variance.numpy()
    standardised = residuals / saved["scale"] - levels
    return whitening.reshape(-1, rows * size), standardised, levels, variances


def saved_conditional(field, residuals):
    """Under that model: the residuals' mean, and the rest in its own units.

    Those are their covariance, and each row's volatility [N, 1].
    """
    (whitening, standardised, levels, _), rows = saved_chain(field, residuals), len(residuals)
    mean, posterior = conditional(np.linalg.inv(whitening.T @ whitening), standardised)
    squares = np.square(whitening @ mean.ravel()).reshape(rows, -1).sum(1)
    near = abs(np.arange(rows) - np.arange(rows)[:, None]) <= 3
    volatility = (near @ squares + 30) / (near @ np.isfinite(residuals).sum(1) + 30)
    return (mean + levels) * field.state_dict()["scale"].numpy(), posterior, volatility[:, None]


def rms(errors):
    return np.sqrt(np.mean(np.square(np.asarray(errors))))
