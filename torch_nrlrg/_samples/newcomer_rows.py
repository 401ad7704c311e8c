"""Read the readings of new nodes, and pair them with the samples that the head was fitted on."""

import torch
from torch import Tensor

from torch_nrlrg._input.arrays import ArrayLike, read_features, read_targets, read_weights
from torch_nrlrg._input.batch import Batch
from torch_nrlrg._samples.node_rows import read_newcomer_batch
from torch_nrlrg._samples.node_sums import NodeSums
from torch_nrlrg._samples.shared import SharedSums, checksum_of
from torch_nrlrg._samples.sums import Sums

# A backbone that is run again in other batches differs by rounding.
_SAME_FEATURES = 1e-4  # of a column's variation
_ROUNDINGS = 32  # of its size, and of a typical column's


def read_newcomer_rows(
    sums: Sums,
    targets: ArrayLike | None,
    features: ArrayLike | None,
    sample_weight: ArrayLike | None,
    num_new: int,
) -> Batch:
    """The newcomers' batch. It has no rows for a cold start."""
    if isinstance(sums, NodeSums):
        width, device = sums.moments.mean.shape[-1], sums.observed.device
        return read_newcomer_batch(
            features, targets, sample_weight, width, num_new, sums.layout, device
        )
    assert isinstance(sums, SharedSums)
    gram, count, channels = sums.gram, sums.count, sums.layout.channels
    if targets is None:
        return Batch(gram[:0], gram.new_empty(0, num_new, channels or 1), None, sums.layout)
    targets, may_have_gaps = read_targets(targets, gram.device)
    tail = [] if channels is None else [channels]
    forms = [[count, num_new, *tail]] + ([[count, *tail]] if num_new == 1 else [])
    if list(targets.shape) not in forms:
        raise ValueError(
            f"targets must have shape {forms[-1]}, one row for each sample "
            f"fitted so far (NaN where there is no reading), got {list(targets.shape)}"
        )
    targets, rows = targets.reshape(count, num_new, -1), sums.rows
    if rows is not None and features is None and sample_weight is None:
        return Batch(rows.features, targets, rows.weights, sums.layout, may_have_gaps)
    if features is None and rows is None:
        raise ValueError(
            "this head has keep_features=False: pass the features it was fitted on as "
            "features=..., or leave out the targets"
        )
    if rows is not None:
        features = rows.features if features is None else features
        sample_weight = rows.weights if sample_weight is None else sample_weight
    features = read_features(features, len(gram), gram.device)
    if len(features) != count:
        raise ValueError(
            f"features must have shape [{count}, {len(gram)}], got {list(features.shape)}"
        )
    weights = read_weights(sample_weight, count, gram.device)
    _check_same_samples(sums, features, weights)
    return Batch(features, targets, weights, sums.layout, may_have_gaps)


def _check_same_samples(sums: SharedSums, features: Tensor, weights: Tensor | None) -> None:
    """Each column is judged by its own size, so that a large one does not hide the others."""
    rounding = _ROUNDINGS * torch.finfo(torch.promote_types(sums.layout.dtype, torch.float32)).eps

    def allowed(variations: Tensor, sizes: Tensor) -> Tensor:
        return _SAME_FEATURES * variations + rounding * (sizes + sizes.median())

    rows = features if sums.mean is None else features - sums.mean
    weighted = rows if weights is None else rows * weights[:, None]
    weight = len(rows) if weights is None else float(weights.sum())
    variations = sums.gram.diagonal().sqrt()
    errors = allowed(variations, sums.decomposed(sums.mean is not None, None).energies[0].sqrt())
    bounds = errors[:, None] * (variations + errors)
    differences = (weighted.T @ rows - sums.gram).abs()
    if (differences > bounds + bounds.T).any() or abs(weight - sums.weight) > 1e-6 * sums.weight:
        raise ValueError(
            "features must be those the head was fitted on, got others. If samples were weighted "
            "or forgotten, also pass their present weights as sample_weight; if the backbone has "
            "changed, fit again first."
        )
    fitted = sums.checksum if sums.rows is None else checksum_of(sums.rows.features)
    assert fitted is not None
    errors = allowed((features - features.mean(0)).norm(dim=0), features.norm(dim=0))
    if ((checksum_of(features) - fitted).norm(dim=0) > errors).any():
        raise ValueError(
            "features must be in the order in which they were fitted, like the targets; got the "
            "same rows in another order"
        )
