"""The checked graph that the solvers work on.

Its structure stays on the host, where index work is cheap; what multiplies features is built per
device on first use.
"""

import hashlib
from collections.abc import Callable
from functools import cached_property
from typing import Any, Self, TypeVar

import numpy as np
import scipy.sparse as sp
import torch
from scipy.sparse.csgraph import connected_components, reverse_cuthill_mckee
from torch import Tensor

from torch_nrlrg._torch.growing_array import GrowingArray
from torch_nrlrg._torch.modes import without_autograd
from torch_nrlrg.graph._adjacency.product import Adjacency
from torch_nrlrg.graph._stations.positions import Positions

T = TypeVar("T")
Edges = tuple[np.ndarray, np.ndarray, np.ndarray]  # rows, columns, weights

_NO_EDGES: Edges = (np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0))
_REORDER_FROM_NODES = 5000  # below this the features of all nodes sit in the cache anyway
_WEIGHT_NEIGHBOURS = 8  # that a newcomer takes its node weight from
_MAX_DECOMPOSED_NODES = 20_000


class Graph:
    """An immutable symmetric adjacency, with positive weights and no self-loops.

    A directed graph is held as its two-way mean (A + Aᵀ)/2, which has the same Σ a_ij (y_i − y_j)².
    Edges of appended nodes wait in a short sorted list beside the matrix, so that an append does
    not copy the old edges.
    """

    positions: Positions | None = None  # of a subclass whose cost links newcomers by position
    is_laplacian = True  # of the operator
    _weight: GrowingArray | None = None
    _directed: sp.csr_array | None = None  # the edges among the first nodes, if not symmetric

    def __init__(
        self, base: sp.csr_array, recent: Edges = _NO_EDGES, degree: np.ndarray | None = None
    ) -> None:
        self._base, self._recent = base, recent
        self.degree: np.ndarray = base @ np.ones(base.shape[0]) if degree is None else degree
        self.num_nodes = len(self.degree)
        self.num_entries: int = base.nnz + len(recent[0])
        self.solves = 0  # a graph that is solved on again is worth decomposing
        self._cache: dict[Any, Any] = {}

    @staticmethod
    def of_edges(edges: sp.csr_array) -> "Graph":
        """From a checked adjacency, which may be directed."""
        graph = Graph(mean := _mean(edges, edges.T.tocsr()))
        graph._directed = None if mean is edges else edges
        return graph

    def __reduce__(self) -> tuple[Any, ...]:
        return Graph, (self.matrix,), {"_weight": self._weight, "_directed": self._directed}

    @property
    def matrix(self) -> sp.csr_array:
        if self._base.shape[0] < self.num_nodes:
            base, shape = self._base, (self.num_nodes, self.num_nodes)
            starts = np.pad(base.indptr, (0, self.num_nodes - base.shape[0]), mode="edge")
            rows, columns, weights = self._recent
            old = compact(sp.csr_array((base.data, base.indices, starts), shape=shape))
            self._base = compact(
                old + compact(sp.csr_array((weights, (rows, columns)), shape=shape))
            )
            self._recent = _NO_EDGES
        return self._base

    @property
    def as_given(self) -> sp.csr_array:
        """The adjacency with the caller's directions, from row to column."""
        if self._directed is None:
            return self.matrix
        later = self.matrix[self._directed.shape[0] :]
        return _bordered(self._directed, later, later)

    @property
    def operator(self) -> "Graph":
        """The operator over nodes that the cost smooths with, as degrees less edges."""
        return self

    @property
    def node_weight(self) -> np.ndarray | None:
        """[M, C or 1], what each node's squared errors are multiplied by; ``None`` for all ones."""
        return None if self._weight is None else self._weight.values

    def node_weight_on(self, device: torch.device) -> Tensor | None:
        return None if self._weight is None else torch.from_numpy(self._weight.values).to(device)

    def with_node_weight(self, weights: np.ndarray | None) -> Self:
        """The same graph with other node weights. A NaN takes that of the node's neighbours."""
        if weights is self.node_weight:
            return self
        graph = object.__new__(type(self))
        vars(graph).update(vars(self))  # it shares what is cached of the edges
        if weights is not None and len(unknown := np.flatnonzero(np.isnan(weights).any(1))):
            weights, own = weights.copy(), weights[unknown]
            weights[unknown] = np.where(np.isnan(own), self._around(unknown, weights), own)
        graph._weight = None if weights is None or (weights == 1).all() else GrowingArray(weights)
        return graph

    def closest(self, nodes: np.ndarray, count: int) -> np.ndarray:
        """[len(nodes), at most count], each one's most strongly linked nodes, padded with -1."""
        rows, columns, weights = self.edges_of(nodes)
        order = np.lexsort((-weights, rows))
        ranks, result = (
            np.arange(len(rows)) - rows.searchsorted(rows),
            np.full((len(nodes), count), -1),
        )
        result[rows[ranks < count], ranks[ranks < count]] = columns[order][ranks < count]
        return result

    def _inherit_weights(self, smaller: "Graph") -> None:
        """Take the weights of the first nodes from their graph, and the others' from neighbours."""
        if (old := smaller._weight) is not None:
            newcomers = np.arange(smaller.num_nodes, self.num_nodes)
            self._weight = old.appended(self._around(newcomers, old.values))

    def _around(self, nodes: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The typical weight near each of these nodes; 1 where no neighbour's is known."""
        closest = self.closest(nodes, _WEIGHT_NEIGHBOURS)
        is_known = (closest >= 0) & (closest < len(weights))
        logs = np.where(is_known[..., None], np.log(weights[closest * is_known]), np.nan)
        return np.exp(interquartile_mean(logs.swapaxes(0, 1)))

    def extended(self, outgoing: sp.csr_array, incoming: sp.csr_array) -> "Graph":
        """With P more nodes, given their rows [P, M + P] of the larger A and of its transpose."""
        old, block = self.num_nodes, _mean(outgoing, incoming)
        if len(self._recent[0]) > 4096 + self._base.nnz // 16:
            self.matrix  # noqa: B018 (merges the list)
        rows = old + np.repeat(np.arange(block.shape[0]), np.diff(block.indptr))
        columns, weights = block.indices, block.data
        to_old = columns < old
        rows, columns, weights = (
            np.concatenate(pair)
            for pair in (
                (rows, columns[to_old]),
                (columns, rows[to_old]),
                (weights, weights[to_old]),
            )
        )
        degree = np.concatenate([self.degree, np.zeros(block.shape[0])])
        np.add.at(degree, rows, weights)
        rows, columns, weights = (
            np.concatenate(pair)
            for pair in zip(self._recent, (rows, columns, weights), strict=True)
        )
        order = np.argsort(rows, kind="stable")
        graph = Graph(self._base, (rows[order], columns[order], weights[order]), degree)
        graph._directed = (
            self._directed if block is outgoing else _bordered(self.as_given, outgoing, incoming)
        )
        graph._inherit_weights(self)
        return graph

    def of_nodes(self, nodes: np.ndarray) -> "Graph":
        edges = compact(self.as_given[nodes][:, nodes])
        graph = Graph(edges) if self._directed is None else Graph.of_edges(edges)
        return graph.with_node_weight(None if self.node_weight is None else self.node_weight[nodes])

    def neighbours_of(self, nodes: np.ndarray) -> np.ndarray:
        """With repeats, at a cost in their number."""
        in_base, in_recent = self._spans(nodes)
        return np.concatenate(
            [self._base.indices[ranges(*in_base)], self._recent[1][ranges(*in_recent)]]
        )

    def edges_of(self, nodes: np.ndarray) -> Edges:
        """The edges of some nodes, sorted by row. Rows are positions in ``nodes``."""
        spans, positions = self._spans(nodes), np.arange(len(nodes))
        at, more = (ranges(*span) for span in spans)
        rows, more_rows = (positions.repeat(ends - starts) for starts, ends in spans)
        edges = rows, self._base.indices[at], self._base.data[at]
        if len(more) == 0:
            return edges
        order = np.concatenate([rows, more_rows]).argsort(kind="stable")
        extra = more_rows, self._recent[1][more], self._recent[2][more]
        rows, columns, weights = (np.concatenate(p)[order] for p in zip(edges, extra, strict=True))
        return rows, columns, weights

    def _spans(self, nodes: np.ndarray) -> tuple[tuple[np.ndarray, np.ndarray], ...]:
        """Where the nodes' entries start and end, in the matrix and in the recent list."""
        starts, recent, following = self._base.indptr, self._recent[0], nodes + 1
        return (
            (starts.take(nodes, mode="clip"), starts.take(following, mode="clip")),
            (recent.searchsorted(nodes), recent.searchsorted(following)),
        )

    def enclosed_groups(self, nodes: np.ndarray) -> np.ndarray:
        """Label sorted ``nodes`` by connected component; -1 where it holds other nodes too."""
        owners, neighbours, _ = self.edges_of(nodes)
        outside = len(nodes)
        at = np.searchsorted(nodes, neighbours)
        at[nodes[np.minimum(at, outside - 1)] != neighbours] = outside
        links = sp.csr_array((np.ones(len(at)), (owners, at)), shape=(outside + 1, outside + 1))
        labels = connected_components(links, directed=False)[1]
        return np.where(labels[:-1] == labels[-1], -1, labels[:-1])

    @cached_property
    def fingerprint(self) -> str:
        matrix = self.matrix.sorted_indices()
        digest = hashlib.sha256()
        for part in (matrix.indptr.astype(np.int64), matrix.indices.astype(np.int64), matrix.data):
            digest.update(part.tobytes())
        return f"{self.num_nodes} nodes, {matrix.nnz // 2} edges, hash {digest.hexdigest()[:12]}"

    def adjacency(self, device: torch.device) -> Adjacency:
        return self._cached(("adjacency", device), lambda: Adjacency(self.matrix, device))

    def reordered(self, device: torch.device) -> tuple[np.ndarray | None, Adjacency]:
        """A node order that puts neighbours close in memory, and the adjacency in that order."""

        def reorder() -> tuple[np.ndarray | None, Adjacency]:
            if self.num_nodes < _REORDER_FROM_NODES or self.num_entries > 100 * self.num_nodes:
                return None, self.adjacency(device)
            order = reverse_cuthill_mckee(self.matrix, symmetric_mode=True).astype(np.int64)
            return order, Adjacency(compact(self.matrix[order][:, order]), device)

        return self._cached(("reordered", device), reorder)

    def spectrum(self, device: torch.device) -> tuple[Tensor, Tensor]:
        """The Laplacian's eigenvalues μ [M] and eigenvectors V [M, M]."""

        def decompose() -> tuple[Tensor, Tensor]:
            laplacian = torch.from_numpy(-self.matrix.toarray()).to(device)
            laplacian.diagonal().copy_(torch.from_numpy(self.degree))
            values, vectors = torch.linalg.eigh(laplacian)
            # A large β would magnify the rounding of the zero eigenvalues.
            return values.masked_fill(values < 1e-14 * values[-1], 0.0), vectors

        self.check_decomposable()
        return self._cached(("spectrum", device), decompose)

    def is_decomposed(self, device: torch.device) -> bool:
        return ("spectrum", device) in self._cache

    def check_decomposable(self) -> None:
        if self.num_nodes > _MAX_DECOMPOSED_NODES:
            raise ValueError(
                f"the spectral solver and loo_predict decompose an M×M matrix and take at most "
                f"{_MAX_DECOMPOSED_NODES} nodes, got {self.num_nodes}. Use solver='cg' or 'auto', "
                "and solve on part of the batch in place of leave-one-out."
            )

    def _cached(self, key: Any, build: Callable[[], T]) -> T:
        if key not in self._cache:
            self._cache[key] = without_autograd(build)()
        return self._cache[key]


def compact(matrix: sp.csr_array) -> sp.csr_array:
    """The matrix with 32-bit indices where they suffice: products with them are faster."""
    index = np.int32 if max(matrix.nnz, *matrix.shape) < 2**31 else np.int64
    matrix.indices = matrix.indices.astype(index, copy=False)
    matrix.indptr = matrix.indptr.astype(index, copy=False)
    return matrix


def _mean(a: sp.csr_array, b: sp.csr_array) -> sp.csr_array:
    """(a + b) / 2, which is ``a`` itself if the two are equal. ``b`` has sorted indices."""
    ordered = a if a is b or a.has_sorted_indices else a.sorted_indices()
    parts = "indptr", "indices", "data"
    if a is b or all(np.array_equal(getattr(ordered, part), getattr(b, part)) for part in parts):
        return a
    return compact((a + b) / 2)


def _bordered(old: sp.csr_array, outgoing: sp.csr_array, incoming: sp.csr_array) -> sp.csr_array:
    """An adjacency with more nodes, given as to ``Graph.extended``."""
    first_rows = sp.hstack([old, incoming[:, : old.shape[0]].T], format="csr")
    return compact(sp.vstack([first_rows, outgoing], format="csr"))


def ranges(starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """All the ranges, joined."""
    lengths = ends - starts
    shifts = (ends - lengths.cumsum()).repeat(lengths)
    return shifts + np.arange(len(shifts))


def interquartile_mean(values: np.ndarray) -> np.ndarray:
    """The mean over the first axis, without NaN and the outer quarters; 0 where all are NaN."""
    counts = (~np.isnan(values)).sum(0)
    ranks = np.arange(len(values)).reshape(-1, *[1] * counts.ndim)
    inner = (ranks >= counts // 4) & (ranks < counts - counts // 4)
    return np.where(inner, np.sort(values, 0), 0).sum(0) / inner.sum(0).clip(1)
