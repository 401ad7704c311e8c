"""The candidate penalties, and their scores."""

import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torch_nrlrg._equations.settings import Settings
from torch_nrlrg._equations.system import System
from torch_nrlrg._input.arrays import ArrayLike, as_tensor
from torch_nrlrg.errors import NRLRGWarning

Point = tuple[int, int, int]  # positions in alphas, betas and bias_betas


@dataclass(frozen=True, eq=False)
class Tuning:
    """What ``NRLRGHead.tune`` compared. Scores are NaN where a setting was not tried.

    Attributes:
        alphas: [A].
        betas: [B].
        bias_betas: [D]; ``None`` without a bias, and then D = 1.
        scores: [A, B, D], the held-out mean squared error.
        newcomer_scores: [A, B, D], that of nodes with few readings, among the nearly tied.
        method: ``"leave-one-out"`` or ``"folds"``.
    """

    alphas: Tensor
    betas: Tensor
    bias_betas: Tensor | None
    scores: Tensor
    newcomer_scores: Tensor
    method: str


@dataclass(frozen=True)
class Grid:
    alphas: Tensor
    betas: Tensor
    bias_betas: Tensor | None

    @classmethod
    def of(
        cls,
        system: System,
        alphas: ArrayLike | None,
        betas: ArrayLike | None,
        bias_betas: ArrayLike | None,
    ) -> "Grid":
        """α acts relative to G's eigenvalues, and β relative to one over the nodes' degrees."""
        if bias_betas is not None and not system.settings.bias:
            raise ValueError("bias_betas needs a head with bias=True, got bias=False")
        energies = system.statistics.gram.diagonal()
        eigenvalue = float(energies.mean()) or 1.0
        if alphas is None:
            _warn_of_units(energies)
        degree = float(system.graph.degree.mean())

        def smoothing(name: str, given: ArrayLike | None, lowest: int, steps: int) -> Tensor:
            if degree == 0:  # the data says nothing of β, so keep it for the edges to come
                present = system.settings.beta if name == "betas" else system.settings.level_beta
                return _axis(name, given, torch.tensor([present], dtype=torch.float64))
            return _axis(name, given, _decades(lowest, 2, steps) / degree)

        return cls(
            _axis("alphas", alphas, eigenvalue * _decades(-6, 3, 2)),
            smoothing("betas", betas, -3, 3),
            smoothing("bias_betas", bias_betas, -4, 2) if system.settings.bias else None,
        )

    @property
    def shape(self) -> Point:
        levels = 1 if self.bias_betas is None else len(self.bias_betas)
        return len(self.alphas), len(self.betas), levels

    def unscored(self) -> Tensor:
        return torch.full(self.shape, torch.nan, dtype=torch.float64)

    def settings_at(self, point: Point, settings: Settings) -> Settings:
        a, b, d = point
        level = None if self.bias_betas is None else float(self.bias_betas[d])
        return replace(
            settings, alpha=float(self.alphas[a]), beta=float(self.betas[b]), bias_beta=level
        )


def _warn_of_units(energies: Tensor) -> None:
    others = energies[energies > 0].sort().values[:-1]
    if len(others) and energies.max() > 1e6 * others.quantile(0.75):
        warnings.warn(
            f"Feature {int(energies.argmax())} is over 1,000 times the size of most others, so no "
            "one alpha suits them all. Standardise the features.",
            NRLRGWarning,
            stacklevel=2,
        )


def _decades(lowest: int, highest: int, per_decade: int) -> Tensor:
    return torch.logspace(lowest, highest, (highest - lowest) * per_decade + 1, dtype=torch.float64)


def _axis(name: str, given: ArrayLike | None, default: Tensor) -> Tensor:
    if given is None:
        return default
    values = torch.atleast_1d(as_tensor(name, given).detach().to("cpu", torch.float64, copy=True))
    if values.dim() != 1 or len(values) == 0 or not (values.isfinite() & (values >= 0)).all():
        raise ValueError(f"{name} must be one or more finite numbers >= 0, got {given!r}")
    return values


def best(scores: Tensor) -> Point:
    a, b, d = torch.unravel_index(scores.nan_to_num(torch.inf, torch.inf).argmin(), scores.shape)
    return int(a), int(b), int(d)


def line_through(point: Point, axis: int, shape: Point) -> list[Point]:
    a, b, d = point
    return [((i, b, d), (a, i, d), (a, b, i))[axis] for i in range(shape[axis])]


def fill(scores: Tensor, points: Iterable[Point], score: Callable[[Point], float]) -> None:
    for point in points:
        if scores[point].isnan():
            scores[point] = score(point)
