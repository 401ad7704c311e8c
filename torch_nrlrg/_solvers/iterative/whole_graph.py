"""The paper's cost, iterated on the whole graph. Q is the inverse diagonal of F without gaps."""

from collections.abc import Callable

import torch
from torch import Tensor

from torch_nrlrg._equations.known_gaps import KnownGaps
from torch_nrlrg._equations.system import System
from torch_nrlrg._solvers.iterative import local_growth
from torch_nrlrg._solvers.iterative.operator import Operator
from torch_nrlrg._solvers.iterative.refinement import refine
from torch_nrlrg._solvers.iterative.running_gaps import RunningGaps
from torch_nrlrg._solvers.result import Drift, Solved


def inverse_of(system: System) -> Callable[[Tensor], Tensor]:
    whole = WholeGraph(system)
    return lambda rhs: whole.solve(rhs)[0]


def fit(system: System, guess: Tensor | None = None) -> Solved:
    whole = WholeGraph(system)
    # On a dense graph CG takes so few products that one more, for a guess's residual, is a loss.
    coefficients, drift = whole.solve(system.statistics.cross, None if whole.is_dense else guess)
    del whole
    Q = system.inverse_diagonal(torch.from_numpy(system.graph.degree).to(system.device))
    return Solved("cg", coefficients, Q, drift)


def grow(system: System, previous: Solved) -> Solved:
    system.check_determined()
    return local_growth.grow(system, previous) or fit(system, previous.coefficients)


class WholeGraph:
    def __init__(self, system: System) -> None:
        system.check_determined()
        self.system = system
        self.nodes, links = system.graph.reordered(system.device)
        self.is_dense = links.is_dense and not system.statistics.has_gaps
        if self.nodes is not None:
            self.order = torch.from_numpy(self.nodes).to(system.device)
            self.positions = torch.empty_like(self.order)
            self.positions[self.order] = torch.arange(len(self.order), device=system.device)
        if system.directions.ridge.numel():
            channels = system.statistics.slots.shape[1]
            self.operator = Operator(system.equations(self.nodes, links), channels)

    def solve(self, rhs: Tensor, guess: Tensor | None = None) -> tuple[Tensor, Drift | None]:
        directions, tol = self.system.directions, self.system.settings.tol
        if directions.ridge.numel() == 0:
            return torch.zeros_like(rhs), None
        running = self.operator.running_gaps
        # The kept product must cover every direction, and be that of the solution, not an adjoint.
        if guess is None or directions.num_dropped:
            running = None
        if running is not None and (known := self.system.statistics.known_gaps) is not None:
            guess = self._resume(running, known)
        elif guess is not None:
            guess = directions.rotate(guess)
            if len(guess) < len(rhs):
                guess = torch.nn.functional.pad(guess, (0, 0, 0, 0, 0, len(rhs) - len(guess)))
            guess = self._reorder(guess)
        rhs = self._reorder(directions.rotate(rhs))
        # A solve adapts the operator as it goes. Undoing that makes a backward pass repeatable.
        operator = self.operator
        softest, use_single = operator.softest, operator.use_single
        x, drift = refine(operator, rhs, guess, tol, self.nodes)
        operator.softest, operator.use_single = softest, use_single
        drift = Drift(drift.scale, self._restore(drift.leftover))
        if running is not None and running.last is not None:
            parts = (directions.unrotate(self._restore(part)) for part in running.last)
            self.system.statistics.remember(KnownGaps(next(parts), next(parts), running.rounding))
        return directions.unrotate(self._restore(x)), drift

    def _resume(self, running: RunningGaps, known: KnownGaps) -> Tensor:
        """The first guess, whose product with the lists is known."""
        directions, statistics = self.system.directions, self.system.statistics
        is_listed = torch.from_numpy(statistics.missed.counts > 0).to(self.system.device)
        product = directions.rotate(known.product).mul_(
            is_listed.view_as(statistics.slots)[..., None]
        )
        guess = self._reorder(directions.rotate(known.coefficients))
        running.last, running.rounding = (guess.clone(), self._reorder(product)), known.rounding
        return guess

    def _reorder(self, rows: Tensor) -> Tensor:
        return rows if self.nodes is None else rows.index_select(0, self.order)

    def _restore(self, rows: Tensor) -> Tensor:
        return rows if self.nodes is None else rows.index_select(0, self.positions)
