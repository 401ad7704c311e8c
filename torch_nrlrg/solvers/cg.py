"""Iterative solves with sparse products only. Q, the inverse diagonal of F, preconditions them."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torch_nrlrg.errors import ConvergenceError
from torch_nrlrg.solvers import iterations, local
from torch_nrlrg.solvers.operator import Operator
from torch_nrlrg.solvers.system import Drift, Solved, System

_MAX_ROUNDS = 12
_ERROR_PER_TOLERANCE = 10  # on complete data, W's relative error is at most this many tol


def inverse_of(system: System) -> Callable[[Tensor], Tensor]:
    whole = _WholeGraph(system)
    return lambda rhs: whole.solve(rhs).coefficients


def fit(system: System) -> Solved:
    return _WholeGraph(system).solve(system.statistics.cross)


def grow(system: System, previous: Solved) -> Solved:
    system.check_determined()
    if (solved := local.grow(system, previous)) is not None:
        return solved
    return _WholeGraph(system).solve(system.statistics.cross, previous.coefficients)


class _WholeGraph:
    def __init__(self, system: System) -> None:
        system.check_determined()
        self.system = system
        self.Q = system.inverse_diagonal(torch.from_numpy(system.graph.degree).to(system.device))
        order, adjacency = system.graph.reordered(system.device)
        self.order = None if order is None else torch.from_numpy(order).to(system.device)
        if system.directions.ridge.numel():
            self.operator = Operator(system, self._reorder(self.Q), adjacency, order)

    def solve(self, rhs: Tensor, guess: Tensor | None = None) -> Solved:
        directions = self.system.directions
        if directions.ridge.numel() == 0:
            return Solved("cg", torch.zeros_like(rhs), self.Q)
        if guess is not None:
            padding = (0, 0, 0, 0, 0, len(rhs) - len(guess))
            guess = self._reorder(torch.nn.functional.pad(directions.rotate(guess), padding))
        x, drift = _refine(
            self.operator, self._reorder(directions.rotate(rhs)), guess, self.system.settings.tol
        )
        drift = Drift(drift.scale, self._restore(drift.leftover))
        return Solved("cg", directions.unrotate(self._restore(x)), self.Q, drift)

    def _reorder(self, rows: Tensor) -> Tensor:
        return rows if self.order is None else rows.index_select(0, self.order)

    def _restore(self, rows: Tensor) -> Tensor:
        if self.order is None:
            return rows
        return torch.empty_like(rows).index_copy_(0, self.order, rows)


def _refine(operator: Operator, rhs: Tensor, x: Tensor | None, tol: float) -> tuple[Tensor, Drift]:
    """Correct x until its true float64 residual is within half of ``tol``.

    The other half is left for local updates to use up.
    """
    ridge_norms = _norms(rhs) / operator.ridge
    residual = rhs if x is None else operator.residual(rhs, x)
    error = math.inf
    for _ in range(_MAX_ROUNDS):
        scale = _scale(operator, ridge_norms, operator.precondition(rhs) if x is None else x)
        leftover = operator.measure(residual, scale)
        error, last = float(leftover.norm()), error
        # With gaps the measure magnifies rounding too, and can stall on a converged residual.
        stalled = not error < 0.7 * last
        if stalled:
            leftover = operator.measure_as_complete(residual, scale)
            error = float(leftover.norm())
        if error <= tol / 2 or (stalled and error <= tol):
            return torch.zeros_like(rhs) if x is None else x, Drift(scale, leftover)
        if stalled:
            break
        correction = iterations.reduce(operator, residual, scale, max(0.4 * tol / error, 1e-16))
        if x is None:
            x, error = correction, math.inf  # the first scale was only an estimate
        else:
            x += correction
        del correction
        residual = operator.residual(rhs, x)
    raise ConvergenceError(
        f"solver 'cg' did not converge: the relative residual is {error:.1e}, and tol={tol:g}. "
        "Either tol is below what float64 reaches here, or beta times the edge weights is very "
        "large. Raise tol, lower beta, or for complete data use solver='spectral'."
    )


def _norms(x: Tensor) -> Tensor:
    # Long forgetting can leave values whose squares underflow.
    norms = x.square().sum(0).sqrt()
    if (norms < 1e-140).any():
        unit = x.abs().amax(0).clamp_min(1e-300)
        norms = (x / unit).square().sum(0).sqrt() * unit
    return norms


def _scale(operator: Operator, ridge_norms: Tensor, x: Tensor) -> Tensor:
    """[C, r]: each direction is judged by its own size, so that small ones are solved too."""
    scale = torch.minimum(ridge_norms, _ERROR_PER_TOLERANCE * _norms(x))
    # A direction that is all rounding error cannot be solved relative to itself.
    root = operator.ridge.sqrt()
    floor = 1e-5 * (scale * root).amax(-1, keepdim=True) / root
    scale = torch.maximum(scale, floor) * math.sqrt(scale.numel())
    return torch.maximum(scale, 1e-300 / operator.ridge.clamp_max(1))
