"""The solvers behind one protocol, and the choice among them."""

from collections.abc import Callable
from typing import Protocol

import numpy as np
from torch import Tensor

from torch_nrlrg._equations.settings import Settings
from torch_nrlrg._equations.system import System
from torch_nrlrg._solvers import auto, iterative, recursive, spectral
from torch_nrlrg._solvers.iterative import elimination
from torch_nrlrg._solvers.result import Solved


class Solver(Protocol):
    def inverse_of(self, system: System) -> Callable[[Tensor], Tensor]:
        """F⁻¹ as a function of [M, C, R], within the system's directions."""

    def fit(self, system: System, guess: Tensor | None = None) -> Solved:
        """The solution from the statistics. A solver may start from the coefficients ``guess``."""

    def grow(self, system: System, previous: Solved) -> Solved:
        """The solution, given that of the same system without its last nodes."""


_SOLVERS: dict[str, Solver] = {"recursive": recursive, "spectral": spectral, "cg": iterative}


def check_size(settings: Settings, num_nodes: int, in_features: int) -> None:
    if settings.solver == "recursive":
        alternative = "Use solver='auto', 'spectral' or 'cg', which give the same W."
        recursive.check_size(
            "solver='recursive'", num_nodes, in_features + settings.bias, alternative
        )


def check_gaps(settings: Settings, has_gaps: bool) -> None:
    if has_gaps and settings.solver not in ("auto", "cg"):
        raise ValueError(
            f"solver={settings.solver!r} needs every reading, got gaps (NaN targets, or a node "
            "without targets). Use solver='auto' or 'cg', which take gaps exactly."
        )


def choose(system: System) -> Solver:
    check_gaps(system.settings, system.statistics.has_gaps)
    name = system.settings.solver
    if name == "auto":
        name = auto.cheaper(system)
    if name == "spectral" and spectral.is_blurred(system) and _can_eliminate(system):
        name = "cg"
    return _SOLVERS[name]


def _can_eliminate(system: System) -> bool:
    """The iterative solver then solves directly, which unequal edges do not harm."""
    size, width = np.array(system.graph.num_nodes), len(system.directions.ridge)
    return bool(elimination.is_affordable(size, width, np.array(True)))
