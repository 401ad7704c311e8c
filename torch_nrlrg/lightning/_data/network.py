"""A data module's graph, with the positions and names of its nodes."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from torch_geometric.data import Data

from torch_nrlrg import graph as graphs
from torch_nrlrg._head.interface import graph_of, metadata_of, update_metadata
from torch_nrlrg._head.metadata import Metadata
from torch_nrlrg._input.labels.index import Index
from torch_nrlrg.graph._adjacency.forms import GraphLike, public_graph
from torch_nrlrg.graph._adjacency.structure import Graph
from torch_nrlrg.graph._kriging.parents import ParentGraph
from torch_nrlrg.head import NRLRGHead
from torch_nrlrg.lightning._data.rows import read_array

_BUILDERS = ("knn_graph", "kernel_graph", "kriging_graph")
# Relative to the largest: one copy of a graph may have passed through float32.
_SAME_WEIGHTS = 1e-6


@dataclass(frozen=True)
class Network:
    """A checked graph and what is known of its nodes, ready to be given to a head."""

    graph: Graph
    metadata: Metadata

    @classmethod
    def read(cls, given: GraphLike, shape: Sequence[int], names: Index | None = None) -> "Network":
        """For targets [N, M] with these names. If it has names too, it is put in their order."""
        if isinstance(given, Network):
            return given
        if isinstance(given, Mapping):
            given = _built(**given)
        graph, metadata = Metadata.of_graph(_loaded("graph", given))
        if graph.num_nodes != shape[1]:
            hint = ". They look transposed: time must come first." * (graph.num_nodes == shape[0])
            raise ValueError(
                f"graph must have the targets' {shape[1]} nodes, got {graph.num_nodes}{hint}"
            )
        return cls(*metadata.in_order_of(graph, names))

    def of_nodes(self, nodes: np.ndarray) -> "Network":
        if np.array_equal(nodes, np.arange(self.graph.num_nodes)):
            return self
        return Network(self.graph.of_nodes(nodes), self.metadata.of_nodes(nodes))

    def is_in_order_of(self, head: NRLRGHead) -> bool:
        """Whether the first nodes have the head's edges, whatever the readings call them.

        A graph without names cannot follow readings whose columns come in another order.
        """
        count = head.num_nodes
        if not head.per_node or not 0 < count <= self.graph.num_nodes:
            return False
        own, heads = self.graph.as_given[:count, :count], graph_of(head).as_given
        return bool(abs(own - heads).max() <= _SAME_WEIGHTS * heads.max())

    def as_data(self) -> Data:
        if isinstance(self.graph, ParentGraph):
            raise ValueError("a kriging graph has no edges for a backbone: use knn_graph here")
        return public_graph(self.graph, None, None)

    def for_users(self) -> Data | graphs.KrigingGraph:
        return public_graph(self.graph, None, self.metadata.names.nodes)

    def check_can_grow(self, head: NRLRGHead) -> None:
        own, others = graph_of(head).positions, self.graph.positions
        if own is None and others is not None:
            raise ValueError(
                "the data module has a kriging graph and the head another kind: make the head "
                "without a graph, so that it takes the data module's"
            )
        if own is not None and not (
            others is not None
            and np.array_equal(own.coordinates, others.coordinates[: len(own)])
            and np.array_equal(own.covariates, others.covariates[: len(own)])
        ):
            raise ValueError(
                "a head on a kriging graph grows by position, so GrowGraph needs the data module's "
                "graph to be a kriging_graph of all stations, with the head's first"
            )

    def grow(self, head: NRLRGHead) -> None:
        """Give a head on the first of these nodes the others, without readings."""
        if (positions := self.graph.positions) is not None:  # the head links its newcomers itself
            new = positions.of_nodes(np.arange(head.num_nodes, len(positions)))
            head.grow_at(new.coordinates, None, new.covariates if new.covariates.size else None)
            return
        head.grow(self.graph)
        placement = self.metadata.placement or metadata_of(head).placement
        update_metadata(head, placement=placement, graph_reordered=self.metadata.graph_reordered)


def _built(builder: str | None = None, **arguments: Any) -> GraphLike:
    """A graph as a config can give it."""
    if builder not in _BUILDERS:
        raise ValueError(f"the graph's builder must be one of {_BUILDERS}, got {builder!r}")
    for name in arguments.keys() & {"coordinates", "covariates"}:
        arguments[name] = _loaded(name, arguments[name])
    try:
        return getattr(graphs, builder)(**arguments)
    except TypeError as error:
        raise ValueError(f"the graph cannot be built: {error}") from None


def _loaded(name: str, value: Any) -> Any:
    return read_array(name, value) if isinstance(value, str | os.PathLike) else value
