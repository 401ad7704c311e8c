"""Iterative solves with sparse products only. Q, the inverse diagonal of F, preconditions them."""

import math
import warnings
from collections.abc import Callable

import torch
from torch import Tensor

from torch_nrlrg._equations.system import System
from torch_nrlrg._solvers.iterative import iterations, local_growth
from torch_nrlrg._solvers.iterative.operator import Operator
from torch_nrlrg._solvers.result import Drift, Solved
from torch_nrlrg.errors import ConvergenceError, NRLRGWarning

_MAX_ROUNDS = 12
_WARN_FROM_TOLERANCES = 100
_SHARE_OF_TOLERANCE = 0.6  # the rest is left for local updates to use up
_ERROR_PER_TOLERANCE = 10  # on complete data, W's relative error is at most this many tol


def inverse_of(system: System) -> Callable[[Tensor], Tensor]:
    whole = _WholeGraph(system)
    return lambda rhs: whole.solve(rhs).coefficients


def fit(system: System) -> Solved:
    return _WholeGraph(system).solve(system.statistics.cross)


def grow(system: System, previous: Solved) -> Solved:
    system.check_determined()
    if (solved := local_growth.grow(system, previous)) is not None:
        return solved
    whole = _WholeGraph(system)
    # On a dense graph CG takes so few products that one more, for a guess's residual, is a loss.
    return whole.solve(system.statistics.cross, None if whole.is_dense else previous.coefficients)


class _WholeGraph:
    def __init__(self, system: System) -> None:
        system.check_determined()
        self.system = system
        self.Q = system.inverse_diagonal(torch.from_numpy(system.graph.degree).to(system.device))
        order, adjacency = system.graph.reordered(system.device)
        self.is_dense = adjacency.is_dense
        self.order = None if order is None else torch.from_numpy(order).to(system.device)
        if self.order is not None:
            self.positions = torch.empty_like(self.order)
            self.positions[self.order] = torch.arange(len(self.order), device=system.device)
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
        return rows.index_select(0, self.positions)


def _refine(operator: Operator, rhs: Tensor, x: Tensor | None, tol: float) -> tuple[Tensor, Drift]:
    """Correct x until its true float64 residual is well within ``tol``."""
    ridge_norms = _norms(operator, rhs) / operator.ridge
    # A Jacobi step on a typical node gives about the solution's size.
    sample = operator.complete_inverse[:: len(rhs) // 64 + 1]
    estimate = ridge_norms * operator.ridge * sample.mean(0)
    residual = rhs.clone() if x is None else operator.residual(rhs, x)
    error = math.inf
    for _ in range(_MAX_ROUNDS):
        # A guess can be far too small, even zero, and would then be no measure.
        norms = estimate if x is None else _norms(operator, x).maximum(1e-3 * estimate)
        scale = _scale(operator, torch.minimum(ridge_norms, _ERROR_PER_TOLERANCE * norms))
        leftover = operator.measure(residual, scale)
        error, last = float(leftover.norm()), error
        # With gaps the measure magnifies rounding too, and can stall on a converged residual.
        stalled = not error < 0.7 * last
        if stalled:
            leftover = operator.measure_as_complete(residual, scale)
            error, magnified = float(leftover.norm()), error
            if error <= tol and magnified > _WARN_FROM_TOLERANCES * tol:
                _warn_of_rounding(magnified)
        if error <= _SHARE_OF_TOLERANCE * tol or (stalled and error <= tol):
            return torch.zeros_like(rhs) if x is None else x, Drift(scale, leftover)
        if stalled:
            break
        correction = iterations.reduce(operator, residual, scale, error, tol / 2)
        if x is None:
            x, error = correction, math.inf  # the first scale was only an estimate
            residual = operator.residual(rhs, x)
        else:
            residual = operator.residual(rhs, x.add_(correction), correction)
    raise ConvergenceError(
        f"solver 'cg' did not converge: the relative residual is {error:.1e}, and tol={tol:g}. "
        "Either tol is below what float64 reaches here, or beta times the edge weights is very "
        "large. Raise tol, lower beta, or for complete data use solver='spectral'."
    )


def _warn_of_rounding(error: float) -> None:
    warnings.warn(
        f"Rounding limits W to a relative error of about {error:.0e}: some nodes with gaps are "
        "hardly determined by their readings and neighbours. Raise alpha.",
        NRLRGWarning,
        stacklevel=2,
    )


def _norms(operator: Operator, x: Tensor) -> Tensor:
    norms = torch.mul(x, x, out=operator.scratch).sum(0).sqrt()
    if (norms < 1e-140).any():  # long forgetting can leave values whose squares underflow
        unit = x.abs().amax(0).clamp_min(1e-300)
        norms = (x / unit).square().sum(0).sqrt() * unit
    return norms


def _scale(operator: Operator, scale: Tensor) -> Tensor:
    """[C, r]: each direction is judged by its own size, so that small ones are solved too."""
    # A direction that is all rounding error cannot be solved relative to itself.
    root = operator.ridge.sqrt()
    floor = 1e-5 * (scale * root).amax(-1, keepdim=True) / root
    scale = torch.maximum(scale, floor) * math.sqrt(scale.numel())
    return torch.maximum(scale, 1e-300 / operator.ridge.clamp_max(1))
