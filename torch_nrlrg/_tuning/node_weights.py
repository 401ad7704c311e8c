"""Finds each node's weight from its own residuals: about one over the variance of its noise."""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torch_nrlrg._costs.base import Cost
from torch_nrlrg._input.batch import Batch
from torch_nrlrg._samples.basis import Basis
from torch_nrlrg._samples.moments import Moments, ratio
from torch_nrlrg._samples.node_sums import NodeSums
from torch_nrlrg._samples.shared import SharedSums
from torch_nrlrg._solve.own_ridge import OwnRidge
from torch_nrlrg._tuning.folds import Task
from torch_nrlrg.graph._adjacency.structure import interquartile_mean

_STANDARD_ERRORS = 4  # of a log variance, within which a series counts as typical
_LEAST_FREEDOM = 4  # with fewer residuals to spare, a series takes its neighbours' weight
_LIGHTEST, _HEAVIEST = 1e-8, 1e4
_ALIKE = 4  # a ratio of variances within which series count alike in scores, as in a plain error
_HEAVIEST_IN_SCORES = 10  # so that one exact series does not choose the penalties alone
_FLAT_RANGE = 0.02  # of a typical series' range: a sensor that only jitters
_STUCK_SHARE = 0.4  # of its readings, that repeat the one before
_UNRESOLVED = 1e-10  # of a typical mean square: less noise than this is rounding
_JITTER = 1e-10  # of a Gram matrix's diagonal
_HELD_OUT_RIDGE = 1e-3  # likewise; it keeps a nearly free weight from looking like a spike
_HELD_OUT_EXCESS = 4  # by which a sound series' held-out errors may exceed its residuals


def weigh_nodes(cost: Cost, task: Task) -> tuple[Cost, Tensor]:
    """The cost with node weights, and what each series [M, C] counts for in held-out scores."""
    sums = task.problem.sums
    if isinstance(sums, NodeSums):
        variances, freedom, sizes = _noise_of_own_rows(cost, sums, task)
    else:
        assert isinstance(sums, SharedSums)
        variances, freedom, sizes = _noise_on_shared(sums, task.problem.basis)
    is_known, is_stuck = (
        freedom >= _LEAST_FREEDOM,
        _is_stuck(task.batch, isinstance(sums, SharedSums)),
    )
    with np.errstate(divide="ignore", invalid="ignore"):
        floor = _UNRESOLVED * np.exp(interquartile_mean(np.log(np.where(sizes > 0, sizes, np.nan))))
        logs = np.where(is_known & ~is_stuck, np.log(np.maximum(variances, floor)), np.nan)
        typical = interquartile_mean(logs)
        excess = shrunk(logs - typical, _STANDARD_ERRORS * np.sqrt(2 / freedom))
    excess[is_known & is_stuck] = np.inf  # such a series says nothing of its place
    weights = np.exp(-excess).clip(_LIGHTEST, _HEAVIEST)
    if isinstance(sums, NodeSums):
        weights = _for_all_channels(weights)
    graph = cost.graph.with_node_weight(weights)
    units = np.exp(-shrunk(typical - np.median(typical), math.log(_ALIKE)))
    own = np.ones_like(weights) if graph.node_weight is None else graph.node_weight
    in_scores = torch.from_numpy(
        np.exp(shrunk(np.log(own), math.log(_ALIKE))).clip(max=_HEAVIEST_IN_SCORES) * units
    )
    return replace(cost, graph=graph), in_scores.to(sums.observed)


def shrunk(values: np.ndarray, margin: np.ndarray | float) -> np.ndarray:
    """Moved toward zero by the margin."""
    return np.sign(values) * np.maximum(abs(values) - margin, 0)


def _for_all_channels(weights: np.ndarray) -> np.ndarray:
    """One weight a node, if its channels nearly agree: they can then share their Gram matrices."""
    if (np.fmax.reduce(weights, 1) > _ALIKE**2 * np.fmin.reduce(weights, 1)).any():
        return weights
    return np.exp(np.log(weights).mean(1, keepdims=True))


def _is_stuck(batch: Batch, one_scale: bool) -> np.ndarray:
    """[M, C]: the series that keep repeating a value, or hardly vary, where most others do not.

    Without ``one_scale``, a series may be small in itself, so it must not vary at all.
    """
    readings = batch.targets.cpu().numpy()
    steps, ranges = np.diff(readings, axis=0), np.fmax.reduce(readings) - np.fmin.reduce(readings)
    with np.errstate(invalid="ignore"):
        repeats = (steps == 0).sum(0) / (~np.isnan(steps)).sum(0)
    is_flat = ranges <= one_scale * _FLAT_RANGE * interquartile_mean(ranges)
    is_repeating = repeats > np.maximum(_STUCK_SHARE, _ALIKE * interquartile_mean(repeats))
    return (is_flat & (is_flat.mean(0) < 0.5)) | is_repeating


def _noise_on_shared(sums: SharedSums, basis: Basis) -> tuple[np.ndarray, ...]:
    """Each series' noise variance by least squares, its degrees of freedom and its mean square.

    With few samples only the strongest directions are fitted, so that half the rows are to spare.
    """
    assert sums.squares is not None
    rank = min(int((basis.values > basis.gram.noise.max()).sum()), sums.count // 2)
    first = basis.values.shape[1] - rank
    basis = replace(basis, vectors=basis.vectors[..., first:], values=basis.values[:, first:])
    counts, errors = sums.observed * (sums.count / sums.weight), sums.squares.clone()
    series = np.flatnonzero((counts >= rank + _LEAST_FREEDOM).cpu().numpy())
    for ridge in OwnRidge.in_parts(sums, basis, series if rank else series[:0]):
        fits = ridge.solve(ridge.cross, _JITTER * float(basis.values.min()))
        errors.view(-1)[ridge.series] -= (fits * ridge.cross).sum(1)
    return _on_host(errors, sums.squares, sums.observed, counts, rank)


def _noise_of_own_rows(cost: Cost, sums: NodeSums, task: Task) -> tuple[np.ndarray, ...]:
    """The same with features per node.

    A spike in a node's own features hides in its least squares, so held-out errors count too.
    """
    moments, rank = sums.moments, sums.moments.mean.shape[-1] + 1
    counts = sums.observed * (sums.count / sums.weight)
    errors = moments.squared_errors(*_own_regressions(moments, _JITTER))
    held_out = torch.zeros_like(errors)
    for number in range(len(task.splits)):
        fitted, held = (part.moments for part in task.holdout(cost, number).summed or ())
        is_long = fitted.weight * (sums.count / sums.weight) >= 3 * rank
        scored = held.squared_errors(*_own_regressions(fitted, _HELD_OUT_RIDGE)) * is_long
        held_out[:, task.channels(number)] += scored
    squares = moments.squares + moments.weight * moments.target_mean.square()
    # The ridge alone leaves some error, however little noise there is.
    has_spike = held_out > _HELD_OUT_EXCESS * (errors + _HELD_OUT_RIDGE * moments.squares)
    if task.channels(0).step == 1:
        errors = torch.where(has_spike, _ALIKE * held_out, errors)
    else:  # a spike that one channel has met is in the features of all
        errors *= torch.where(has_spike, _ALIKE * ratio(held_out, errors), 1).amax(1, keepdim=True)
    return _on_host(errors, squares, sums.observed, counts, rank)


def _own_regressions(moments: Moments, ridge: float) -> tuple[Tensor, Tensor]:
    """Each series' weights and offset, with a penalty relative to its own features' sizes."""
    energies = moments.gram.diagonal(dim1=-2, dim2=-1)
    unit = torch.where(energies > 0, energies.rsqrt(), 0.0)
    scaled = moments.gram * unit[..., None] * unit[..., None, :]
    scaled.diagonal(dim1=-2, dim2=-1).fill_(1 + ridge)
    rhs = (moments.cross * unit).unflatten(1, (scaled.shape[1], -1)).mT
    weights = torch.linalg.solve(scaled, rhs).mT.flatten(1, 2) * unit
    return weights, moments.target_mean - (weights * moments.mean).sum(-1)


def _on_host(
    errors: Tensor, squares: Tensor, observed: Tensor, counts: Tensor, rank: int
) -> tuple[np.ndarray, ...]:
    parts = errors / observed * counts / (counts - rank), counts - rank, squares / observed
    return tuple(part.cpu().numpy() for part in parts)
