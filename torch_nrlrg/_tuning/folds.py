"""Splits the samples into folds, solves on a training part and scores on the held-out rows."""

import math
import warnings
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_nrlrg._costs.base import Cost
from torch_nrlrg._input.arrays import all_finite, as_tensor
from torch_nrlrg._input.batch import Batch
from torch_nrlrg._samples.basis import Basis, design_rows, weights_and_offsets
from torch_nrlrg._samples.moments import Moments, ratio, weights_of
from torch_nrlrg._samples.node_sums import NodeSums
from torch_nrlrg._samples.shared import SharedSums
from torch_nrlrg._samples.sums import Sums
from torch_nrlrg._settings import Settings
from torch_nrlrg._solve import spectral
from torch_nrlrg._solve.choice import solver_for
from torch_nrlrg._solve.conditioning import least_alphas
from torch_nrlrg._solve.iterative.operator import Operator
from torch_nrlrg._solve.iterative.refinement import estimate, refine
from torch_nrlrg._solve.pooled import PooledSums
from torch_nrlrg._solve.problem import Problem
from torch_nrlrg._tuning.grid import Candidates
from torch_nrlrg.errors import ConvergenceError, NRLRGWarning

Split = tuple[Tensor, Tensor]  # training rows, validation rows

DEFAULT_FOLDS = 4
_SCORED_ENTRIES = 2**20  # of the Gram matrices that one split solves with
_WIDE_ENTRIES = 2**21  # from which channels cost much even where they share those matrices
_REMEMBERED_ENTRIES = 2**22  # of earlier solutions, to start from the nearest
_MOST_REMEMBERED = 32
_EXACT = 1e-16  # of the fitted energy: what an exact solve by elimination may leave
_TINY = 1e-300  # stands in for a penalty of zero, which has no logarithm
# Blocks are rotated once for all candidates, so they beat lists of gaps from this share of R on.
_LONGEST_LIST = 0.5


@dataclass(frozen=True)
class Samples:
    """The samples of ``tune``, and how they are split."""

    batch: Batch  # all rows or, where the folds were summed, an even sample of them
    sums: Sums  # of all rows
    splits: list[Split]  # of the batch's rows
    # With features per node: for each split, the sums of its training parts and held-out rows.
    summed: Sequence[tuple[list[NodeSums], NodeSums]] = ()

    @classmethod
    def of(cls, cost: Cost, batch: Batch, splits: Any) -> "Samples":
        """With the caller's splits, or contiguous folds of the rows that have any reading."""
        rows, sums = torch.arange(len(batch.features)), cost.sums(batch)
        if len(rows) < 2:
            return cls(batch, sums, [])
        if splits is None and (read := has_readings(replace(batch, weights=None))).sum() > 1:
            rows = rows[read]
        pairs = _read_splits(min(DEFAULT_FOLDS, len(rows)) if splits is None else splits, len(rows))
        pairs = [(counted(batch, rows[train]), counted(batch, rows[held])) for train, held in pairs]
        if not isinstance(sums, NodeSums):
            return cls(batch, sums, pairs)
        parts = [[NodeSums.of(batch.rows(rows)) for rows in pair] for pair in pairs]
        return cls(batch, sums, pairs, [([training], held) for training, held in parts])


@dataclass(frozen=True)
class Holdout:
    """One split of the samples, on the series that it scores."""

    cost: Cost
    batch: Batch
    split: Split
    in_scores: Tensor
    summed: tuple[NodeSums, NodeSums] | None  # of all training rows, and all held-out ones


@dataclass(frozen=True)
class Task:
    """What a search is given: the arguments of ``tune``, checked."""

    samples: Samples
    problem: Problem  # of all rows
    candidates: Candidates
    has_own_splits: bool
    tie: float
    in_scores: Tensor  # [M, C], what each series' held-out errors count for

    @property
    def batch(self) -> Batch:
        return self.samples.batch

    @property
    def splits(self) -> list[Split]:
        return self.samples.splits

    @cached_property
    def least_alpha(self) -> float:
        """Below it rounding would show in W. The caller's own candidates have no such limit."""
        return float(least_alphas(self.problem).max()) if self.candidates["alphas"] is None else 0.0

    def channels(self, number: int) -> slice:
        """Those that a split scores. Where the sums are large, the splits share them out."""
        nodes, channels = self.in_scores.shape
        sets, _, width = self.problem.basis.gram.matrix.shape
        count, entries = len(self.splits), nodes * width**2
        each = max(_SCORED_ENTRIES // entries, math.ceil(DEFAULT_FOLDS / count))
        is_wide = self.samples.summed and entries > _WIDE_ENTRIES
        step = math.ceil((channels if is_wide else sets) / each)
        return slice((2 * number + 1) * step // (2 * count), None, step)

    def holdout(self, cost: Cost, number: int) -> Holdout:
        at, summed = self.channels(number), None
        if self.samples.summed:
            training, held = self.samples.summed[number]
            merged = NodeSums.merged([part.of_channels(at) for part in training])
            summed = merged, held.of_channels(at)
        batch = replace(self.batch, targets=self.batch.targets[..., at].contiguous())
        return Holdout(
            cost.of_channels(at), batch, self.splits[number], self.in_scores[:, at], summed
        )


def has_readings(batch: Batch) -> Tensor:
    """[N], on the host: the rows that have weight and any reading."""
    read = weights_of(batch) > 0
    if batch.may_have_gaps:
        read &= torch.cat([~part.isnan().flatten(1).all(1) for part in batch.targets.split(32)])
    return read.cpu()


def counted(batch: Batch, rows: Tensor) -> Tensor:
    """Those of the rows that have weight."""
    return rows if batch.weights is None else rows[batch.weights[rows].cpu() > 0]


@dataclass(frozen=True)
class Rows:
    """The readings of T series in V rows, with their design rows in a basis."""

    design: Tensor  # [T, V, r], or [V, r] if all series share it
    readings: Tensor  # [T, V], 0 at the gaps
    weights: Tensor  # [T, V], 0 at the gaps

    @classmethod
    def of(cls, batch: Batch, basis: Basis, rows: Tensor, series: Tensor) -> "Rows":
        """``rows`` is [V], or [T, V] if each series has its own."""
        nodes, channels = series // batch.targets.shape[2], series % batch.targets.shape[2]
        readings, mean = batch.targets[rows, nodes[:, None], channels[:, None]], basis.gram.mean
        if batch.features.dim() == 2:
            design = design_rows(batch.features[rows], mean) @ basis.vectors[0]
        else:
            features, own = (
                batch.features[rows, nodes[:, None]].double(),
                channels % len(basis.values),
            )
            design = (
                design_rows(features, None if mean is None else mean[own, None])
                @ basis.vectors[own]
            )
        weights = (~readings.isnan()).double() * (
            1 if batch.weights is None else batch.weights[rows]
        )
        return cls(design, readings.nan_to_num(0.0), weights)

    def weighted(self, factors: Tensor) -> "Rows":
        """With each series' weights multiplied by its factor [T]."""
        return replace(self, weights=self.weights * factors[:, None])

    def squared_errors(self, fits: Tensor) -> Tensor:
        """[L], the weighted sums over all series and rows, for L fits [T, L, r] of each series."""
        errors = (fits @ self.design.mT).sub_(self.readings[:, None]).square_()
        return errors.mul_(self.weights[:, None]).sum((0, 2))


class Path:
    """The problem of some sums, solved for one candidate after another.

    What no penalty changes is made once: the directions that the samples resolve, and the blocks.
    """

    def __init__(self, cost: Cost, sums: Sums) -> None:
        if isinstance(sums, SharedSums):
            sums = sums.settled(_LONGEST_LIST * sums.cross.shape[-1])
        self.cost = cost
        self.problem = replace(cost, settings=replace(cost.settings, alpha=0)).problem(sums)
        self._blocks, self._rhs = self.problem.blocks(), self.problem.right_side()
        self._pooled = PooledSums() if isinstance(sums, NodeSums) else None
        remembered = min(_MOST_REMEMBERED, 1 + _REMEMBERED_ENTRIES // max(self._rhs.numel(), 1))
        self._solutions: deque[tuple[np.ndarray, Tensor]] = deque(maxlen=remembered)
        values, weights = self.problem.basis.values, self.problem.node_weight
        energies = ratio(self._rhs.square(), values).sum(-1)
        self._fitted_energy = float((energies if weights is None else energies / weights).sum())

    def problem_at(self, settings: Settings) -> Problem:
        strengths = replace(self.cost, settings=settings).strengths(self.problem.basis)
        return replace(self.problem, settings=settings, strengths=strengths)

    def solve(self, problem: Problem, allowance: float) -> Tensor | None:
        """[M, C, r] in the basis; ``None`` if that is undetermined or out of reach.

        ``allowance`` is the mean squared error that an iteration may leave in the predictions.
        At 0 the solve is exact.
        """
        if not self._fitted_energy:
            return torch.zeros_like(self._rhs)
        try:
            with warnings.catch_warnings(action="ignore", category=NRLRGWarning):
                if solver_for(problem) == "spectral":
                    return spectral.inverse_of(problem)(self._rhs)
                return self._iterate(problem, allowance)
        except (ConvergenceError, ValueError):
            return None

    def _iterate(self, problem: Problem, allowance: float) -> Tensor | None:
        settings, equations = problem.settings, problem.equations(blocks=self._blocks)
        if settings.alpha == 0:
            problem.check_determined()
        penalties = settings.alpha, settings.beta, settings.level_beta, settings.pooling
        place = np.log(np.array(penalties) + _TINY)
        nearest = min(self._solutions, key=lambda s: np.abs(s[0] - place).sum(), default=None)
        guess = None if nearest is None else nearest[1].clone()
        energy = allowance * float(problem.sums.observed.sum())
        if self._pooled is not None:
            energy = energy or _EXACT * self._fitted_energy
            solution = self._pooled.solve(equations, self._rhs, guess, energy)
        elif allowance:
            solution = estimate(equations, self._rhs, (energy / self._fitted_energy) ** 0.5, guess)
        else:
            solution = refine(Operator(equations), self._rhs, guess, settings.tol)[0]
        if not all_finite(solution):
            return None
        self._solutions.append((place, solution))
        return solution


class Fold:
    """One split of a batch, which scores candidates by the error in its held-out rows."""

    def __init__(self, holdout: Holdout) -> None:
        self.holdout, cost, batch, (training, held) = (
            holdout,
            holdout.cost,
            holdout.batch,
            holdout.split,
        )
        if not (holdout.summed[0].weight if holdout.summed else len(training)):
            raise ValueError("each split must train on rows of positive weight, got one without")
        self._held: Rows | Moments
        if holdout.summed:
            self.path, self._held = Path(cost, holdout.summed[0]), holdout.summed[1].moments
            self.held_weights = self._held.weight * holdout.in_scores
        else:
            self.path = Path(cost, SharedSums.of_batch(batch.rows(training), cost.settings.bias))
            series = torch.arange(batch.targets[0].numel())
            rows = Rows.of(batch, self.path.problem.basis, held, series)
            self._held = rows.weighted(holdout.in_scores.flatten())
            self.held_weights = self._held.weights.sum(1).view_as(batch.targets[0])

    def squared_error(self, settings: Settings, allowance: float) -> float:
        """Summed over the held-out readings, with their weights."""
        if (solution := self.path.solve(self.path.problem_at(settings), allowance)) is None:
            return math.inf
        if isinstance(self._held, Rows):
            return float(self._held.squared_errors(solution.flatten(0, 1)[:, None]))
        basis = self.path.problem.basis
        weights, offsets = weights_and_offsets(basis.unrotate(solution), basis.gram.mean)
        return float((self._held.squared_errors(weights, offsets) * self.holdout.in_scores).sum())


def _read_splits(splits: Any, count: int) -> list[Split]:
    rows = torch.arange(count)
    if isinstance(splits, int | np.integer):
        if not 2 <= splits <= count:
            raise ValueError(f"splits must lie between 2 and the {count} samples, got {splits}")
        blocks = rows.tensor_split(int(splits))
        return [(rows[~torch.isin(rows, block)], block) for block in blocks]
    expected = (
        "a number of folds, a list of (train, validation) index pairs or a scikit-learn splitter"
    )
    try:
        if hasattr(splits, "get_n_splits"):
            splits = splits.split(np.zeros((count, 1)))
        pairs = [
            (rows[as_tensor("splits", train).cpu()], rows[as_tensor("splits", held).cpu()])
            for train, held in splits
        ]
    except (TypeError, ValueError, IndexError) as error:
        raise ValueError(f"splits must be {expected} for {count} samples: {error}") from None
    if not pairs:
        raise ValueError(f"splits must be {expected}, got none")
    for train, held in pairs:
        if train.dim() != 1 or held.dim() != 1 or not len(train) or not len(held):
            raise ValueError("each split must list training and validation rows, got one without")
        if (shared := held[torch.isin(held, train)]).numel():
            raise ValueError(
                f"a split must not train on what it scores, got row {shared[0]} in both"
            )
    return pairs
