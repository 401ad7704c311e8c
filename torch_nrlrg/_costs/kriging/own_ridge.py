"""Each series' ridge regression on its own readings, with the penalty α·n / N."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torch_nrlrg._equations.statistics import SHARED
from torch_nrlrg._equations.system import System

_MATRIX_ENTRIES = 2**22  # of the Gram matrices that are held at a time


@dataclass(frozen=True)
class OwnRidge:
    """Of some series with readings. Vectors are [J, r], in the system's directions."""

    series: np.ndarray
    cross: Tensor
    share: Tensor  # [J, 1]
    values: Tensor  # [r], the diagonal Gram matrix of a complete series
    is_weight: Tensor  # [r], 0 at the level
    gappy: Tensor  # positions among the series
    grams: Tensor  # theirs, over their shares

    @classmethod
    def of(cls, system: System, series: np.ndarray) -> "OwnRidge":
        statistics, directions = system.statistics, system.directions
        at, vectors = torch.from_numpy(series), directions.vectors
        own = (statistics.slots.flatten()[at] != SHARED).cpu().numpy()
        gappy = np.flatnonzero(own | (statistics.missed.of_series(series).counts > 0))
        share = statistics.observed.flatten()[at, None] / statistics.weight
        grams = vectors.T @ statistics.series_grams(series[gappy]) @ vectors / share[gappy, None]
        cross = statistics.cross.flatten(0, 1)[at] @ vectors
        is_weight = (directions.penalty > 0).double()
        positions = torch.from_numpy(gappy).to(system.device)
        return cls(series, cross, share, directions.values, is_weight, positions, grams)

    @classmethod
    def in_parts(cls, system: System, series: np.ndarray) -> Iterator["OwnRidge"]:
        step = most_series(len(system.directions.vectors))
        return (cls.of(system, series[i : i + step]) for i in range(0, len(series), step))

    def solve(self, rhs: Tensor, alpha: float) -> Tensor:
        """Differentiable in ``rhs``."""
        penalty, rhs = alpha * self.is_weight, rhs / self.share
        result = rhs / (self.values + penalty)
        if len(self.gappy) == 0:
            return result
        matrices, columns = self.grams + penalty.diag(), rhs[self.gappy, :, None]
        factors, failed = torch.linalg.cholesky_ex(matrices)
        if failed.any():  # α is lost in the rounding of a singular Gram matrix
            solved = torch.linalg.pinv(matrices, hermitian=True) @ columns
        else:
            solved = torch.cholesky_solve(columns, factors)
        return result.index_put((self.gappy,), solved[..., 0])


def most_series(size: int) -> int:
    """How many series with design rows of this size one ``OwnRidge`` should hold."""
    return max(1, _MATRIX_ENTRIES // max(size, 1) ** 2)
