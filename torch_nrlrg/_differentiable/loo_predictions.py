"""Exact leave-one-sample-out predictions from one decomposition.

Along eigenvector j of L the problem is ridge regression with the matrix s_j G + α, s = 1 + βμ.
Dropping a sample is a rank-one change of it; with a bias the means move too, which makes that
change N / (N − 1) times larger.
"""

from typing import Any

import torch
from torch import Tensor

from torch_nrlrg._differentiable.implicit_gradient import Problem, refuse_second_derivative, solve
from torch_nrlrg._equations.system import System
from torch_nrlrg._torch.distributed import total

_TIED = 1e-5  # divided differences and their limit are both good to 1e-10 at this gap


class _Leverage(torch.autograd.Function):
    """h[n, j] = x_nᵀ (s_j G + α)⁻¹ x_n, with a gradient that holds at repeated eigenvalues."""

    @staticmethod
    def forward(
        ctx: Any, rows: Tensor, gram: Tensor, stretch: Tensor, alpha: Tensor, system: System
    ) -> Tensor:
        directions, width = system.directions, len(gram)
        count = len(directions.values) - system.settings.bias
        values, vectors = directions.values[:count], directions.vectors[:width, :count]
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


def predictions(problem: Problem) -> Tensor:
    """[N, M, C]: each row as predicted by the fit to all the others."""
    system, statistics, batch = problem.system, problem.statistics, problem.batch
    if system.statistics.has_gaps:
        raise ValueError(
            "leave-one-out needs every reading, got gaps (NaN targets). With gaps, use solve on "
            "part of the batch and score the rest (objective='holdout'), or tune."
        )
    count, width = statistics.count, len(statistics.gram)
    if count < 2:
        raise ValueError(f"leave-one-out needs at least 2 samples, got {count}")
    frequencies, modes = system.graph.spectrum(system.device)
    rows, targets, inflation = batch.features, batch.targets.mT @ modes, 1.0  # [N, C, M]
    if statistics.mean is not None:
        level = statistics.cross[..., -1].T @ modes / count
        rows, targets, inflation = rows - statistics.mean, targets - level, count / (count - 1)
    weights = solve(problem)[..., :width].permute(2, 1, 0) @ modes
    fitted = (rows @ weights.flatten(1)).view_as(targets)
    stretch = 1 + problem.beta * frequencies
    alpha = problem.alpha * rows.new_ones(())
    leverage = inflation * _Leverage.apply(rows, statistics.gram, stretch, alpha, system)[:, None]
    remainder = 1 - leverage * stretch
    if total((remainder < 1e-11).sum(), problem.group):
        raise ValueError(
            f"leave-one-out needs a larger alpha, got {system.settings.alpha:g}: a sample alone "
            "determines part of W, as when N <= K"
        )
    result = inflation * (fitted - leverage * targets) / remainder
    if statistics.mean is not None:
        result = result + (level - targets / (count - 1)) / (1 + problem.level_beta * frequencies)
    return (result @ modes.T).mT
