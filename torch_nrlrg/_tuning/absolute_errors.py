"""Moves a least-squares fit with features per node toward the least absolute errors.

Each round fits working targets: the present predictions, plus the residuals clipped to their
typical size. That is Huber's method of modified residuals. It changes only the right side of the
equations, and keeps nothing for each reading, so the batches may come in any order.
"""

import math
from collections.abc import Iterable
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from torch_nrlrg._costs.base import Cost
from torch_nrlrg._input.batch import Batch
from torch_nrlrg._samples.basis import by_channel, weights_and_offsets
from torch_nrlrg._samples.moments import ratio
from torch_nrlrg._samples.node_rows import node_products
from torch_nrlrg._samples.node_sums import NodeSums
from torch_nrlrg._solve.problem import Problem, Solved
from torch_nrlrg._torch.distributed import Group, in_step, total

_ROUNDS = 3
_STEP = 1.9  # times the clipped residuals; any step below 2 lowers Huber's loss
_QUANTILE = 0.6  # of a series' residuals, at which they are clipped
_MOST_ROWS = 512  # that show that quantile
_ENTRIES = 2**20  # of the features that are in float64 at a time


def fit_absolute_errors(
    cost: Cost,
    problem: Problem,
    solved: Solved,
    sample: Batch,
    batches: Iterable[Batch],
    group: Group,
) -> tuple[Problem, Solved]:
    """The problem of the last working targets, and its solution."""
    real, mean = problem.sums, problem.basis.gram.mean
    assert isinstance(real, NodeSums)
    moments = real.moments
    sample = sample.rows(slice(None, None, math.ceil(len(sample.features) / _MOST_ROWS)))
    for _ in range(_ROUNDS):
        weights, offsets = weights_and_offsets(solved.coefficients, mean)
        sizes = torch.cat([residuals for _, residuals in _residuals([sample], weights, offsets)])
        bounds = sizes.abs().nanquantile(_QUANTILE, 0).nan_to_num(torch.inf)
        summed = partial(_clipped_products, batches, weights, offsets, bounds)
        products = _STEP * total(in_step(summed, group=group), group)
        steps, predicted = products[..., -1], (weights * moments.mean).sum(-1)
        cross = (
            by_channel(weights, moments.gram) + products[..., :-1] - steps[..., None] * moments.mean
        )
        levels = predicted + (0 if offsets is None else offsets) + ratio(steps, real.observed)
        working = replace(moments, cross=cross, target_mean=levels * (real.observed > 0))
        problem = replace(problem, sums=replace(real, moments=working))
        solved = cost.solve(problem, solved.coefficients)
    # The error bars must see the real residuals, so the sums of squares are made to leave those.
    fit = weights_and_offsets(solved.coefficients, mean)
    explained = (fit[0] * (2 * cross - by_channel(fit[0], moments.gram))).sum(-1)
    working = replace(working, squares=explained)
    squares = explained + moments.squared_errors(*fit) - working.squared_errors(*fit)
    return replace(problem, sums=replace(real, moments=replace(working, squares=squares))), solved


def _residuals(
    batches: Iterable[Batch], weights: Tensor, offsets: Tensor | None
) -> Iterable[tuple[Batch, Tensor]]:
    """A few rows at a time in float64, and their residuals [n, M, C], with NaN at the gaps."""
    step = max(1, _ENTRIES // weights[:, 0].numel())
    for batch in batches:
        for first in range(0, len(batch.features), step):
            rows = batch.rows(slice(first, first + step))
            rows = replace(rows, features=rows.features.double())
            yield rows, rows.targets - node_products(rows.features, weights, offsets)


def _clipped_products(
    batches: Iterable[Batch], weights: Tensor, offsets: Tensor | None, bounds: Tensor
) -> Tensor:
    """[M, C, K + 1], each series' sum of its clipped residuals times its features and a 1."""
    products, sums = torch.zeros_like(weights), torch.zeros_like(bounds)
    for rows, residuals in _residuals(batches, weights, offsets):
        clipped = residuals.clamp_(-bounds, bounds).nan_to_num_(0.0)
        if rows.weights is not None:
            clipped *= rows.weights[:, None, None]
        products.baddbmm_(clipped.permute(1, 2, 0), rows.features.transpose(0, 1))
        sums += clipped.sum(0)
    return torch.cat([products, sums[..., None]], -1)
