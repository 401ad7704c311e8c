"""The names that a head has met, and predictions from input that is put in their order."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torch_nrlrg._input.arrays import ArrayLike, as_tensor
from torch_nrlrg._input.labels.containers import Labelled, read_labelled
from torch_nrlrg._input.labels.index import (
    Index,
    agree,
    as_index,
    as_text,
    find,
    is_default,
    is_positional,
    shown,
)
from torch_nrlrg._input.labels.matching import same_set
from torch_nrlrg._input.labels.times import is_time

FEATURES, NODES, CHANNELS = "the features' columns", "the nodes", "the channels"  # in messages


@dataclass(frozen=True)
class Shape:
    """What a head expects, as far as it takes to tell the axes of input apart."""

    width: int | None
    num_nodes: int
    per_node: bool = False

    def is_stacked(self, features: Labelled) -> bool:
        """Whether these have a row for each sample and node, as a long table or PyG's [B·M, K]."""
        return self.per_node and self.num_nodes > 0 and features.values.dim() == 2


@dataclass(frozen=True, eq=False)
class Names:
    """The labels of a head's features, nodes and channels."""

    features: Index | None = None
    nodes: Index | None = None
    channels: Index | None = None

    def completed(self, seen: "Names") -> "Names":
        """With what aligned input adds: labels where there were none, or only positions."""
        return Names(*(completed(old, getattr(seen, axis)) for axis, old in vars(self).items()))

    def digests(self) -> dict[str, object]:
        """For the ranks of a process group to compare."""
        return {
            f"order of the {axis}": f"{shown(labels)}, hash {_digest(labels)}"
            for axis, labels in vars(self).items()
            if labels is not None
        }

    def read_features(self, features: ArrayLike, shape: Shape) -> Labelled:
        """With xarray's dimensions in the order [..., K] or [..., M, K]."""
        given = read_labelled("features", features, shape.width)
        if not shape.per_node:  # shared features may well be the readings of stations
            return given.placed(-1, self.features, shape.width, lambda role: max(role, 0))
        given, last = given.placed(-1, self.features, shape.width, abs), len(given.axes) - 1
        return given.placed(-2, self.nodes, shape.num_nodes or None, int, skip=last)

    def predict(
        self, function: Callable[[Tensor], Tensor], features: ArrayLike, shape: Shape
    ) -> Tensor:
        """Call a function of the features on them in the head's order."""
        given = self.read_features(features, shape)
        if not given.axes:
            return function(as_tensor("features", given.values))
        given.check_length("features", -1, shape.width, self.features)
        given = given.aligned(-1, self.features, FEATURES)
        if not shape.per_node or len(given.axes) < 2:
            return function(given.values)
        if len(given.axes) > 2:
            return function(given.aligned(-2, self.nodes, NODES).values)
        if (form := LongForm.of(given, self.nodes, shape.num_nodes)) is None:
            return function(given.values)
        # A table gets one prediction for each of its rows, in their order.
        cube = form.unstacked(given).aligned(1, self.nodes, NODES)
        samples, nodes = divmod(form.cells, shape.num_nodes)
        columns = find(form.nodes, cube.labels(1))[nodes]
        return function(cube.values)[torch.from_numpy(samples), torch.from_numpy(columns)]


@dataclass(frozen=True, eq=False)
class LongForm:
    """Where the rows of a long table belong. It has one for each sample and node, in any order."""

    cells: np.ndarray  # each row's place among the N·M pairs
    samples: Index | None
    nodes: Index

    @classmethod
    def of(cls, table: Labelled, names: Index | None, num_nodes: int) -> "LongForm | None":
        """``None`` unless the rows' labels say which node each belongs to."""
        if not table.axes or (rows := table.axes[0]) is None:
            return None
        levels = [_distinct(rows.get_level_values(at)) for at in range(rows.nlevels)]
        candidates = [at for at, (_, labels) in enumerate(levels) if _are_nodes(labels, names)]
        if not candidates and len(levels) > 1:  # the last level of that size, if it is no time
            fitting = (len(labels) == num_nodes and not is_time(labels) for _, labels in levels)
            candidates = [at for at, fits in enumerate(fitting) if fits]
        if not candidates:
            return None
        columns, nodes = levels[candidates[-1]]
        if len(levels) > 1:
            numbers, samples = _distinct(rows.droplevel(candidates[-1]))
        else:
            numbers, samples = rows.to_series().groupby(columns).cumcount().to_numpy(), None
        cells = numbers * num_nodes + columns
        if len(cells) % num_nodes == 0 and np.array_equal(np.sort(cells), np.arange(len(cells))):
            return cls(cells, samples, nodes)
        raise ValueError(
            f"a long table must have one row for each sample and each of the {num_nodes} nodes, "
            f"got {len(cells)} rows for {numbers.max() + 1} samples and {len(nodes)} nodes. Drop "
            "repeated rows, and add missing ones as NaN."
        )

    def unstacked(self, table: Labelled) -> Labelled:
        """[N·M, ...] to [N, M, ...]."""
        values = as_tensor("the rows", table.values)[torch.from_numpy(np.argsort(self.cells))]
        others = table.axes[1:] or (None,) * (values.dim() - 1)
        return Labelled(
            values.unflatten(0, (-1, len(self.nodes))), (self.samples, self.nodes, *others)
        )


def completed(old: Index | None, seen: Index | None) -> Index | None:
    """The labels to keep for an axis that had ``old``, after aligned input that had ``seen``."""
    if seen is None or (old is not None and is_positional(seen)):
        return old
    if old is None or is_positional(old) or (old.hasnans and agree(seen, old)):
        return as_index(seen.to_numpy()) if is_default(seen) else seen
    return old


def _distinct(labels: Index) -> tuple[np.ndarray, Index]:
    """Each row's number among the distinct labels, and those in order of appearance."""
    numbers, distinct = labels.factorize(use_na_sentinel=False)
    return numbers, as_index(distinct)


def _are_nodes(labels: Index, names: Index | None) -> bool:
    if names is None or is_positional(names) or is_positional(labels) or not len(labels):
        return False
    return bool((find(labels, names) >= 0).all()) or same_set(labels, names)


def _digest(labels: Index) -> str:
    return hashlib.sha256(repr(as_text(labels).tolist()).encode()).hexdigest()[:12]
