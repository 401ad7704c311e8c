"""Exact leave-one-sample-out predictions from one decomposition.

Along eigenvector j of L the problem is ridge regression with the matrix s_j G + α, s = 1 + βμ.
Dropping a sample is a rank-one change of it; with a bias the means move too, which makes that
change N / (N − 1) times larger.
"""

from typing import Any

import torch
from torch import Tensor

from torch_nrlrg._costs.base import Cost, Terms
from torch_nrlrg._gradients.implicit import minimiser
from torch_nrlrg._solve.problem import Problem
from torch_nrlrg._torch.distributed import total
from torch_nrlrg._torch.modes import refuse_second_derivative

_TIED = 1e-5  # divided differences and their limit are both good to 1e-10 at this gap


class _Leverage(torch.autograd.Function):
    """The leverages x_nᵀ (s_j G + α)⁻¹ x_n, whose gradient holds at repeated eigenvalues."""

    @staticmethod
    def forward(
        ctx: Any, rows: Tensor, gram: Tensor, stretch: Tensor, alpha: Tensor, problem: Problem
    ) -> Tensor:
        basis, width = problem.basis, len(gram)
        count = width - basis.num_dropped
        values, vectors = basis.values[0, :count], basis.vectors[0, :width, :count]
        projected = rows @ vectors
        inverse = (values[:, None] * stretch + alpha).reciprocal()
        ctx.save_for_backward(projected, inverse, values, vectors, stretch, alpha)
        return projected.square() @ inverse

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        refuse_second_derivative()
        projected, inverse, values, vectors, stretch, alpha = ctx.saved_tensors
        weighted = projected * (gradient @ inverse.T)
        slopes = -(projected.square().T @ gradient) * inverse.square()
        # The derivative of a matrix function: divided differences, and slopes where values tie.
        mixed = weighted.T @ projected
        limit = -(projected * (gradient @ (inverse.square() * stretch).T)).T @ projected
        gaps = values[:, None] - values
        tied = gaps.abs() <= _TIED * (values[:, None] + values + alpha / stretch.max())
        rotated = torch.where(tied, (limit + limit.T) / 2, (mixed - mixed.T) / gaps)
        return (
            2 * weighted @ vectors.T,
            vectors @ rotated @ vectors.T,
            values @ slopes,
            slopes.sum(),
            None,
        )


def left_out_predictions(cost: Cost, terms: Terms) -> Tensor:
    """[N, M, C]: each row as predicted by the fit to all the others."""
    problem, batch = terms.problem, terms.batch
    if terms.cross is None:
        raise ValueError(
            "leave-one-out needs every reading, got gaps (NaN targets). With gaps, use solve on "
            "part of the batch and score the rest (objective='holdout'), or tune."
        )
    count, width = problem.sums.count, cost.width
    if count < 2:
        raise ValueError(f"leave-one-out needs at least 2 samples, got {count}")
    frequencies, modes = problem.graph.spectrum(problem.device)
    rows, targets, inflation = batch.features, batch.targets.mT @ modes, 1.0  # [N, C, M]
    if terms.mean is not None:
        level = terms.cross[..., -1].T @ modes / count
        rows, targets, inflation = rows - terms.mean, targets - level, count / (count - 1)
    weights = minimiser(cost, terms)[..., :width].permute(2, 1, 0) @ modes
    fitted = (rows @ weights.flatten(1)).view_as(targets)
    stretch = 1 + terms.beta * frequencies
    alpha = terms.alpha * rows.new_ones(())
    leverage = inflation * _Leverage.apply(rows, terms.gram[0], stretch, alpha, problem)[:, None]
    remainder = 1 - leverage * stretch
    if total((remainder < 1e-11).sum(), terms.group):
        raise ValueError(
            f"leave-one-out needs a larger alpha, got {problem.settings.alpha:g}: a sample alone "
            "determines part of W, as when N <= K"
        )
    result = inflation * (fitted - leverage * targets) / remainder
    if terms.mean is not None:
        result = result + (level - targets / (count - 1)) / (1 + terms.level_beta * frequencies)
    return (result @ modes.T).mT
