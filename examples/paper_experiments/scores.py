"""Test errors over repeated draws, and their intervals."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.stats import bootstrap
from torch import Tensor

from paper_experiments.trials import Trial

Method = Callable[[Trial], Callable[[Tensor], Tensor]]


class Estimate(NamedTuple):
    """Decibels, with a 95 % interval."""

    value: float
    low: float
    high: float


@dataclass(frozen=True)
class Scores:
    energy: np.ndarray  # [draws], the sum of the squared test targets
    errors: dict[str, np.ndarray]  # [draws] for each method, the sum of the squared test errors

    @classmethod
    def of(cls, trials: Sequence[Trial], methods: Mapping[str, Method]) -> "Scores":
        return cls(
            np.array([float(trial.test_targets.square().nansum()) for trial in trials]),
            {
                name: np.array([_squared_error(method, trial) for trial in trials])
                for name, method in methods.items()
            },
        )

    def nmse(self, method: str) -> Estimate:
        return _ratio(self.errors[method], self.energy)

    def gain(self, method: str, over: str) -> Estimate:
        """Positive where ``method`` is the better."""
        return _ratio(self.errors[over], self.errors[method])


Curve = dict[int, Scores]  # by the number of samples or of nodes


def _squared_error(method: Method, trial: Trial) -> float:
    errors = method(trial)(trial.test_features) - trial.test_targets
    return float(errors[~trial.test_targets.isnan()].square().sum())


def _ratio(top: np.ndarray, bottom: np.ndarray) -> Estimate:
    """Draws are resampled in pairs, because all methods saw the same ones."""

    def decibels(top: np.ndarray, bottom: np.ndarray, axis: int = -1) -> np.ndarray:
        return 10 * np.log10(top.sum(axis) / bottom.sum(axis))

    resampled = bootstrap((top, bottom), decibels, paired=True, method="percentile", rng=0)
    return Estimate(float(decibels(top, bottom)), *map(float, resampled.confidence_interval))
