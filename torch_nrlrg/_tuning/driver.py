"""``tune`` for all costs: it weighs the nodes, searches the penalties and scales the error bars."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import torch

from torch_nrlrg._costs.base import Cost
from torch_nrlrg._costs.kriging import KrigingCost
from torch_nrlrg._costs.paper import PaperCost
from torch_nrlrg._input.arrays import ArrayLike
from torch_nrlrg._input.batch import Batch
from torch_nrlrg._input.numbers import non_negative
from torch_nrlrg._samples.streams import joined, joined_over_ranks
from torch_nrlrg._solve.problem import Problem, Solved
from torch_nrlrg._torch.distributed import Group, in_step
from torch_nrlrg._torch.progress import progress
from torch_nrlrg._tuning.absolute_errors import fit_absolute_errors
from torch_nrlrg._tuning.folds import Samples, Task
from torch_nrlrg._tuning.grid import Tuning
from torch_nrlrg._tuning.kriging import search_kernel
from torch_nrlrg._tuning.laplacian import search_penalties
from torch_nrlrg._tuning.node_weights import weigh_nodes
from torch_nrlrg._tuning.noise_scale import calibrated
from torch_nrlrg._tuning.summed_folds import summed_folds


@dataclass(frozen=True)
class Options:
    """The arguments of ``tune`` besides the samples."""

    alphas: ArrayLike | None
    betas: ArrayLike | None
    bias_betas: ArrayLike | None
    poolings: ArrayLike | None
    splits: Any
    tie: float
    loss: str
    group: Group = None

    def check(self, cost: Cost, can_repeat: bool = True) -> None:
        """Refuse them before any work. ``can_repeat`` says that the batches allow more passes."""
        non_negative("tie", self.tie)
        if self.loss not in ("mse", "mae"):
            raise ValueError(f"loss must be 'mse' or 'mae', got {self.loss!r}")
        if not cost.settings.per_node and (self.loss == "mae" or self.poolings is not None):
            name = "loss='mae'" if self.loss == "mae" else "poolings"
            raise ValueError(f"{name} needs a head with per_node=True, got per_node=False")
        if not can_repeat and (self.loss == "mae" or (self.group and self.sums_folds(cost))):
            name = "loss='mae'" if self.loss == "mae" else "a group"
            raise ValueError(
                f"with {name}, tune_batches needs a second pass over the batches, and an iterator "
                "or generator gives only one. Pass a list, a DataLoader or the like."
            )

    def sums_folds(self, cost: Cost) -> bool:
        """Whether the rows can be summed as they come. Otherwise all of them are held."""
        return cost.settings.per_node and self.splits is None


def tune(cost: Cost, batches: Iterable[Batch], options: Options) -> tuple[Problem, Solved, Tuning]:
    """The fit under the settings that serve held-out rows best, and the scores behind them."""
    cost, group = replace(cost, graph=cost.graph.with_node_weight(None)), options.group
    if options.sums_folds(cost):
        samples = summed_folds(batches, group)
    else:
        rows = joined_over_ranks(in_step(lambda: joined(batches), group=group), group)
        samples = Samples.of(cost, rows, options.splits)
    if samples.sums.count < 2:
        raise ValueError(f"tune needs at least 2 samples, got {samples.sums.count}")
    problem = cost.problem(samples.sums)
    if not problem.sums.observed.any():
        raise ValueError("tune needs readings of positive weight, got only gaps")
    has_own_splits, alike = options.splits is not None, torch.ones_like(problem.sums.observed)
    task = Task(samples, problem, vars(options), has_own_splits, float(options.tie), alike)
    with progress("Tuning the head", unit="candidates") as bar:
        if not isinstance(cost, PaperCost):
            cost, in_scores = weigh_nodes(replace(cost, graph=problem.graph), task)
            task = replace(task, problem=cost.problem(problem.sums), in_scores=in_scores)
        if isinstance(cost, KrigingCost):
            cost, scores = search_kernel(cost, task, bar.update)
        else:
            cost, scores = search_penalties(cost, task, bar.update)
    # The kernel that was chosen decides whether the sums include the readings.
    problem = cost.problem(cost.sums(task.batch) if isinstance(cost, KrigingCost) else problem.sums)
    solved = cost.solve(problem, None)
    if options.loss == "mae":
        problem, solved = fit_absolute_errors(cost, problem, solved, task.batch, batches, group)
    settings = calibrated(cost, task, problem.sums if options.loss == "mae" else None)
    return replace(problem, settings=settings), solved, scores
