"""Pair the readings of new nodes with the samples that the head was fitted on."""

import torch

from torch_nrlrg._fitted.samples import checksum_of
from torch_nrlrg._fitted.state import State
from torch_nrlrg._input.arrays import ArrayLike, read_features, read_targets, read_weights
from torch_nrlrg._input.batch import Batch

_SAME_FEATURES = 1e-4  # a backbone run again in other batches differs by rounding


def read_readings(
    state: State,
    targets: ArrayLike | None,
    features: ArrayLike | None,
    sample_weight: ArrayLike | None,
    num_new: int,
    as_vector: bool,
) -> Batch:
    """The newcomers' batch; it has no rows for a cold start."""
    statistics, channels = state.system.statistics, state.layout.channels
    gram, count = statistics.gram, statistics.count
    if targets is None:
        return Batch(gram[:0], gram.new_empty(0, num_new, channels or 1), None, state.layout)
    targets, may_have_gaps = read_targets(targets, gram.device)
    tail = [] if channels is None else [channels]
    forms = [[count, num_new, *tail]] + ([[count, *tail]] if num_new == 1 else [])
    if list(targets.shape) not in forms:
        raise ValueError(
            f"targets must have shape {forms[-1 if as_vector else 0]}, one row for each sample "
            f"fitted so far (NaN where there is no reading), got {list(targets.shape)}"
        )
    targets = targets.reshape(count, num_new, -1)
    history = statistics.history
    if history is not None and features is None and sample_weight is None:
        return Batch(history.features, targets, history.weights, state.layout, may_have_gaps)
    if features is None and history is None:
        raise ValueError(
            "this head has keep_features=False: pass the features it was fitted on as "
            "features=..., or leave out the targets"
        )
    if history is not None:
        features = history.features if features is None else features
        sample_weight = history.weights if sample_weight is None else sample_weight
    features = read_features(features, len(gram), gram.device)
    if len(features) != count:
        raise ValueError(
            f"features must have shape [{count}, {len(gram)}], got {list(features.shape)}"
        )
    weights = read_weights(sample_weight, count, gram.device)
    batch = Batch(features, targets, weights, state.layout, may_have_gaps)
    _check_same_samples(state, batch)
    return batch


def _check_same_samples(state: State, batch: Batch) -> None:
    statistics = state.system.statistics
    rows = batch.features if statistics.mean is None else batch.features - statistics.mean
    weighted = rows if batch.weights is None else rows * batch.weights[:, None]
    weight = len(rows) if batch.weights is None else float(batch.weights.sum())
    if (
        torch.dist(weighted.T @ rows, statistics.gram) > _SAME_FEATURES * statistics.gram.norm()
        or abs(weight - statistics.weight) > 1e-6 * statistics.weight
    ):
        raise ValueError(
            "features must be those the head was fitted on, got others. If samples were weighted "
            "or forgotten, also pass their present weights as sample_weight; if the backbone has "
            "changed, fit again first."
        )
    if (
        torch.dist(checksum_of(batch.features), state.checksum)
        > _SAME_FEATURES * batch.features.norm()
    ):
        raise ValueError(
            "features must be in the order in which they were fitted, like the targets; got the "
            "same rows in another order"
        )
