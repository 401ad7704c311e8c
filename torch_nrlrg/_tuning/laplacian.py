"""The search of ``tune`` for the costs on a graph with edges: the paper's, and that per node."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torch_nrlrg._costs.base import Cost
from torch_nrlrg._settings import Settings
from torch_nrlrg._solve.choice import check_gaps
from torch_nrlrg._solve.conditioning import safe_alpha
from torch_nrlrg._tuning.folds import Fold, Task
from torch_nrlrg._tuning.grid import PooledTuning, Tuning, axes_for, axis_for
from torch_nrlrg._tuning.grid_search import Choices, GridSearch, LogRange, Point
from torch_nrlrg._tuning.leave_one_out import left_out_scores
from torch_nrlrg._tuning.newcomers import NEWCOMER_FOLDS, Rejoining

_MAX_LEAVE_ONE_OUT_NODES = 2000  # beyond this, decomposing L takes longer than the folds
_SCORING_TOL = 1e-6
_ALLOWANCE = 1e-5  # the squared error that a solve may leave, as a share of the best score so far
_TRUSTED = 2e-3  # if the winner's exact score is further than this from its estimate, all may be


def search_penalties(cost: Cost, task: Task, tick: Callable[[], object]) -> tuple[Cost, Tuning]:
    """The cost with the penalties of least held-out error, and the scores of those tried."""
    graph, settings, batch, problem = cost.graph, cost.settings, task.batch, task.problem
    check_gaps(settings, problem.sums)
    axes = axes_for(problem.basis.gram, float(graph.degree.mean()), settings, task.candidates)
    if has_pooling := bool(task.samples.summed):  # γ acts relative to a full history
        usual = LogRange(1.0, -4, 2) if graph.num_nodes > 1 else Choices([settings.pooling])
        axes.append(axis_for("poolings", task.candidates["poolings"], usual))
    leave_one_out = (
        not task.has_own_splits
        and problem.sums.are_uniform
        and (batch.weights is None or bool((batch.weights == 1).all()))
        and graph.num_nodes <= _MAX_LEAVE_ONE_OUT_NODES
    )
    numbers = range(len(task.splits))
    rehearsed = numbers[-NEWCOMER_FOLDS:] if task.tie > 0 else []
    folds = [Fold(task.holdout(cost, at)) for at in (rehearsed if leave_one_out else numbers)]
    scorer, search = _Scorer(cost, task, folds, tick), GridSearch(axes)
    if leave_one_out:
        chosen = scorer.choose(search, search.best_in_table(scorer.table))
    else:
        # The caller's own grid is scored exactly.
        scorer.is_exact = all(isinstance(axis, Choices) for axis in axes[:2])
        # Under the first pooling, one odd node can pull all others so far that α seems to help.
        # So with features per node, α is scanned last.
        chosen = scorer.choose(search, search.best(scorer.score, has_pooling))
        if not scorer.confirms(search, chosen):
            search = GridSearch(axes)
            chosen = scorer.choose(search, search.best(scorer.score, has_pooling))
    (alphas, betas, levels, *poolings), scores, newcomer_scores = search.tables()
    tuning = (PooledTuning if poolings else Tuning)(
        alphas,
        betas,
        levels if settings.bias else None,
        scores,
        newcomer_scores,
        "leave-one-out" if leave_one_out else "folds",
        *poolings,
    )
    return replace(cost, settings=_at(settings, search.values(chosen))), tuning


def _at(settings: Settings, values: Sequence[float]) -> Settings:
    alpha, beta, level, pooling = (*values, 0.0)[:4]
    bias_beta = level if settings.bias else None
    return replace(settings, alpha=alpha, beta=beta, bias_beta=bias_beta, pooling=pooling)


class _Scorer:
    """Scores candidates only as exactly as ranking them needs, unless it ``is_exact``."""

    def __init__(
        self, cost: Cost, task: Task, folds: list[Fold], tick: Callable[[], object]
    ) -> None:
        self.task, self.folds, self.tick = task, folds, tick
        self.is_exact, self._best = False, math.inf
        solver = "cg" if cost.settings.solver == "cg" else "auto"
        self.settings = replace(
            cost.settings, solver=solver, tol=max(cost.settings.tol, _SCORING_TOL)
        )
        self.held_weight = sum(float(fold.held_weights.sum()) for fold in folds)
        if folds and self.held_weight == 0:
            raise ValueError("expected readings in the validation rows, got only gaps")
        self.trials = Rejoining.in_folds(folds[-NEWCOMER_FOLDS:] if task.tie > 0 else [])

    @property
    def allowance(self) -> float:
        return 0.0 if self.is_exact or self._best == math.inf else _ALLOWANCE * self._best

    def score(self, values: Sequence[float]) -> float:
        """The mean squared error over all held-out readings."""
        self.tick()
        if values[0] < self.task.least_alpha:
            return math.inf
        settings, allowance = _at(self.settings, values), self.allowance
        score = sum(fold.squared_error(settings, allowance) for fold in self.folds)
        self._best = min(self._best, score / self.held_weight)
        return score / self.held_weight

    def table(self, axes: list[Tensor]) -> Tensor:
        """The leave-one-out scores of a whole grid."""
        self.tick()
        table = left_out_scores(self.task.problem, self.task.batch, axes)
        table[axes[0] < self.task.least_alpha] = math.inf
        self._best = float(table.min())
        return table

    def newcomer_score(self, values: Sequence[float]) -> float:
        """The geometric mean over histories, so that the large error at none does not rule."""
        self.tick()
        settings = _at(self.settings, values)
        errors = torch.stack([trial.errors(settings, self.allowance) for trial in self.trials])
        return float(errors.mean(0).log().mean().exp())

    def choose(self, search: GridSearch, best: Point) -> Point:
        """A point near the best that serves newcomers, and keeps rounding out of W."""
        if not math.isfinite(search.scores[best]):
            raise ValueError(
                "no setting could be scored: every alpha is too small for these samples"
            )
        if self.trials:
            # Pooling is all that holds a far newcomer, which no trial plays. So it goes up to a
            # reading's worth for each weight where that is nearly free, and never comes down.
            pooling, problem = [3] if len(search.axes) > 3 else [], self.task.problem
            if pooling and isinstance(search.axes[3], LogRange):
                best = search.raised(
                    best, 3, problem.ridge.shape[1] / problem.sums.count, self.score
                )
            scores = self.score, self.newcomer_score
            best = search.break_tie(best, self.task.tie, *scores, [*pooling, 1], rising=pooling)
        if isinstance(search.axes[0], Choices):
            return best
        problem = replace(self.task.problem, settings=_at(self.settings, search.values(best)))
        return search.raised(best, 0, safe_alpha(problem), self.score)

    def confirms(self, search: GridSearch, chosen: Point) -> bool:
        """Whether the winner's estimate holds. From here on, scores are exact."""
        estimate, was_exact, self.is_exact = search.scores[chosen], self.is_exact, True
        return was_exact or math.isclose(
            self.score(search.values(chosen)), estimate, rel_tol=_TRUSTED
        )
