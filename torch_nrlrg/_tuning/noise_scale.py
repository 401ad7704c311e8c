"""Scales the error bars to held-out errors, which exceed the residuals where a series changes."""

import math
import warnings
from contextlib import suppress
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torch_nrlrg._costs.base import Cost
from torch_nrlrg._gradients.terms import predictions
from torch_nrlrg._tuning.folds import Holdout, Task
from torch_nrlrg.errors import ConvergenceError, NRLRGWarning

_MOST_NODES = 128  # evenly spread over the graph
_MOST_ROWS = 256  # of a fold, evenly spread
_TOL = 1e-4
_COVERAGE, _NORMAL_QUANTILE = 0.9, 1.645


def noise_scale(cost: Cost, task: Task) -> float:
    """The factor at which the 90 % bands of the folds' fits hold 90 % of their held-out readings.

    A quantile is not moved by a spike, as the root mean square would be.
    """
    nodes = torch.arange(0, cost.graph.num_nodes, math.ceil(cost.graph.num_nodes / _MOST_NODES))
    settings = replace(cost.settings, solver="auto", tol=_TOL, noise_scale=1.0)
    cost, scores = replace(cost, settings=settings), []
    for number in range(len(task.splits)):
        # A fold may be too small to fit, or to leave residuals.
        with (
            suppress(ValueError, ConvergenceError),
            warnings.catch_warnings(action="ignore", category=NRLRGWarning),
        ):
            scores.append(_standard_scores(task.holdout(cost, number), nodes))
    if not scores or not len(sizes := torch.cat(scores).cpu().numpy()):
        return 1.0
    return float(np.quantile(sizes, _COVERAGE)) / _NORMAL_QUANTILE or 1.0


def _standard_scores(holdout: Holdout, nodes: Tensor) -> Tensor:
    """The sizes of the errors at some nodes' held-out readings, over their standard deviations."""
    cost = replace(holdout.cost, graph=holdout.cost.graph.of_nodes(nodes.numpy()))
    batch, (training, validation) = holdout.batch, holdout.split
    batch = replace(batch, targets=batch.targets[:, nodes])
    held = batch.rows(validation[:: math.ceil(len(validation) / _MOST_ROWS) or 1])
    if holdout.summed:
        problem, rows = (
            cost.problem(holdout.summed[0].of_nodes(nodes)),
            held.features[:, nodes].double(),
        )
    else:
        problem, rows = cost.problem(cost.sums(batch.rows(training))), held.features
    coefficients = cost.solve(problem, None).coefficients
    std = cost.error_bars(problem, coefficients).std(rows if rows.dim() == 3 else rows[:, None])
    sizes = (predictions(rows, coefficients, problem.basis.gram.mean) - held.targets).abs() / std
    return sizes[sizes.isfinite() & std.isfinite()]
