"""Pairs the rows of features, targets and weights, and puts their columns in a head's order."""

from dataclasses import dataclass, replace

import numpy as np
import torch

from torch_nrlrg._input.arrays import ArrayLike, as_tensor, is_from
from torch_nrlrg._input.labels.containers import Labelled, read_labelled
from torch_nrlrg._input.labels.index import (
    Index,
    either,
    find,
    is_default,
    is_positional,
    kind,
    repeats,
    shown,
)
from torch_nrlrg._input.labels.matching import same_set, warn_if_backwards, zone_advice
from torch_nrlrg._input.labels.names import CHANNELS, FEATURES, NODES, LongForm, Names, Shape
from torch_nrlrg._input.labels.times import is_time
from torch_nrlrg.errors import warn

Arguments = tuple[ArrayLike, ArrayLike, ArrayLike | None]  # features, targets and sample_weight

_ROWS = "the targets' rows"


@dataclass(frozen=True, eq=False)
class LabelledBatch:
    """The arguments of a fit, with all rows in the order of the features'."""

    features: Labelled
    targets: Labelled
    weights: Labelled
    flat: bool = False  # the targets have no axis of nodes, and are stacked like PyG's [B·M]

    @classmethod
    def read(cls, arguments: Arguments, names: Names, shape: Shape) -> "LabelledBatch":
        features = names.read_features(arguments[0], shape)
        targets, weights = map(read_labelled, ("targets", "sample_weight"), arguments[1:])
        if not (features.axes or targets.axes or weights.axes):
            return cls(features, targets, weights)
        _refuse_series("features", arguments[0])
        features = replace(features, values=as_tensor("features", features.values))
        targets, flat = replace(targets, values=as_tensor("targets", targets.values)), False
        if shape.is_stacked(features):
            features, targets, flat = _unstacked(features, targets, names, shape.num_nodes)
        elif features.values.dim() != 3:
            _refuse_series("targets", arguments[1])
        features, targets = _samples_first(features, targets)
        if not flat:
            targets = targets.nodes_second(names.nodes, shape.num_nodes)
        if len(features.axes) == 3:
            features = features.transposed(1, targets.labels(1))
        features.check_length("features", -1, shape.width, names.features)
        if not flat:
            targets.check_length("targets", 1, shape.num_nodes, names.nodes)
        differ = targets.values.shape[:1] != features.values.shape[:1]
        if differ and not flat and is_time(rows := features.labels(0)):
            targets.check_length("targets", 0, len(features.values), rows)
        targets = targets.with_rows(features.labels(0), _ROWS)
        warn_if_backwards(_ROWS, targets.labels(0), features.labels(0))
        return cls(features, targets, pair_weights(weights, features, targets), flat)

    @property
    def names(self) -> Names:
        features = self.features.labels(-1) if len(self.features.axes) > 1 else None
        if self.flat:
            return Names(features, None, self.targets.labels(1))
        own = self.features.labels(1) if len(self.features.axes) == 3 else None
        return Names(features, either(self.targets.labels(1), own), self.targets.labels(2))

    @property
    def arguments(self) -> Arguments:
        return self.features.values, self.targets.values, self.weights.values

    def aligned(self, names: Names) -> "LabelledBatch":
        features, targets = self.features.aligned(-1, names.features, FEATURES), self.targets
        if not self.flat:
            targets = targets.aligned(1, names.nodes, NODES)
        targets = targets.aligned(1 if self.flat else 2, names.channels, CHANNELS)
        if len(features.axes) == 3:
            features = features.aligned(1, names.nodes, "the features' nodes")
        return replace(self, features=features, targets=targets)


def pair_rows(features: Labelled, targets: Labelled) -> tuple[Labelled, Labelled]:
    """Both with their samples in front, and the targets' in the order of the features'."""
    features, targets = _samples_first(features, targets)
    return features, targets.nodes_second().with_rows(features.labels(0), _ROWS)


def pair_weights(weights: Labelled, features: Labelled, targets: Labelled) -> Labelled:
    if not weights.axes:
        return weights
    rows = features.labels(0)
    rows = rows if same_set(weights.labels(0), rows) else either(targets.labels(0), rows)
    warn_if_backwards("the rows of sample_weight", weights.labels(0), rows)
    return weights.with_rows(rows, "the rows of sample_weight")


def sample_labels(features: Labelled, targets: Labelled) -> tuple[Index | None, bool]:
    """The labels of paired rows, and whether the features had others.

    They are the targets', which in a forecast lie ahead, as a newcomer's readings will.
    """
    first, second = features.labels(0), targets.labels(0)
    shifted = first is not None and second is not None and not same_set(first, second)
    return either(second, first), shifted


def reindexed(targets: Labelled, rows: Index | None) -> Labelled:
    """A newcomer's readings with a row for each of the fitted ``rows``, NaN where it has none."""
    targets = targets.samples_first().transposed(0, rows).nodes_second()
    if rows is None or not targets.axes:
        return targets
    if (given := targets.labels(0)) is None or same_set(given, rows):
        return targets.with_rows(rows, _ROWS)
    index = find(given, rows)
    found = index >= 0
    if len(given) == len(rows):
        if not (is_positional(given) or is_positional(rows)):
            warn(
                "The targets have a row for each fitted sample, so they are taken by position, but "
                f"their labels {shown(given)} are not the fitted {shown(rows)}: {found.sum()} of "
                f"them match. {zone_advice(given, rows)}To place them by label, leave out the rows "
                "that were not fitted. If position is meant, pass a plain array."
            )
        return targets
    if len(given):
        _check_can_reindex(given, rows, index)
    values = targets.values.double()
    empty = values.isnan().reshape(len(given), values.shape[1:].numel()).all(1).numpy()
    if (lost := ~found & ~empty).any():
        warn(
            f"{lost.sum()} of the newcomers' rows match no fitted sample and are left out: "
            f"{shown(given[lost])}. Bring such readings with partial_fit."
        )
    full = values.new_full((len(rows), *values.shape[1:]), torch.nan)
    full[torch.from_numpy(index[found])] = values[torch.from_numpy(found)]
    return replace(targets, values=full, axes=(rows, *targets.axes[1:]))


def _samples_first(features: Labelled, targets: Labelled) -> tuple[Labelled, Labelled]:
    features = features.samples_first(targets)
    return features, targets.samples_first(features)


def _check_can_reindex(given: Index, rows: Index, index: np.ndarray) -> None:
    if is_default(given):
        cause = "they have only pandas' default labels 0, 1, 2, ..."
    elif index.max() < 0:
        cause = (
            f"none of them, {shown(given)} ({kind(given)}), is among the fitted {shown(rows)} "
            f"({kind(rows)})"
        )
    elif (repeated := (index >= 0) & (repeats(given) | repeats(rows)[index])).any():
        cause = f"{shown(given[repeated])} repeat, there or among the fitted rows"
    else:
        return
    raise ValueError(
        f"the targets' {len(given)} rows cannot be placed by label: {cause}. Pass a row for each "
        f"of the {len(rows)} samples fitted so far, with NaN where there is no reading."
    )


def _refuse_series(name: str, value: ArrayLike) -> None:
    if is_from("pandas", "Series", value):
        raise ValueError(
            f"{name} must have shape [N, columns], got a Series of length {len(value)}; pass one "
            "sample as frame.iloc[[i]], or one column as series.to_frame()"
        )


def _unstacked(
    features: Labelled, targets: Labelled, names: Names, num_nodes: int
) -> tuple[Labelled, Labelled, bool]:
    """Long tables as [N, M, ...], and whether the targets are still flat."""
    flat = targets.values.shape[:1] == features.values.shape[:1]
    if same_set(targets.labels(0), rows := features.labels(0)):
        targets = targets.with_rows(rows, _ROWS)
    form = LongForm.of(features, names.nodes, num_nodes)
    own = LongForm.of(targets, names.nodes, num_nodes) if flat else None
    if (known := form or own) is None:
        return features, targets, flat
    return known.unstacked(features), (own or known).unstacked(targets) if flat else targets, False
