"""Scales the error bars to held-out errors, overall and by the level of the prediction."""

import math
import warnings
from contextlib import suppress
from dataclasses import replace

import numpy as np
import torch

from torch_nrlrg._costs.base import Cost
from torch_nrlrg._error_bars.levels import Levels
from torch_nrlrg._gradients.terms import predictions
from torch_nrlrg._input.batch import Batch
from torch_nrlrg._samples.node_sums import NodeSums
from torch_nrlrg._samples.sums import Sums
from torch_nrlrg._settings import Settings
from torch_nrlrg._tuning.folds import Task
from torch_nrlrg._tuning.node_weights import shrunk
from torch_nrlrg.errors import ConvergenceError, NRLRGWarning

_MOST_NODES = 128  # evenly spread over the graph; a quarter where the channels' sums are large
_MOST_ROWS = 256  # of a fold, evenly spread
_TOL = 1e-4
_COVERAGE, _NORMAL_QUANTILE = 0.9, 1.645
_EDGES = (0.1, 0.3, 0.5, 0.7, 0.9)  # the quantiles of the level that part its classes
_LEAST_READINGS = 100  # of a channel; with fewer, all its levels count alike
_MARGIN = 2  # over the root of a class's size: two standard errors of a factor's logarithm


def calibrated(cost: Cost, task: Task, working: Sums | None = None) -> Settings:
    """The settings under which the folds' 90 % bands hold 90 % of their held-out readings.

    ``working`` are the sums that the head will hold, if they are not those of the readings. No fold
    has been fitted to those, so their own errors count, raised as much as holding out raises them.
    """
    most = _MOST_NODES // min(task.channels(0).step, 4)
    nodes = torch.arange(0, cost.graph.num_nodes, math.ceil(cost.graph.num_nodes / most))
    plain = replace(cost.settings, noise_scale=1.0, level_factors=())
    cost = replace(cost, graph=cost.graph.of_nodes(nodes.numpy()))
    cost, batch = replace(cost, settings=replace(plain, solver="auto", tol=_TOL)), task.batch
    features = batch.features[:, nodes] if task.samples.summed else batch.features
    batch, parts = replace(batch, features=features, targets=batch.targets[:, nodes]), []
    for number, (training, held) in enumerate(task.splits):
        if task.samples.summed:
            sums: Sums = NodeSums.merged(
                [p.of_nodes(nodes) for p in task.samples.summed[number][0]]
            )
        else:
            sums = cost.sums(batch.rows(training))
        parts += _scores(cost, sums, batch.rows(held[:: math.ceil(len(held) / _MOST_ROWS) or 1]))
    if not parts or not (scale := _band(np.concatenate(parts, 1)[1])):
        return plain
    levels, sizes = np.concatenate(parts, 1)
    if working is not None:
        rows = batch.rows(slice(None, None, math.ceil(len(batch.features) / _MOST_ROWS / 4)))
        own = [_scores(cost, sums.of_nodes(nodes), rows) for sums in (task.problem.sums, working)]
        if all(own) and (fitted := _band(own[0][0][1])):
            levels, sizes = own[1][0][0], own[1][0][1] * scale / fitted
            scale = _band(sizes) or scale
    table = [_by_level(*channel) for channel in zip(levels.T, sizes.T / scale, strict=True)]
    is_flat = all(set(factors) == {1.0} for _, factors in table)
    return replace(plain, noise_scale=scale, level_factors=() if is_flat else tuple(table))


def _scores(cost: Cost, sums: Sums, rows: Batch) -> list[np.ndarray]:
    """[2, n, C] for a fit to the sums: the levels of some rows, and their errors in its std.

    The list is empty if the sums are too few to fit, or to leave residuals.
    """
    with (
        suppress(ValueError, ConvergenceError),
        warnings.catch_warnings(action="ignore", category=NRLRGWarning),
    ):
        problem, features = cost.problem(sums), rows.features.double()
        coefficients, gram = cost.solve(problem, None).coefficients, problem.basis.gram
        errors = predictions(features, coefficients, gram.mean) - rows.targets
        features = features if features.dim() == 3 else features[:, None]
        std = cost.error_bars(problem, coefficients).std(features)
        sizes = (errors.abs() / std).masked_fill(std.isinf(), torch.nan)
        scores = torch.stack([Levels.of(gram, coefficients)(features), sizes])
        return [scores.flatten(1, 2).cpu().numpy()]
    return []


def _band(sizes: np.ndarray) -> float:
    """The factor that gives these errors their coverage. A spike does not move a quantile."""
    known = sizes[np.isfinite(sizes)]
    return float(np.quantile(known, _COVERAGE)) / _NORMAL_QUANTILE if len(known) else 0.0


def _by_level(levels: np.ndarray, sizes: np.ndarray) -> tuple[tuple[float, ...], tuple[float, ...]]:
    """The middle level of each class, and its factor."""
    known = np.flatnonzero(np.isfinite(sizes))
    if len(known) < _LEAST_READINGS:
        return (0.0,) * (len(_EDGES) + 1), (1.0,) * (len(_EDGES) + 1)
    classes = np.split(known[levels[known].argsort()], [int(q * len(known)) for q in _EDGES])
    logs = np.log([_band(sizes[each]) or 1.0 for each in classes])
    factors = np.exp(shrunk(logs, _MARGIN / np.sqrt([len(each) for each in classes])))
    return tuple(float(np.median(levels[each])) for each in classes), tuple(factors.tolist())
