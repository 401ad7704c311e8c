"""The gradient of all costs, by implicit differentiation of their normal equations.

The backward pass of ``eigh`` is NaN at repeated eigenvalues, so no gradient passes through a solve.
The cost is stationary at its minimiser θ, so holding θ fixed gives the whole gradient of the
minimum. θ itself moves by dθ = F⁻¹ d(b − Fθ), where b − Fθ is minus half the cost's slope in θ. So
its backward pass is one more solve, and autograd takes it on through that slope.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torch_nrlrg._costs.base import Cost, Terms
from torch_nrlrg._gradients.terms import explained_squares, squared_errors
from torch_nrlrg._samples.basis import Gram, by_channel
from torch_nrlrg._solve.choice import inverse_of, solve_for_cost
from torch_nrlrg._solve.problem import Problem
from torch_nrlrg._torch.distributed import total
from torch_nrlrg._torch.modes import refuse_second_derivative
from torch_nrlrg.errors import warn

_NEGLIGIBLE_ALPHA = 1e-10  # of G's largest eigenvalue: dividing by less would magnify rounding
_RESOLVED = 1e-8  # of the readings' squares: float64 leaves a difference this small 8 digits


def minimum(cost: Cost, terms: Terms) -> Tensor:
    """The least cost, summed term by term: ‖T‖² − ⟨B, W⟩ would not give its gradient."""
    problem, errors = terms.problem, None
    if (count := problem.sums.count) <= cost.width and (remedy := cost.remedy_for_few_samples):
        warn(
            f"A batch of N = {count} samples with K = {cost.width} features is fitted almost "
            f"perfectly by any backbone, so its cost teaches little. {remedy}"
        )
    if terms.cross is not None and terms.batch.layout.is_single and terms.group is None:
        # G and B are far smaller than the rows, and float64 has digits to spare for cancelling.
        squares = squared_errors(terms, None)
        solution = solve_for_cost(problem, terms.rhs, float(squares.detach()))
        errors = squares - explained_squares(terms, solution)
        errors = errors if errors > _RESOLVED * squares else None
    else:
        solution = solve_for_cost(problem, terms.rhs)
    if errors is None:
        errors = total(squared_errors(terms, solution), terms.group)
    return _FirstOrder.apply(errors + cost.penalty(terms, solution))


def minimiser(cost: Cost, terms: Terms, edges: Tensor | None = None) -> Tensor:
    """The coefficients [M, C, R]. ``edges`` are the graph's, if the terms have their gradient."""
    problem, inverse = terms.problem, inverse_of(terms.problem)
    solution = problem.basis.unrotate(inverse(terms.rhs))
    inputs = terms.gram, terms.batch.targets, terms.alpha, terms.beta, terms.level_beta
    is_learned = (getattr(part, "requires_grad", False) for part in (*inputs, terms.pooling, edges))
    if torch.is_grad_enabled() and any(is_learned):
        residual = _residual(cost, terms, solution)
        solution = _Implicit.apply(residual, terms.gram, solution, problem, inverse)
    return cost.with_unread_rows(problem, solution)


def _residual(cost: Cost, terms: Terms, solution: Tensor) -> Tensor:
    """b − Fθ, which is zero; only its derivative is used."""
    variable = solution.detach().requires_grad_()

    def slope(value: Tensor) -> Tensor:
        return torch.autograd.grad(value, variable, create_graph=True)[0] / 2

    if terms.cross is None:
        of_errors = total(slope(squared_errors(terms, variable)), terms.group)
    else:  # G and B are far smaller than the rows
        of_errors = -slope(explained_squares(terms, variable))
    return -of_errors - slope(cost.penalty(terms, variable))


class _Implicit(torch.autograd.Function):
    """Gives the solution the derivative F⁻¹ d(residual)."""

    @staticmethod
    def forward(
        ctx: Any,
        residual: Tensor,
        gram: Tensor,
        solution: Tensor,
        problem: Problem,
        inverse: Callable[[Tensor], Tensor],
    ) -> Tensor:
        ctx.solution, ctx.problem, ctx.inverse = solution, problem, inverse
        return solution.clone()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        refuse_second_derivative()
        if not gradient.isfinite().all():  # loss scaling expects overflow to come back as NaN
            return torch.full_like(gradient, torch.nan), None, None, None, None
        basis, alpha = ctx.problem.basis, ctx.problem.settings.alpha
        adjoint, of_gram = basis.unrotate(ctx.inverse(basis.rotate(gradient))), None
        if basis.num_dropped or basis.unused is not None:
            outside = gradient - basis.unrotate(basis.rotate(gradient))
            if alpha > _NEGLIGIBLE_ALPHA * float(basis.gram.values.max()):
                adjoint = adjoint + outside / alpha
            else:
                of_gram = _least_norm_gradient(basis.gram, ctx.solution, outside)
        return adjoint, of_gram, None, None, None


def _least_norm_gradient(gram: Gram, solution: Tensor, outside: Tensor) -> Tensor:
    """[S, K, K]. The least-norm W lies in G's range and turns with it: dW = (I − GG⁺) dG G⁺W."""
    sets, width = gram.matrix.shape[:2]
    inverse = torch.where(gram.values > gram.noise, 1 / gram.values, 0)
    dual = by_channel(by_channel(solution[..., :width], gram.vectors) * inverse, gram.vectors.mT)
    each = outside[..., :width].permute(1, 2, 0) @ dual.transpose(0, 1)
    return each.sum_to_size(sets, width, width)


class _FirstOrder(torch.autograd.Function):
    """The identity, which refuses a second derivative."""

    @staticmethod
    def forward(ctx: Any, value: Tensor) -> Tensor:
        return value.clone()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Tensor:
        refuse_second_derivative()
        return gradient
