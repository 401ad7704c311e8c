"""Scores on held-out rows, by solving on each training part."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_nrlrg import _solvers
from torch_nrlrg._differentiable.implicit_gradient import predict
from torch_nrlrg._equations.basis import decompose
from torch_nrlrg._equations.collecting import collect
from torch_nrlrg._equations.settings import Settings
from torch_nrlrg._equations.system import System
from torch_nrlrg._input.arrays import as_tensor
from torch_nrlrg._input.batch import Batch
from torch_nrlrg.errors import ConvergenceError
from torch_nrlrg.graph._structure import Graph

Split = tuple[Tensor, Tensor]  # training rows, validation rows


def read_splits(splits: Any, count: int) -> list[Split]:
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


@dataclass(frozen=True)
class Fold:
    system: System
    training: Batch
    validation: Batch

    @classmethod
    def of(cls, batch: Batch, split: Split, graph: Graph, settings: Settings) -> "Fold":
        training = batch.rows(split[0])
        statistics = collect(training, settings.bias).settled()
        system = System(graph, statistics, decompose(statistics), settings)
        return cls(system, training, batch.rows(split[1]))


def try_solve(system: System) -> Tensor | None:
    """The coefficients; None for a setting that leaves them undetermined or out of reach."""
    try:
        return _solvers.choose(system).inverse_of(system)(system.statistics.cross)
    except (ConvergenceError, ValueError):
        return None


def score(folds: list[Fold], settings: Settings) -> float:
    """The mean squared error over all held-out readings."""
    squares = readings = 0.0
    for fold in folds:
        if (coefficients := try_solve(replace(fold.system, settings=settings))) is None:
            return math.inf
        held = fold.validation
        errors = predict(coefficients, fold.system.statistics.mean, held.features) - held.targets
        squares += float(errors.square().nansum())
        readings += float((~held.targets.isnan()).sum())
    if readings == 0:
        raise ValueError("expected readings in the validation rows, got only gaps")
    return squares / readings
