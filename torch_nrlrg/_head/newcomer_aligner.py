"""Puts newcomers, their edges and their readings in the head's order before its cost sees them."""

from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch

from torch_nrlrg._costs.base import Cost
from torch_nrlrg._head.metadata import Metadata
from torch_nrlrg._head.sample_aligner import shape_of
from torch_nrlrg._head.state import State, grow
from torch_nrlrg._head.stray_values import warn_of_far_covariates
from torch_nrlrg._input.arrays import ArrayLike
from torch_nrlrg._input.labels.containers import Labelled, read_labelled
from torch_nrlrg._input.labels.index import (
    Index,
    any_among,
    as_index,
    either,
    find,
    is_default,
    is_positional,
    joined,
    kind,
    shown,
    unknown,
    with_nulls,
)
from torch_nrlrg._input.labels.labelled_batch import pair_rows, pair_weights, reindexed
from torch_nrlrg._input.labels.matching import column_order, warn_if_backwards
from torch_nrlrg._input.labels.names import CHANNELS, FEATURES
from torch_nrlrg.errors import warn
from torch_nrlrg.graph._adjacency.forms import GraphLike, is_whole_graph
from torch_nrlrg.graph._spatial import Placement

_EDGES = "the columns of edge_weights"


class NewcomerAligner:
    """Aligns one call of ``grow`` or ``grow_at``. Newcomers follow the order of their targets."""

    def __init__(
        self,
        cost: Cost,
        metadata: Metadata,
        state: State,
        targets: ArrayLike | None,
        features: ArrayLike | None,
        sample_weight: ArrayLike | None,
    ) -> None:
        self._cost, self._metadata, self._state = cost, metadata, state
        self._per_node, self._old = cost.settings.per_node, cost.graph.num_nodes
        self._targets, self._features = (
            read_labelled("targets", targets),
            metadata.names.read_features(features, replace(shape_of(cost), num_nodes=0)),
        )
        self._weights = read_labelled("sample_weight", sample_weight)
        self._names: Index | None = None  # the newcomers', as their readings give them
        if self._targets.axes or self._features.axes or self._weights.axes:
            self._align_rows()
            self._align_columns()

    def by_edges(self, edge_weights: GraphLike) -> tuple[State, Metadata]:
        if is_whole_graph(edge_weights):
            return self._by_graph(edge_weights)
        table = read_labelled("edge_weights", edge_weights)
        if table.names(-1) is None:
            self._metadata.warn_if_reordered("edge_weights")
            return self._grown(table.values, None, None)
        if len(table.axes) == 1:
            return self._grown(self._vector_in_order(table), table.name, None)
        table, names = self._rows_in_order(table)
        return self._grown(table.values, names, None)

    def by_position(
        self, coordinates: ArrayLike, covariates: ArrayLike | None
    ) -> tuple[State, Metadata]:
        placement, known = self._metadata.placement, self._metadata.positions(self._cost.graph)
        if known is None or known.num_unknown == len(known):
            raise ValueError(
                "grow_at needs the nodes' positions, and this head has none. Give the head the "
                "graph itself and not its adjacency, as in head.set_graph(knn_graph(coordinates, "
                "metric=...)), which keeps the fit; or pass the newcomer's edges to grow."
            )
        new = known.read_new(coordinates, covariates)[0]
        warn_of_far_covariates(new, known)
        if (order := self._order_of(new.names)) is not None:
            new = new.of_nodes(order)
        if placement is None:  # the cost has its own way to link positions
            return self._grown(new, new.names, None)
        if known.num_unknown:
            _warn_of_unknown(np.flatnonzero(np.isnan(known.coordinates[:, 0])))
        placement, rows = placement.with_newcomers(new)
        if len(new) == 1:
            rows = sp.coo_array((rows.data, rows.coords[1:]), shape=(self._old,))
        return self._grown(rows, new.names, placement)

    def _align_rows(self) -> None:
        metadata, targets = self._metadata, self._targets
        features = self._features.aligned(-1, metadata.names.features, FEATURES)
        if self._per_node:
            features, targets = pair_rows(features, targets)
            rows = features.labels(0)
        else:
            rows = metadata.rows_up_to(self._state.num_samples)
            features = features.with_rows(rows, "the features' rows")
            if rows is None and not metadata.rows_shifted:
                rows = features.labels(0)
            targets = reindexed(targets, rows)
            if not (features.axes or targets.axes):
                self._weights = self._weights.with_rows(rows, "the rows of sample_weight")
        warn_if_backwards("the targets' rows", targets.labels(0), rows)
        self._features, self._targets = features, targets
        self._weights = pair_weights(self._weights, features, targets)

    def _align_columns(self) -> None:
        channels, targets = self._state.layout.channels is not None, self._targets
        if channels and len(targets.axes) > 1:
            targets = targets.aligned(-1, self._metadata.names.channels, CHANNELS)
        self._targets = targets
        self._names = targets.labels(1) if len(targets.axes) == 2 + channels else targets.name
        if self._per_node and len(self._features.axes) == 3:
            self._features = self._features.aligned(1, self._names, "the features' nodes")
            self._names = either(self._names, self._features.labels(1))

    def _order_of(self, names: Index | None) -> np.ndarray | None:
        """The index that puts newcomers with these names in the order of their targets."""
        if names is None or len(names) == 1 or is_default(self._names):
            return None
        return column_order("the newcomers", names, self._names)

    def _vector_in_order(self, edges: Labelled) -> torch.Tensor:
        """The edges of one newcomer, which may name only some of the nodes."""
        nodes = self._metadata.names.nodes
        if nodes is None or len(edges.values) == self._old:
            return edges.aligned(0, nodes, "the entries of edge_weights").values
        numbers = self._metadata.numbers_of(edges.labels(0), "the labels of edge_weights")
        weights = edges.values.new_zeros(self._old)
        return weights.index_put_((torch.from_numpy(numbers),), edges.values)

    def _rows_in_order(self, edges: Labelled) -> tuple[Labelled, Index | None]:
        count, names = len(edges.values), edges.names(0)
        if not count or edges.values.shape[1:] != (self._old + count,):
            return edges, None
        # Rows without names are in the order of the columns that are no old nodes.
        new, columns = unknown(count) if names is None else names, edges.labels(1)
        expected = self._nodes_then(new, None if names is None else columns)
        edges = edges.take(1, column_order(_EDGES, columns, expected, count))
        order, names = self._order_of_all(either(names, edges.labels(1)), count)
        return edges.take(0, order[self._old :] - self._old).take(1, order), names

    def _by_graph(self, given: GraphLike) -> tuple[State, Metadata]:
        graph, own = Metadata.of_graph(given)
        count, names = graph.num_nodes - self._old, None
        if count > 0 and own.names.nodes is not None:
            graph, own = own.in_order_of(graph, self._nodes_then(unknown(count), None), count)
            order, names = self._order_of_all(own.names.nodes, count)
            if (np.diff(order) < 0).any():
                graph, own = graph.of_nodes(order), own.of_nodes(order)
                own = replace(own, graph_reordered=True)
        self._metadata = replace(self._metadata, graph_reordered=own.graph_reordered)
        return self._grown(graph, names, own.placement)

    def _nodes_then(self, new: Index, columns: Index | None) -> Index:
        """Nameless old nodes are those of ``columns`` that are not new, in order."""
        old = self._metadata.names.nodes
        if old is None:
            old = unknown(self._old) if columns is None else columns[find(columns, new) < 0]
        return joined(old, new)

    def _order_of_all(self, labels: Index, count: int) -> tuple[np.ndarray, Index]:
        """For labels that end with the newcomers': the order of all nodes, and those names."""
        order, names = np.arange(self._old + count), labels[-count:]
        if (own := self._order_of(names)) is not None:
            order[self._old :], names = self._old + own, names[own]
        return order, names

    def _grown(
        self, edges: Any, names: Index | None, placement: Placement | None
    ) -> tuple[State, Metadata]:
        readings = self._targets.values, self._features.values, self._weights.values
        state, metadata = grow(self._cost, self._state, edges, *readings), self._metadata
        count = state.graph.num_nodes - self._old
        if (nodes := metadata.names.nodes) is not None:
            # One series of readings is often named for what it measures.
            is_text = count == 1 and kind(nodes) == "text"
            offered = (names, self._names) if is_text else (self._names, names)
            metadata = metadata.with_nodes(joined(nodes, _new_names(offered, nodes, count)))
        if placement is None and metadata.placement is not None:
            placement = metadata.placement.with_unknown(count)
        return state, metadata if placement is None else replace(metadata, placement=placement)


def _new_names(candidates: tuple[Index | None, ...], nodes: Index, count: int) -> Index:
    """A series may be named for its row number, or like every other, as "value"."""
    offered = [
        names
        for names in candidates
        if names is not None and not is_default(names) and (count > 1 or kind(names) == kind(nodes))
    ]
    for names in offered:
        if not any_among(names, nodes):
            return names
    if not offered or is_positional(nodes):
        return unknown(count)
    names, used = offered[0], find(offered[0], nodes) >= 0
    warn(
        f"The head already has nodes named {shown(names[used])}, so such a newcomer is added "
        "without a name. Rename it, or bring an old node's readings with partial_fit."
    )
    return as_index(with_nulls(names.to_numpy(), used))


def _warn_of_unknown(nodes: np.ndarray) -> None:
    warn(
        f"Nodes {np.array2string(nodes, threshold=6)} were added by their edges, so their "
        "positions are unknown and grow_at links no newcomer to them. To link them, first give "
        "set_graph a graph made from all coordinates, such as graph.extended(...)."
    )
