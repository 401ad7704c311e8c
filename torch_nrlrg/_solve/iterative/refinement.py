"""Solves equations by iterative refinement: rough corrections, checked in float64."""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torch_nrlrg._samples.basis import EPS
from torch_nrlrg._samples.shared import SharedSums
from torch_nrlrg._solve.equations import Equations
from torch_nrlrg._solve.iterative.chebyshev import Chebyshev
from torch_nrlrg._solve.iterative.conjugate_gradients import reduce_apart, reduce_together
from torch_nrlrg._solve.iterative.operator import LEAST_DIVISOR, Operator
from torch_nrlrg._solve.iterative.rounding import ESTIMATE_TOL, rounding_error
from torch_nrlrg._solve.problem import Problem, Unsolved
from torch_nrlrg._torch.tensors import sum_of_squares
from torch_nrlrg.errors import ConvergenceError, warn

_MAX_ROUNDS = 16
_PROGRESS = 0.7  # a round that leaves more of the error than this has stalled
_SHARE_OF_TOLERANCE = 0.6  # the rest is left for local updates to use up
_ERROR_PER_TOLERANCE = 10  # on complete data, W's relative error is at most this many tol
_LEAST_GUESS = 1e-3  # of the expected size; a smaller guess would be no measure of the solution
_LEAST_DIRECTION = 1e-5  # of the largest; a smaller one may be all rounding error
_LEAST_SINGLE_EIGENVALUE = 1e-4  # smaller ones magnify float32's rounding beyond use
_SQUARES_UNDERFLOW = 1e-140
_DOUBTFUL_ERROR = 1e-7  # a tenth of the accuracy that is promised, as the estimate is rough
_DIRECT_TOL = 1e-12  # what elimination can be trusted to reach, unchecked
_MAX_ESTIMATE_STEPS = 100  # a candidate that needs more is ranked by where it has got to


class WholeGraph:
    """Solves a problem on all its nodes, in an order that keeps neighbours close in memory.

    Nodes that the graph leaves out of its order are left at zero.
    """

    def __init__(self, problem: Problem) -> None:
        problem.check_determined()
        self._problem, self._nodes, links = problem, None, None
        if isinstance(problem.sums, SharedSums):  # dense blocks take far longer than the links
            self._nodes, links = problem.graph.reordered(problem.device)
        self._operator = None
        if problem.ridge.numel() and (self._nodes is None or len(self._nodes)):
            self._operator = Operator(problem.equations(self._nodes, links))

    def solve(self, rhs: Tensor, guess: Tensor | None = None) -> tuple[Tensor, Unsolved | None]:
        """x with F x = rhs, all [M, C, r]. The guess is overwritten."""
        tol, nodes = self._problem.settings.tol, self._nodes
        if self._operator is None:
            return torch.zeros_like(rhs), None
        if nodes is None:
            return refine(self._operator, rhs, guess, tol)
        order = torch.from_numpy(nodes).to(rhs.device)
        guess = None if guess is None else guess.index_select(0, order)
        x, unsolved = refine(self._operator, rhs.index_select(0, order), guess, tol, nodes)
        by_node = rhs.new_zeros(len(rhs)).index_copy_(0, order, unsolved.by_node)
        return torch.zeros_like(rhs).index_copy_(0, order, x), Unsolved(unsolved.scale, by_node)


class Iteration:
    """One solve: it chooses the method of each correction, and learns of the operator as it goes.

    Attributes:
        single: Whether corrections are still made in float32.
        least_eigenvalue: The least that CG has met, after preconditioning.
    """

    def __init__(self, operator: Operator) -> None:
        self.operator, self.single, self.least_eigenvalue = operator, operator.suits_single, 1.0
        equations = operator.equations
        is_plain = equations.blocks.are_diagonal and equations.pooling is None
        self._chebyshev = Chebyshev(operator) if is_plain and equations.is_laplacian else None

    def measure(self, residual: Tensor, scale: Tensor) -> Tensor:
        return self.operator.measure(residual, scale, self.least_eigenvalue)

    def correction(self, residual: Tensor, scale: Tensor, error: float, goal: float) -> Tensor:
        """One that takes the measured ``error`` to ``goal``, or as far as float32 can.

        The residual is overwritten.
        """
        operator, factor = self.operator, min(max(goal / error, EPS), _PROGRESS / 2)
        if self._chebyshev is not None:
            unit = (scale * error).clamp_min(LEAST_DIVISOR)
            x = self._chebyshev.reduce(residual, unit, factor) if self.single else None
            return reduce_apart(operator, residual, scale, factor * error) if x is None else x
        if not self.single and not operator.equations.is_laplacian:
            # In CG's own norm a stiff direction hardly shows, so it would be left for last.
            factor = max(factor / float(operator.stiffness.max()) ** 2, EPS)
        x, least = reduce_together(operator, residual, factor, self.single)
        if self.single and least < _LEAST_SINGLE_EIGENVALUE:
            self.single, least = False, _LEAST_SINGLE_EIGENVALUE
        self.least_eigenvalue = min(self.least_eigenvalue, least)
        return x

    def run(self, rhs: Tensor, x: Tensor | None, tol: float) -> "_Outcome":
        """Correct x, in place, until it is within ``tol`` or the corrections stall."""
        operator = self.operator
        ridge_norms = _norms(rhs) / operator.ridge
        expected = ridge_norms / operator.stiffness  # a Jacobi step on a typical node
        if x is None and operator.groups is not None:
            x = torch.zeros_like(rhs)
        residual = rhs.clone() if x is None else operator.residual(rhs, x)
        error, is_first = math.inf, True
        for rounds_left in reversed(range(_MAX_ROUNDS)):
            norms = expected if x is None else _norms(x).maximum(_LEAST_GUESS * expected)
            scale = _scale(operator, torch.minimum(ridge_norms, _ERROR_PER_TOLERANCE * norms))
            by_node = self.measure(residual, scale)
            error, last = float(by_node.norm()), error
            stalled = not error < _PROGRESS * last or not rounds_left
            if stalled and self.single and rounds_left and math.isfinite(error):
                self.single = stalled = False
            if stalled:
                # With gaps the measure magnifies rounding too, and can stall once converged.
                by_node = operator.measure_as_complete(residual, scale)
            if stalled or error <= _SHARE_OF_TOLERANCE * tol:
                break
            least, was_single = self.least_eigenvalue, self.single
            correction = self.correction(residual, scale, error, tol / 2)
            if is_first or self.least_eigenvalue < least / 2 or was_single != self.single:
                error = math.inf  # the next measure has another scale, or float64 is yet to come
            is_first = False
            if x is None:
                x, residual = correction, operator.residual(rhs, correction)
            else:
                residual = operator.residual(rhs, x.add_(correction), correction)
        solution = torch.zeros_like(rhs) if x is None else x
        return _Outcome(solution, residual, Unsolved(scale, by_node), stalled)


@dataclass(frozen=True)
class _Outcome:
    """Where an iteration has got to."""

    x: Tensor
    residual: Tensor
    unsolved: Unsolved
    stalled: bool


def estimate(
    equations: Equations, rhs: Tensor, accuracy: float, guess: Tensor | None = None
) -> Tensor:
    """An unchecked solution, for ranking. ``accuracy`` is relative to the right side.

    The guess is overwritten.
    """
    operator, rhs = Operator(equations, rough=True), rhs.contiguous()
    x = torch.zeros_like(rhs) if guess is None else guess
    residual = operator.residual(rhs, x)
    whole, left = (
        float(torch.mul(v, operator.ridge.rsqrt(), out=operator.scratch).norm())
        for v in (rhs, residual)
    )
    if left > accuracy * whole:
        factor, single = max(accuracy * whole / left, EPS), operator.suits_single
        x += reduce_together(operator, residual, factor, single, _MAX_ESTIMATE_STEPS)[0]
        if operator.groups is not None:
            operator.groups.settle(rhs, x)
    return x


def refine(
    operator: Operator, rhs: Tensor, x: Tensor | None, tol: float, nodes: np.ndarray | None = None
) -> tuple[Tensor, Unsolved]:
    """The solution within ``tol``, from a guess x that is overwritten.

    Messages call the rows ``nodes``.
    """
    iteration, rhs = Iteration(operator), rhs.contiguous()
    outcome = iteration.run(rhs, None if x is None else x.contiguous(), tol)
    has_failed = not outcome.unsolved.by_node.norm() <= tol
    if has_failed and tol >= _DIRECT_TOL and (direct := operator.all_eliminated()):
        iteration = Iteration(direct)
        outcome = replace(iteration.run(rhs, None, tol), stalled=True)
    error = float(outcome.unsolved.by_node.norm())
    if not (error <= tol or (operator.is_in_doubt and math.isfinite(error))):
        raise ConvergenceError(
            f"solver 'cg' did not converge: the relative residual is {error:.1e}, and tol={tol:g}. "
            "Either tol is below what float64 reaches here, or beta times the edge weights is "
            "very large. Raise tol or lower beta. The paper's cost on complete data can also use "
            "solver='spectral'."
        )
    names = np.arange(len(rhs)) if nodes is None else nodes
    if operator.weak is not None and (lost := operator.weak.underflowing):
        warn(
            f"What holds node {names[lost[0]]} is too small for float64, so its "
            "weights have lost digits. Give it readings, or edges of more weight."
        )
    if operator.is_in_doubt or (outcome.stalled and not operator.is_complete):

        def probe(noise: Tensor) -> tuple[Tensor, Tensor]:
            solved = iteration.run(noise, None, ESTIMATE_TOL)
            return solved.x, solved.unsolved.by_node

        error, node = rounding_error(operator, outcome.x, outcome.residual, probe)
        if not error <= max(_DOUBTFUL_ERROR, _ERROR_PER_TOLERANCE * tol):
            warn(
                f"Rounding limits W to a relative error of about {error:.0e}: node {names[node]} "
                "is hardly determined by its readings and neighbours. Raise alpha."
            )
    return outcome.x, outcome.unsolved


def _norms(x: Tensor) -> Tensor:
    norms = sum_of_squares(x).sqrt()
    if (norms < _SQUARES_UNDERFLOW).any():  # as after long forgetting
        unit = x.abs().amax(0).clamp_min(LEAST_DIVISOR)
        norms = (x / unit).square().sum(0).sqrt() * unit
    return norms


def _scale(operator: Operator, scale: Tensor) -> Tensor:
    """[C, r]: each direction is judged by its own size, so that small ones are solved too."""
    root = operator.ridge.sqrt()
    floor = _LEAST_DIRECTION * (scale * root).amax(-1, keepdim=True) / root
    scale = torch.maximum(scale, floor) * math.sqrt(scale.numel())
    return torch.maximum(scale, LEAST_DIVISOR / operator.ridge.clamp_max(1))
