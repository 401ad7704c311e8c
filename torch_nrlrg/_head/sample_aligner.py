"""Puts samples in the head's order before its cost sees them, and notes their labels."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import islice
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_nrlrg._costs import cost_of
from torch_nrlrg._costs.base import Cost
from torch_nrlrg._gradients.solution import Solution
from torch_nrlrg._head.metadata import Metadata
from torch_nrlrg._head.state import State
from torch_nrlrg._input.arrays import ArrayLike
from torch_nrlrg._input.batch import Batch, is_batch
from torch_nrlrg._input.labels.index import (
    Index,
    either,
    find,
    is_positional,
    joined,
    shown,
    unknown,
)
from torch_nrlrg._input.labels.labelled_batch import Arguments, LabelledBatch, sample_labels
from torch_nrlrg._input.labels.matching import differences, how_aligned, match, same_set
from torch_nrlrg._input.labels.names import Names, Shape, completed
from torch_nrlrg._torch.distributed import Group, gather
from torch_nrlrg._torch.modes import drawn
from torch_nrlrg.errors import warn

_PLAIN = (Tensor, np.ndarray, type(None))


def shape_of(cost: Cost) -> Shape:
    return Shape(cost.width, cost.graph.num_nodes, cost.settings.per_node)


class SampleAligner:
    """Aligns the samples of one call. Afterwards ``cost`` and ``metadata`` go with its result.

    Predictions carry no labels, so their columns must be where the caller expects them. Hence the
    first targets that a head meets put its graph in their order, and later ones follow that order.
    """

    def __init__(
        self,
        cost: Cost,
        metadata: Metadata,
        state: State | None,
        *,
        anew: bool = False,
        keep_rows: bool = True,
    ) -> None:
        self.cost, self._metadata = cost, metadata
        self._is_fitted, self._anew = state is not None, anew or state is None
        self._keep_rows = keep_rows and cost.settings.keep_features and not cost.settings.per_node
        self._num_earlier = 0 if anew or state is None else state.num_samples
        self._batches: list[tuple[Index | None, int]] = []  # the labels and number of their rows

    @property
    def metadata(self) -> Metadata:
        if all(rows is None for rows, _ in self._batches):
            return self._metadata
        batches = (self._metadata.rows_up_to(self._num_earlier), self._num_earlier), *self._batches
        parts = [unknown(count) if rows is None else rows for rows, count in batches if count]
        return replace(self._metadata, rows=completed(None, joined(*parts)) if parts else None)

    def read(self, arguments: Arguments, device: torch.device) -> Batch:
        batch = self._read(arguments)
        if self._anew:
            self._start(_names_of(batch))
        arguments = self._aligned(batch)
        return self.cost.read(*arguments, device)

    def aligned_batches(self, batches: Iterable[Any], group: Group) -> Iterator[Any]:
        """Draws the first batch at once, as its labels may change ``cost``."""
        stream = map(self._read, drawn(batches))
        first: list[Any] = []
        try:
            first += islice(stream, 1)
        except Exception as error:  # raised where the other ranks will hear of it
            first.append(error)
        names = _names_of(first[0] if first else None)
        if group is not None:  # each axis as the first rank that has labels for it
            shares = [vars(share).values() for share in gather(names, group)]
            names = Names(*(either(*axis) for axis in zip(*shares, strict=True)))
        self._start(names)
        return self._resumed(first, stream)

    def realigned(self, batches: Iterable[Any]) -> Iterator[Any]:
        """The same batches on a later pass, whose rows have been noted."""
        for batch in map(self._read, drawn(batches)):
            is_labelled = isinstance(batch, LabelledBatch)
            yield batch.aligned(self._metadata.names).arguments if is_labelled else batch

    def join_ranks(self, group: Group) -> None:
        """After the last batch: every rank gets the labels of all rows, in rank order."""
        if group is None:
            return
        own = replace(self.metadata, placement=None), sum(count for _, count in self._batches)
        self._batches = []
        for share, count in gather(own, group):
            names = self._metadata.names.completed(share.names)
            if not share.names.digests().items() <= names.digests().items():
                raise ValueError(
                    "the ranks' columns are in different orders; label those of the first batch"
                )
            self._note(names, share.rows, share.rows_shifted, count)

    def _read(self, batch: Any) -> Any:
        """Plain arrays pass untouched, and so does what is no batch, for the cost to refuse."""
        if not is_batch(batch) or all(isinstance(part, _PLAIN) for part in batch):
            return batch
        arguments = batch[0], batch[1], batch[2] if len(batch) == 3 else None
        return LabelledBatch.read(arguments, self._metadata.names, shape_of(self.cost))

    def _resumed(self, first: list[Any], stream: Iterator[Any]) -> Iterator[Any]:
        if first and isinstance(first[0], Exception):
            raise first[0]
        if first:
            yield self._aligned(first.pop())  # lets go of it, so only one batch is held at a time
        yield from map(self._aligned, stream)

    def _start(self, seen: Names) -> None:
        """A new fit forgets all labels but the nodes', which belong to the graph."""
        metadata = self._metadata
        if (seen.nodes is not None or metadata.order_is_incidental) and not self._is_fitted:
            graph, metadata = metadata.in_order_of(self.cost.graph, seen.nodes)
            self.cost = cost_of(self.cost.width, graph, self.cost.settings)
        nodes = metadata.names.nodes
        if (
            seen.nodes is not None
            and not is_positional(seen.nodes)
            and not same_set(seen.nodes, nodes)
        ):
            nodes = _renamed(nodes, seen.nodes) if self._is_fitted and nodes is not None else None
        names = Names().completed(replace(seen, nodes=either(nodes, seen.nodes)))
        self._metadata = replace(metadata, names=names, rows=None, rows_shifted=False)

    def _aligned(self, batch: Any) -> Any:
        if not isinstance(batch, LabelledBatch):
            self._batches.append((None, _length(batch[0]) if is_batch(batch) else 0))
            return batch
        batch = batch.aligned(self._metadata.names)
        rows, shifted = sample_labels(batch.features, batch.targets)
        names = self._metadata.names.completed(batch.names)
        self._note(names, rows, shifted, _length(batch.features.values))
        return batch.arguments

    def _note(self, names: Names, rows: Index | None, shifted: bool, count: int) -> None:
        shifted = shifted or self._metadata.rows_shifted
        self._metadata = replace(self._metadata, names=names, rows_shifted=shifted)
        self._batches.append((rows if self._keep_rows else None, count))


class LabelledSolution(Solution):
    """Puts labelled features in the head's order, and predicts with a cost's solution."""

    _device: torch.device | None = None  # of the solved features; older pickles have none

    def __init__(
        self, solution: Solution, names: Names, shape: Shape, device: torch.device
    ) -> None:
        self._solution, self._names, self._shape, self._device = solution, names, shape, device

    @property
    def W(self) -> Tensor:
        return self._solution.W.to(self._device)

    def __call__(self, features: ArrayLike) -> Tensor:
        return self._names.predict(self._solution, features, self._shape)


def _names_of(batch: Any) -> Names:
    return batch.names if isinstance(batch, LabelledBatch) else Names()


def _length(rows: Any) -> int:
    try:
        return len(rows)
    except TypeError:  # the cost will say what is wrong with them
        return 0


def _renamed(old: Index, given: Index) -> Index:
    """Wholly other names are other data, but a few are more likely a slip."""
    if len(given) != len(old) or is_positional(old) or find(old, given).max() < 0:
        return given
    order = match(given, old)[0]
    warn(
        f"The nodes are labelled {shown(given)}, where {shown(old)} was expected, so "
        f"{how_aligned(given, order)} and renamed.{differences(given, old)}"
    )
    return given[order]
