"""One system, solved for one candidate after another."""

import warnings
from collections import deque
from dataclasses import replace

import numpy as np
from torch import Tensor

from torch_nrlrg import _solvers
from torch_nrlrg._equations.settings import Settings
from torch_nrlrg._equations.system import Directions, System
from torch_nrlrg._equations.terms import Coupling, Equations
from torch_nrlrg._solvers import iterative
from torch_nrlrg.errors import ConvergenceError, NRLRGWarning

_REMEMBERED_ENTRIES = 2**22  # of earlier solutions, to start from the nearest
_MOST_REMEMBERED = 32
_TINY = 1e-300  # stands in for a penalty of zero, which has no logarithm
# Blocks are rotated once for all candidates, so they beat lists of gaps from this share of R on.
_LONGEST_LIST = 0.5


class Path:
    """What no penalty changes is made once: the directions that G resolves, and the blocks."""

    def __init__(self, system: System) -> None:
        statistics = system.statistics
        statistics = statistics.settled(_LONGEST_LIST * statistics.cross.shape[-1])
        self.system = replace(system, statistics=statistics)
        unpenalised = replace(self.system, settings=replace(system.settings, alpha=0))
        self.directions, self._blocks = unpenalised.directions, unpenalised.blocks()
        self._rhs = self.directions.rotate(statistics.cross)
        remembered = min(_MOST_REMEMBERED, 1 + _REMEMBERED_ENTRIES // max(self._rhs.numel(), 1))
        self._solutions: deque[tuple[np.ndarray, Tensor]] = deque(maxlen=remembered)
        self._fitted_energy = float((self._rhs * self.directions.values.rsqrt()).square().sum())

    def directions_at(self, settings: Settings) -> Directions:
        return self.directions.with_penalties(settings)

    def solve(self, settings: Settings, allowance: float) -> Tensor | None:
        """[M, C, r] in the directions; ``None`` if that is undetermined or out of reach.

        ``allowance`` is the mean squared error that an iteration may leave in the predictions.
        At 0 the solve is exact.
        """
        system = replace(self.system, settings=settings)
        try:
            with warnings.catch_warnings(action="ignore", category=NRLRGWarning):
                solver = _solvers.choose(system)
                if solver is not iterative or not self._fitted_energy:
                    return self.directions.rotate(
                        solver.inverse_of(system)(system.statistics.cross)
                    )
                return self._iterate(system, allowance)
        except (ConvergenceError, ValueError):
            return None

    def _iterate(self, system: System, allowance: float) -> Tensor:
        settings, directions = system.settings, self.directions_at(system.settings)
        if settings.alpha == 0:
            system.check_determined()
        coupling = Coupling.laplacian(system.graph, directions.coupling[None])
        equations = Equations(self._blocks, directions.penalty, (coupling,))
        place = np.log(np.array([settings.alpha, settings.beta, settings.level_beta]) + _TINY)
        nearest = min(self._solutions, key=lambda s: np.abs(s[0] - place).sum(), default=None)
        guess = None if nearest is None else nearest[1]
        if allowance:
            energy = allowance * float(system.statistics.observed.sum())
            accuracy = (energy / self._fitted_energy) ** 0.5
            solution = iterative.estimate(equations, self._rhs, accuracy, guess)
        else:
            solution = iterative.solve(equations, self._rhs, settings.tol, guess)
        self._solutions.append((place, solution))
        return solution
