"""The forms in which callers hold graphs, as matrices and the names of their nodes."""

import sys
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from torch_nrlrg._input.arrays import as_tensor, is_from
from torch_nrlrg._input.edge_weights import edge_weights_of
from torch_nrlrg._input.labels.containers import read_labelled
from torch_nrlrg._input.labels.index import Index, as_index, either
from torch_nrlrg._torch.devices import HOST, widened
from torch_nrlrg.graph._adjacency.structure import Graph
from torch_nrlrg.graph._kriging.builder import KrigingGraph, graph_of_positions
from torch_nrlrg.graph._kriging.parents import ParentGraph
from torch_nrlrg.graph._spatial import Placement, SpatialGraph, spatial_graph

# An adjacency matrix (dense or sparse, with labels or without), a SpatialGraph, a PyG Data, a
# networkx graph or (edge_index, edge_weight).
GraphLike: TypeAlias = Any


def is_pyg_data(value: Any) -> bool:
    return hasattr(value, "edge_index") and hasattr(value, "num_nodes")


def is_whole_graph(value: Any) -> bool:
    """As opposed to a matrix, which in ``grow`` holds only the newcomers' rows."""
    return (
        isinstance(value, SpatialGraph | Graph)
        or is_pyg_data(value)
        or is_from("networkx", "Graph", value)
        or _is_edge_list(value)
    )


def as_matrix(graph: GraphLike) -> Any:
    """An adjacency. Edge weights keep their autograd history."""
    if isinstance(graph, KrigingGraph):
        raise ValueError(
            "a kriging graph has no edge weights, and only NRLRGHead takes it: for anything else, "
            "build a knn_graph of the same coordinates"
        )
    if isinstance(graph, SpatialGraph):
        return graph.adjacency
    if is_from("networkx", "Graph", graph):
        return _from_networkx(graph)
    if _is_edge_list(graph):
        return _from_edges(graph[0], graph[1], None)
    if is_pyg_data(graph):
        if graph.edge_index is None or graph.num_nodes is None:
            raise ValueError("a PyG Data needs edge_index ([2, 0] for no edges) and num_nodes")
        return _from_edges(graph.edge_index, edge_weights_of(graph), graph.num_nodes)
    table = read_labelled("graph", graph)
    return table.aligned(1, table.names(0), "the graph's columns").values


def node_names(graph: GraphLike, checked: Graph) -> Index | None:
    """In the order of ``checked``, which was read from ``graph``."""
    if checked.positions is not None:
        return checked.positions.names
    if isinstance(graph, SpatialGraph):
        return graph._names
    if is_from("networkx", "Graph", graph):
        return as_index(_networkx_nodes(graph)) if len(graph) else None
    if is_pyg_data(graph):
        names = getattr(graph, "node_names", ())
        return as_index(names) if np.shape(names) == (checked.num_nodes,) else None
    table = read_labelled("graph", graph)
    return either(table.names(0), table.names(1))


def public_graph(graph: Graph, placement: Placement | None, names: Index | None) -> GraphLike:
    """The graph in a form that users know, and that reads back as the same graph.

    That is a ``KrigingGraph`` or a ``SpatialGraph`` if it has positions, and else a PyG ``Data``.
    It is a float64 copy on the host, or ``None`` if there are no nodes.
    """
    if not graph.num_nodes:
        return None
    if isinstance(graph, ParentGraph):
        return graph_of_positions(replace(graph.positions, names=names), graph.k, graph.kernel)
    edges = graph.as_given.sorted_indices().tocoo()
    index, weights = torch.from_numpy(np.stack(edges.coords)).long(), torch.from_numpy(edges.data)
    if placement is not None:
        adjacency = _from_edges(index, weights, graph.num_nodes).coalesce()
        adjacency = adjacency.to_dense() if placement.k is None else adjacency
        positions = replace(placement.positions, names=names)
        return spatial_graph(adjacency, positions, placement.bandwidth, placement.k)
    from torch_geometric.data import Data  # slow to import

    labels = None if names is None else names.tolist()
    return Data(edge_index=index, edge_weight=weights, num_nodes=graph.num_nodes, node_names=labels)


def has_incidental_order(graph: GraphLike) -> bool:
    """networkx lists numbered nodes as the edges brought them, where a caller may count upwards."""
    if not is_from("networkx", "Graph", graph):
        return False
    nodes = _networkx_nodes(graph)
    return all(isinstance(node, int | np.integer) for node in nodes) and nodes != sorted(nodes)


def _is_edge_list(value: Any) -> bool:
    """Two rows of a matrix are a pair too, but their first item has one dimension."""
    if not isinstance(value, tuple | list) or len(value) != 2:
        return False
    index = value[0]
    if isinstance(index, tuple | list):
        return len(index) > 0 and np.iterable(index[0])
    return getattr(index, "ndim", 0) == 2


def _from_edges(index: Any, weights: Any, size: int | None) -> Tensor:
    index = as_tensor("edge_index", index).cpu().as_subclass(Tensor)
    # A table of pandas' nullable integers arrives as floats.
    if index.dim() != 2 or len(index) != 2 or (index.is_floating_point() and index.frac().any()):
        raise ValueError(
            f"edge_index must be integers of shape [2, E], got {index.dtype} {list(index.shape)}"
        )
    if size is None:
        size = int(index.max()) + 1 if index.numel() else 0
    if index.numel() and not 0 <= index.min() <= index.max() < size:
        raise ValueError(
            f"edge_index must lie in [0, {size}), got {int(index.min())} to {int(index.max())}"
        )
    count = index.shape[1]
    weights = index.new_ones(count) if weights is None else as_tensor("edge_weight", weights)
    if weights.shape not in ((count,), (count, 1)):
        raise ValueError(f"edge_weight must have shape [{count}], got {list(weights.shape)}")
    weights = widened(weights.flatten(), HOST)
    return torch.sparse_coo_tensor(
        index.long(), weights, (size, size), device=HOST, check_invariants=False
    )


def _networkx_nodes(graph: Any) -> list[Any]:
    """Nodes 0 to M − 1 are columns 0 to M − 1, in whatever order the edges brought them."""
    numbers = list(range(len(graph)))
    return numbers if set(graph) == set(numbers) else list(graph)


def _from_networkx(graph: Any) -> Any:
    if not len(graph):
        return sp.csr_array((0, 0))
    convert = sys.modules["networkx"].to_scipy_sparse_array
    try:
        return convert(graph, _networkx_nodes(graph), dtype=np.float64, format="coo")
    except (TypeError, ValueError) as error:
        raise ValueError(f"the edges' attribute 'weight' must be a number ({error})") from None
