"""The candidate penalties of ``tune``, and the table of scores that it leaves."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_nrlrg._input.arrays import ArrayLike, as_tensor
from torch_nrlrg._samples.basis import Gram
from torch_nrlrg._settings import Settings
from torch_nrlrg._torch.devices import HOST, widened
from torch_nrlrg._tuning.grid_search import Axis, Choices, LogRange
from torch_nrlrg.errors import warn

Candidates = Mapping[str, ArrayLike | None]  # by the names of the arguments of tune

_DECADES_BELOW_A_FEATURE = 3  # a smaller α no longer shrinks the weight of the smallest one
_UNEVEN_UNITS = 1e6  # a ratio of energies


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


@dataclass(frozen=True, eq=False)
class PooledTuning(Tuning):
    """A ``Tuning`` whose scores have a fourth axis, for the ``poolings`` [P]."""

    poolings: Tensor


def axes_for(gram: Gram, degree: float, settings: Settings, given: Candidates) -> list[Axis]:
    """For α, β and bias_beta. α acts relative to G's diagonal, and β to one over the degrees."""
    if given["bias_betas"] is not None and not settings.bias:
        raise ValueError("bias_betas needs a head with bias=True, got bias=False")
    energies = gram.matrix.diagonal(dim1=1, dim2=2).mean(0)
    if given["alphas"] is None:
        _warn_of_units(energies)
    unit = float(energies.mean()) or 1.0
    smallest = float(energies.masked_fill(energies == 0, unit).min())
    lowest = min(-6, math.floor(math.log10(smallest / unit)) - _DECADES_BELOW_A_FEATURE)
    # Without edges the data says nothing of β, so it is kept for the edges to come.
    has_levels = degree and settings.bias
    defaults: dict[str, Axis] = {
        "alphas": LogRange(unit, lowest, 3, per_decade=2, start=lowest + 4),
        "betas": LogRange(1 / degree, -3, 2, start=-1) if degree else Choices([settings.beta]),
        "bias_betas": (
            LogRange(1 / degree, -4, 2, per_decade=2, start=-2)
            if has_levels
            else Choices([settings.level_beta])
        ),
    }
    return [axis_for(name, given[name], default) for name, default in defaults.items()]


def axis_for(name: str, given: ArrayLike | None, default: Axis) -> Axis:
    if given is None:
        return default
    values = torch.atleast_1d(widened(as_tensor(name, given).detach(), HOST))
    if values.dim() != 1 or len(values) == 0 or not (values.isfinite() & (values >= 0)).all():
        raise ValueError(f"{name} must be one or more finite numbers >= 0, got {given!r}")
    return Choices(values.tolist())


def _warn_of_units(energies: Tensor) -> None:
    others = energies[energies > 0].sort().values[:-1]
    if len(others) and energies.max() > _UNEVEN_UNITS * others.quantile(0.75):
        warn(
            f"Feature {int(energies.argmax())} is over 1,000 times the size of most others, so no "
            "one alpha suits them all. Standardise the features."
        )
