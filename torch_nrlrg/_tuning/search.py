"""The search behind ``NRLRGHead.tune``."""

import itertools
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torch_nrlrg._equations.settings import Settings
from torch_nrlrg._equations.system import System
from torch_nrlrg._input.arrays import ArrayLike
from torch_nrlrg._input.batch import Batch
from torch_nrlrg._tuning import folds, loo_scores, short_history_trials
from torch_nrlrg._tuning.grid import Grid, Point, Tuning, best, fill, line_through

_MAX_LEAVE_ONE_OUT_NODES = 2000
_DEFAULT_FOLDS = 4
_NEWCOMER_FOLDS = 2
_SCORING_TOL = 1e-6
# What newcomers must gain for each percent that the others lose. Noise in the targets pads both
# scores alike, so with noisy labels a near tie can hide a real loss.
_EXCHANGE_RATE = 2


def search(
    system: System,
    batch: Batch,
    axes: tuple[ArrayLike | None, ArrayLike | None, ArrayLike | None],
    splits: Any,
    tie: float,
) -> tuple[Settings, Tuning]:
    """The best settings for ``system``, which is that of the whole ``batch``."""
    graph, count = system.graph, len(batch.features)
    if count < 2:
        raise ValueError(f"tune needs at least 2 samples, got {count}")
    if batch.targets.isnan().all():
        raise ValueError("tune needs readings, got only gaps")
    grid = Grid.of(system, *axes)
    solver = "cg" if system.settings.solver == "cg" else "auto"
    scoring = replace(system.settings, solver=solver, tol=max(system.settings.tol, _SCORING_TOL))
    exact = (
        splits is None
        and not system.statistics.has_gaps
        and graph.num_nodes <= _MAX_LEAVE_ONE_OUT_NODES
    )
    pairs = folds.read_splits(min(_DEFAULT_FOLDS, count) if splits is None else splits, count)
    parts = [
        folds.Fold.of(batch, pair, graph, scoring)
        for pair in (pairs[-_NEWCOMER_FOLDS:] if exact else pairs)
    ]

    def score(point: Point) -> float:
        return folds.score(parts, grid.settings_at(point, scoring))

    if exact:
        scores = loo_scores.scores(system, batch, grid)
    else:
        scores = _explore(grid, score, exhaustive=axes[0] is not None and axes[1] is not None)
    chosen, newcomer_scores = best(scores), grid.unscored()
    if not scores[chosen].isfinite():
        raise ValueError("no setting could be scored: every alpha is too small for these samples")
    if tie > 0 and (trials := short_history_trials.trials(parts[-_NEWCOMER_FOLDS:])):
        limit = float(scores[chosen]) * (1 + tie)
        chosen = _break_tie(
            scores,
            score,
            limit,
            newcomer_scores,
            lambda point: short_history_trials.score(trials, grid.settings_at(point, scoring)),
        )
    method = "leave-one-out" if exact else "folds"
    tuning = Tuning(grid.alphas, grid.betas, grid.bias_betas, scores, newcomer_scores, method)
    return grid.settings_at(chosen, system.settings), tuning


def _explore(grid: Grid, score: Callable[[Point], float], exhaustive: bool) -> Tensor:
    """Each point costs a solve per fold, so the default grid is searched one axis at a time."""
    scores, (alphas, betas, levels) = grid.unscored(), grid.shape
    point = (alphas // 2, betas // 3, levels // 3)
    if exhaustive:
        fill(scores, itertools.product(range(alphas), range(betas), [point[2]]), score)
        point = best(scores)
    settled = None
    while point != settled:
        settled = point
        for axis in range(3):
            fill(scores, line_through(point, axis, grid.shape), score)
            point = best(scores)
    return scores


def _break_tie(
    scores: Tensor,
    score: Callable[[Point], float],
    limit: float,
    newcomer_scores: Tensor,
    newcomer_score: Callable[[Point], float],
) -> Point:
    """Descend on the newcomers' score, through settings whose own score is within ``limit``."""
    point = best(scores)
    fill(newcomer_scores, [point], newcomer_score)

    def improves(candidate: Point) -> bool:
        if not all(0 <= i < size for i, size in zip(candidate, scores.shape, strict=True)):
            return False
        fill(scores, [candidate], score)
        if not scores[candidate] <= limit:
            return False
        fill(newcomer_scores, [candidate], newcomer_score)
        price = (scores[candidate] / scores[point]) ** _EXCHANGE_RATE
        return bool(newcomer_scores[candidate] * price < newcomer_scores[point])

    # The best β is often far down a plateau on which newcomers are equally cut off, so first
    # jump to the largest that is tied.
    for candidate in reversed(line_through(point, 1, (0, scores.shape[1], 0))):
        if improves(candidate):
            point = candidate
            break
    steps = torch.cat([torch.eye(3), -torch.eye(3)]).long().tolist()
    settled = None
    while point != settled:
        settled = point
        for da, db, dd in steps:
            while improves(candidate := (point[0] + da, point[1] + db, point[2] + dd)):
                point = candidate
    return point
