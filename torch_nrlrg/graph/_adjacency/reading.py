"""Read and check the caller's graphs and edge weights."""

from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from torch_nrlrg._input.arrays import as_tensor
from torch_nrlrg._torch.devices import HOST, widened
from torch_nrlrg.graph._adjacency.forms import GraphLike, as_matrix, is_whole_graph
from torch_nrlrg.graph._adjacency.structure import Graph, compact
from torch_nrlrg.graph._kriging.builder import KrigingGraph, parents_of

# Weights computed in float32 differ by this much, relative to themselves and to the largest.
_ROUNDING_OF_PAIR, _ROUNDING_OF_LARGEST = 1e-5, 2e-7


def read_graph(graph: GraphLike) -> Graph:
    if isinstance(graph, Graph):
        return graph
    if graph is None:
        return Graph(sp.csr_array((0, 0)))
    if isinstance(graph, KrigingGraph):
        return parents_of(graph)
    entries = _entries("graph", as_matrix(graph))
    if entries.ndim != 2 or entries.shape[0] != entries.shape[1]:
        hint = "; wrap an edge_index as (edge_index, None)" if entries.shape[:1] == (2,) else ""
        if entries.shape[1:] == (2,):
            hint = "; if these are coordinates, pass them through knn_graph or kriging_graph"
        raise ValueError(
            f"graph must be a square adjacency matrix, got shape {list(entries.shape)}{hint}"
        )
    return Graph.of_edges(_positive("graph", entries, 0))


def read_newcomers(edge_weights: GraphLike, graph: Graph) -> tuple[sp.csr_array, sp.csr_array]:
    """The newcomers' outgoing and incoming edges, each [P, M + P].

    Rows alone cannot hold the edges that come from old nodes, so theirs to old nodes go both ways.
    """
    old = graph.num_nodes
    if is_whole_graph(edge_weights):
        _check_extends(larger := read_graph(edge_weights), graph)
        edges = larger.as_given
        return edges[old:], edges[:, old:].T.tocsr()
    entries = _entries("edge_weights", edge_weights)
    shape = entries.shape
    if shape == (old,):
        if sp.issparse(entries):
            entries = sp.coo_array(entries)
            columns, weights = entries.coords[0], entries.data
        else:
            columns = np.flatnonzero(entries != 0)
            weights = entries[columns]
        row = sp.csr_array((weights, columns, [0, len(columns)]), shape=(1, old + 1))
        row = _positive("edge_weights", row, old)
        return row, row
    if shape == (1, old) and sp.issparse(entries):  # SciPy's matrices have no other kind of row
        return read_newcomers(sp.coo_array(entries).reshape(old), graph)
    if len(shape) != 2 or shape[0] == 0 or shape[1] != old + shape[0]:
        raise ValueError(
            f"edge_weights must have shape [{old}] for one new node or [P, {old} + P] for P, "
            f"got {list(shape)}. To add a station by its position, use grow_at."
        )
    rows = _positive("edge_weights", entries, old)
    return rows, sp.hstack([rows[:, :old], rows[:, old:].T], format="csr")


def _entries(name: str, value: Any) -> Any:
    """A float64 NumPy or SciPy array, with any duplicate entries still apart."""
    if sp.issparse(value):
        if value.dtype.kind == "c":
            raise ValueError(f"{name} must be real, got {value.dtype}")
        return value.astype(np.float64, copy=False)
    if isinstance(value, Tensor) and value.layout != torch.strided and not value.is_complex():
        coo = value.detach().cpu().to_sparse_coo()
        if coo.dense_dim() == 0:
            # The public accessors would first sum duplicates, hiding a negative one.
            entries = (coo._values().double().numpy(), tuple(coo._indices().numpy()))
            return sp.coo_array(entries, shape=tuple(coo.shape))
    return widened(as_tensor(name, value).detach(), HOST).numpy()


def _positive(name: str, entries: Any, first_node: int) -> sp.csr_array:
    """A checked copy without zeros and self-loops. Row 0 is that of ``first_node``."""
    if sp.issparse(entries):
        coo = entries.tocoo()
        (rows, columns), weights = coo.coords, coo.data
    else:
        rows, columns = np.nonzero(entries != 0)
        weights = entries[rows, columns]
    bad = ~((weights >= 0) & (weights < np.inf))
    if bad.any():
        at = bad.argmax()
        raise ValueError(
            f"{name} must have finite, non-negative weights, got {weights[at]} between nodes "
            f"{rows[at] + first_node} and {columns[at]}"
        )
    keep = (weights > 0) & (rows + first_node != columns)
    if not keep.all():
        rows, columns, weights = rows[keep], columns[keep], weights[keep]
    return compact(sp.csr_array((weights, (rows, columns)), shape=entries.shape))


def _first_difference(a: sp.csr_array, b: sp.csr_array) -> tuple[int, int] | None:
    """An entry in which two matrices differ by more than rounding."""
    larger = a.maximum(b)
    excess = (abs(a - b) - _ROUNDING_OF_PAIR * larger).tocoo()
    beyond = np.flatnonzero(excess.data > _ROUNDING_OF_LARGEST * larger.data.max(initial=0))
    return (int(excess.row[beyond[0]]), int(excess.col[beyond[0]])) if len(beyond) else None


def _check_extends(larger: Graph, graph: Graph) -> None:
    old = graph.num_nodes
    if larger.num_nodes <= old:
        raise ValueError(
            f"expected a graph of more than the head's {old} nodes, got {larger.num_nodes}; "
            "use set_graph for other edges and remove_nodes for fewer nodes"
        )
    if (pair := _first_difference(larger.matrix[:old, :old], graph.matrix)) is not None:
        raise ValueError(
            f"the first {old} nodes must keep their edges, but the weight between nodes {pair[0]} "
            f"and {pair[1]} changed from {graph.matrix[pair]:g} to {larger.matrix[pair]:g}. Use "
            "grow_at, or the old graph's extended(coordinates), which keep them. If the change is "
            f"meant, first call set_graph with the new edges among these {old} nodes."
        )
