"""The labels that a head has met, by which it orders later input."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torch_nrlrg._input.arrays import ArrayLike, as_tensor
from torch_nrlrg._input.labels.axis import Labels
from torch_nrlrg._input.labels.containers import split
from torch_nrlrg._input.labels.long_form import long_form_of

FEATURES, NODES, CHANNELS = "the features' columns", "the nodes", "the channels"  # in messages


@dataclass(frozen=True)
class Shape:
    """What a head expects, as far as it takes to tell the axes of input apart."""

    width: int | None
    num_nodes: int
    per_node: bool = False


@dataclass(frozen=True)
class Names:
    features: Labels | None = None
    nodes: Labels | None = None
    channels: Labels | None = None

    def completed(self, seen: "Names") -> "Names":
        """With what aligned input adds: labels where there were none, or only positions."""
        return Names(*(completed(old, getattr(seen, axis)) for axis, old in vars(self).items()))

    def digests(self) -> dict[str, object]:
        """For the ranks of a process group to compare."""
        return {
            f"order of the {axis}": f"{labels}, hash {_digest(labels)}"
            for axis, labels in vars(self).items()
            if labels is not None
        }

    def predict(
        self, function: Callable[[Tensor], Tensor], features: ArrayLike, shape: Shape
    ) -> Tensor:
        """Call a function of the features on them in the head's order."""
        given = split("features", features, shape.width)
        if not given.axes:
            return function(as_tensor("features", given.values))
        given = given.transposed(-1, self.features)
        given.check_columns("features", -1, shape.width, self.features)
        given = given.aligned(-1, self.features, FEATURES, "warn")
        if not shape.per_node:
            return function(given.values)
        if len(given.axes) > 2:
            return function(given.aligned(-2, self.nodes, NODES, "warn").values)
        form = long_form_of(given, self.nodes, shape.num_nodes) if len(given.axes) == 2 else None
        if form is None:
            return function(given.values)
        # A table gets one prediction for each of its rows, in their order.
        cube = form.unstacked(given).aligned(1, self.nodes, NODES, "warn")
        columns = form.nodes.find_in(cube.labels(1) or form.nodes)[0]
        samples, nodes = divmod(form.cells, shape.num_nodes)
        return function(cube.values)[torch.from_numpy(samples), torch.from_numpy(columns[nodes])]


def completed(old: Labels | None, seen: Labels | None) -> Labels | None:
    if seen is None or (old is not None and seen.counts):
        return old
    if old is None or old.counts or (not old.known.all() and seen.agrees_with(old)):
        return replace(seen, automatic=False)
    return old


def _digest(labels: Labels) -> str:
    return hashlib.sha256("\0".join(labels.text().tolist()).encode()).hexdigest()[:12]
