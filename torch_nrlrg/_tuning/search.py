"""The search behind ``NRLRGHead.tune``, for the paper's cost."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from torch import Tensor

from torch_nrlrg._equations.conditioning import least_alphas, safe_alpha
from torch_nrlrg._equations.settings import Settings
from torch_nrlrg._equations.system import System
from torch_nrlrg._input.arrays import ArrayLike
from torch_nrlrg._input.batch import Batch
from torch_nrlrg._torch.progress import progress
from torch_nrlrg._tuning import loo_scores, short_history_trials
from torch_nrlrg._tuning.folds import DEFAULT_FOLDS, NEWCOMER_FOLDS, Fold, read_splits
from torch_nrlrg._tuning.grid import Tuning, axes_for
from torch_nrlrg._tuning.lattice import Lattice, Listed, Point

_MAX_LEAVE_ONE_OUT_NODES = 2000  # beyond this, decomposing L takes longer than the folds
_SCORING_TOL = 1e-6
_ALLOWANCE = 1e-5  # the squared error that a solve may leave, as a share of the best score so far
_TRUSTED = 2e-3  # if the winner's exact score is further than this from its estimate, all may be


def search(
    system: System, batch: Batch, given: Mapping[str, ArrayLike | None], splits: Any, tie: float
) -> tuple[Settings, Tuning]:
    """The best settings for ``system``, which is that of the whole ``batch``."""
    graph, statistics, count = system.graph, system.statistics, len(batch.features)
    if count < 2:
        raise ValueError(f"tune needs at least 2 samples, got {count}")
    if not statistics.observed.any():
        raise ValueError("tune needs readings, got only gaps")
    axes = axes_for(statistics.gram.diagonal(), float(graph.degree.mean()), system.settings, given)
    leave_one_out = (
        splits is None
        and not statistics.has_gaps
        and (batch.weights is None or bool((batch.weights == 1).all()))
        and graph.num_nodes <= _MAX_LEAVE_ONE_OUT_NODES
    )
    pairs = read_splits(min(DEFAULT_FOLDS, count) if splits is None else splits, count)
    if leave_one_out:
        pairs = pairs[-NEWCOMER_FOLDS:] if tie > 0 else []
    with progress("Tuning the head", unit="candidates") as bar:
        folds = [Fold(batch, pair, graph, system.settings) for pair in pairs]
        least_alpha = float(least_alphas(system).max()) if given["alphas"] is None else 0.0
        scorer = _Scorer(system, folds, least_alpha, tie, bar.update)
        lattice = Lattice(axes)
        if leave_one_out:
            chosen = scorer.choose(lattice, lattice.search_table(scorer.table_on(batch)))
        else:
            # The caller's own grid is scored exactly.
            scorer.is_exact = all(isinstance(axis, Listed) for axis in axes[:2])
            chosen = scorer.choose(lattice, lattice.search(scorer.score))
            if not scorer.confirms(lattice, chosen):
                lattice = Lattice(axes)
                chosen = scorer.choose(lattice, lattice.search(scorer.score))
    (alphas, betas, levels), scores, newcomer_scores = lattice.tables()
    method, has_levels = "leave-one-out" if leave_one_out else "folds", system.settings.bias
    tuning = Tuning(alphas, betas, levels if has_levels else None, scores, newcomer_scores, method)
    return _at(system.settings, lattice.values(chosen)), tuning


def _at(settings: Settings, values: Sequence[float]) -> Settings:
    alpha, beta, level = values
    return replace(settings, alpha=alpha, beta=beta, bias_beta=level if settings.bias else None)


class _Scorer:
    """Scores candidates only as exactly as ranking them needs, unless it ``is_exact``."""

    def __init__(
        self,
        system: System,
        folds: list[Fold],
        least_alpha: float,
        tie: float,
        tick: Callable[[], object],
    ) -> None:
        self.system, self.folds, self.least_alpha = system, folds, least_alpha
        self.tie, self.tick, self.is_exact, self._best = tie, tick, False, math.inf
        solver = "cg" if system.settings.solver == "cg" else "auto"
        tol = max(system.settings.tol, _SCORING_TOL)
        self.settings = replace(system.settings, solver=solver, tol=tol)
        self.held_weight = sum(float(fold.held_weights.sum()) for fold in folds)
        if folds and self.held_weight == 0:
            raise ValueError("expected readings in the validation rows, got only gaps")
        self.trials = short_history_trials.trials(folds[-NEWCOMER_FOLDS:] if tie > 0 else [])

    @property
    def allowance(self) -> float:
        return 0.0 if self.is_exact or self._best == math.inf else _ALLOWANCE * self._best

    def score(self, values: Sequence[float]) -> float:
        """The mean squared error over all held-out readings."""
        self.tick()
        if values[0] < self.least_alpha:
            return math.inf
        settings, allowance = _at(self.settings, values), self.allowance
        score = (
            sum(fold.squared_error(settings, allowance) for fold in self.folds) / self.held_weight
        )
        self._best = min(self._best, score)
        return score

    def table_on(self, batch: Batch) -> Callable[[list[Tensor]], Tensor]:
        def scores(axes: list[Tensor]) -> Tensor:
            self.tick()
            table = loo_scores.scores(self.system, batch, axes)
            table[axes[0] < self.least_alpha] = math.inf
            self._best = float(table.min())
            return table

        return scores

    def choose(self, lattice: Lattice, best: Point) -> Point:
        def newcomer_score(values: Sequence[float]) -> float:
            self.tick()
            settings = _at(self.settings, values)
            return short_history_trials.score(self.trials, settings, self.allowance)

        if not math.isfinite(lattice.scores[best]):
            raise ValueError(
                "no setting could be scored: every alpha is too small for these samples"
            )
        if self.trials:
            best = lattice.break_tie(best, self.tie, self.score, newcomer_score, jumps=[1])
        if isinstance(lattice.axes[0], Listed):
            return best
        return lattice.raised(best, 0, safe_alpha(self.system), self.score)

    def confirms(self, lattice: Lattice, chosen: Point) -> bool:
        """Whether the winner's estimate holds. From here on, scores are exact."""
        estimate, was_exact, self.is_exact = lattice.scores[chosen], self.is_exact, True
        return was_exact or math.isclose(
            self.score(lattice.values(chosen)), estimate, rel_tol=_TRUSTED
        )
