"""Graphs of Gaussian weights between stations: how they are built, and how newcomers link in."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace

import numpy as np
import scipy.sparse as sp
import torch
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist
from torch import Tensor

from torch_nrlrg._input.arrays import ArrayLike
from torch_nrlrg._input.labels.index import Index
from torch_nrlrg._input.numbers import non_negative
from torch_nrlrg.graph._stations.coordinates import Metric, along_surface
from torch_nrlrg.graph._stations.positions import POSITION_KEYS, Positions

PLACEMENT_KEYS = (*POSITION_KEYS, "bandwidth", "num_nearest")

_ROUNDING_OF_WEIGHTS = 1e-5  # they may have passed through float32
# Stations are outliers if they are this many times as isolated as any of the rest, ...
_GAP = 4.0
# ... if they are few, since a sparse region is part of the network, ...
_MAX_OUTLIER_SHARE = 0.1
# ... and if they would widen the bandwidth by more than this factor.
_MAX_INFLUENCE = 2.0
# Among a handful of stations, chance alone often leaves one that far out.
_HANDFUL, _MAX_INFLUENCE_ON_HANDFUL = 5, 8.0


@dataclass(frozen=True, eq=False)
class SpatialGraph:
    """Stations and their edges, of weight exp(−(distance / bandwidth)²).

    Made by :func:`knn_graph` or :func:`kernel_graph`. The bandwidth and the old edges stay as
    they are when stations are added, as ``NRLRGHead.grow`` requires.
    """

    adjacency: Tensor
    coordinates: Tensor
    metric: Metric
    bandwidth: float
    k: int | None
    _names: Index | None = field(default=None, repr=False)
    _coordinate_names: Index | None = field(default=None, repr=False)

    @property
    def edge_index(self) -> Tensor:
        """[2, E], the edges as PyG takes them."""
        return self.adjacency.to_sparse().indices()

    @property
    def edge_weight(self) -> Tensor:
        """[E], the weights of those edges."""
        return self.adjacency.to_sparse().values()

    def edge_weights(self, coordinates: ArrayLike) -> Tensor:
        """Edges for ``grow``: [M] for one position [D], [P, M + P] for positions [P, D].

        Several newcomers get the edges that they would get arriving in that order.
        """
        placement = placement_of(self)
        new, single = placement.positions.read_new(coordinates)
        weights = torch.from_numpy(placement.with_newcomers(new, once=True)[1].toarray())
        return weights[0, :-1] if single else weights

    def extended(self, coordinates: ArrayLike) -> "SpatialGraph":
        """The graph with these stations, [D] or [P, D], added by :meth:`edge_weights`."""
        placement = placement_of(self)
        new, _ = placement.positions.read_new(coordinates)
        placement, edges = placement.with_newcomers(new, once=True)
        rows = torch.from_numpy(edges.toarray())
        columns = rows[:, : len(self.coordinates)].T
        if self.adjacency.is_sparse:
            rows, columns = rows.to_sparse(), columns.to_sparse()
        adjacency = torch.cat([torch.cat([self.adjacency, columns], 1), rows])
        adjacency = adjacency.coalesce() if adjacency.is_sparse else adjacency
        return spatial_graph(adjacency, placement.positions, self.bandwidth, self.k)


def knn_graph(
    coordinates: ArrayLike, k: int = 8, *, metric: Metric, bandwidth: float | None = None
) -> SpatialGraph:
    """Join each station to its ``k`` nearest, in both directions. The adjacency is sparse.

    Args:
        coordinates: [M, D]; for ``"geodesic"``, [M, 2] latitude and longitude in degrees.
            Columns named like ``lat`` and ``lon`` are found by name. Row labels, or else a column
            such as ``station``, name the nodes.
        k: Neighbours per station; all the others where there are fewer.
        metric: ``"geodesic"`` (great circles, in km) or ``"euclidean"``.
        bandwidth: By default, the root of twice the mean squared distance to the neighbours,
            leaving out a few stations that lie far from all others.
    """
    if not isinstance(k, int | np.integer) or k < 1:
        raise ValueError(f"k must be an integer >= 1, got {k!r}")
    positions = Positions.read(coordinates, metric)
    points, size = positions.points, len(positions)
    chords, nearest = KDTree(points).query(points, range(1, min(k + 1, size) + 1))
    # Among stations at one position, a station need not be its own first match, or any.
    other = nearest != np.arange(size)[:, None]
    other[other.all(1), -1] = False
    rows, columns = np.nonzero(other)[0], nearest[other]
    distances = along_surface(chords[other], metric)
    bandwidth = _bandwidth(
        bandwidth, lambda: _default_bandwidth(points, distances.reshape(size, -1), metric)
    )
    pairs, first = np.unique(
        np.concatenate([rows * size + columns, columns * size + rows]), return_index=True
    )
    adjacency = torch.sparse_coo_tensor(
        torch.from_numpy(np.stack(np.divmod(pairs, size))),
        torch.from_numpy(_gaussian(np.tile(distances, 2)[first], bandwidth)),
        (size, size),
        device="cpu",
        is_coalesced=True,
        check_invariants=False,
    )
    return spatial_graph(adjacency, positions, bandwidth, k)


def kernel_graph(
    coordinates: ArrayLike, *, metric: Metric, bandwidth: float | None = None
) -> SpatialGraph:
    """The paper's fully connected graph, a_ij = exp(−d_ij² / Σ d²). The adjacency is dense.

    The sum runs over all ordered pairs; ``bandwidth`` replaces its root. Other arguments are as
    in :func:`knn_graph`.
    """
    positions = Positions.read(coordinates, metric)
    distances = along_surface(cdist(positions.points, positions.points), metric)
    bandwidth = _bandwidth(bandwidth, lambda: float(np.square(distances).sum()) ** 0.5)
    adjacency = torch.from_numpy(_gaussian(distances, bandwidth)).fill_diagonal_(0)
    return spatial_graph(adjacency, positions, bandwidth, None)


@dataclass(frozen=True)
class Placement:
    """The rule by which such a graph links a newcomer at a position."""

    positions: Positions
    bandwidth: float
    k: int | None  # None links a newcomer to all

    def with_newcomers(
        self, new: Positions, *, once: bool = False
    ) -> tuple["Placement", sp.coo_array]:
        """Also their rows [P, M + P] of the adjacency, as if they had arrived in order."""
        old, positions = len(self.positions), self.positions.extended(new)
        size = len(positions)
        if self.k is None:
            index = np.broadcast_to(np.arange(size), (len(new), size))
            arrivals = np.arange(old, size)[:, None]
            distances = np.where(index < arrivals, positions.distances(arrivals, index[:1]), np.inf)
        else:
            index, distances = positions.nearest_earlier(old, min(self.k, size), once=once)
        linked = np.isfinite(distances)
        rows, columns = np.nonzero(linked)[0], index[linked]
        weights, back = _gaussian(distances[linked], self.bandwidth), columns >= old
        entries = (
            np.concatenate([weights, weights[back]]),
            (
                np.concatenate([rows, columns[back] - old]),
                np.concatenate([columns, rows[back] + old]),
            ),
        )
        return replace(self, positions=positions), sp.coo_array(entries, shape=(len(new), size))

    def with_unknown(self, count: int) -> "Placement":
        return replace(self, positions=self.positions.extended_unknown(count))

    def of_nodes(self, nodes: np.ndarray) -> "Placement":
        return replace(self, positions=self.positions.of_nodes(nodes))

    def explains(self, adjacency: sp.csr_array) -> bool:
        """Whether each edge between known positions has the weight that this rule gives it."""
        if adjacency.shape[0] != len(self.positions):
            return False
        edges = adjacency.tocoo()
        expected = _gaussian(self.positions.distances(*edges.coords), self.bandwidth)
        return not (abs(edges.data - expected) > _ROUNDING_OF_WEIGHTS).any()

    def entries(self) -> dict[str, Tensor | None]:
        return self.positions.entries() | {
            "bandwidth": torch.tensor(self.bandwidth, dtype=torch.float64),
            "num_nearest": None if self.k is None else torch.tensor(self.k),
        }

    @classmethod
    def load(cls, saved: Mapping[str, Tensor], num_nodes: int) -> "Placement | None":
        if not saved["bandwidth"].numel():
            return None
        k = int(saved["num_nearest"]) if saved["num_nearest"].numel() else None
        return cls(Positions.load(saved, num_nodes), float(saved["bandwidth"]), k)


def _gaussian(distances: np.ndarray, bandwidth: float) -> np.ndarray:
    return np.exp(-np.square(distances / bandwidth))


def _default_bandwidth(points: np.ndarray, distances: np.ndarray, metric: Metric) -> float:
    """√2 times the root mean square of the ``distances`` [M, k] to the neighbours, nearest first.

    A few far stations would make all other weights alike, so they are left out.
    """
    size, k = distances.shape
    bandwidth = _root_of_twice_mean_square(distances)
    if size < 3:
        return bandwidth
    # In a small network an outlier is everybody's neighbour, but not among the nearer half.
    minority = (size - 1) // 2
    isolation = distances[:, min(k, minority) - 1]
    order = np.argsort(isolation)
    at_least = size - min(minority, max(2, int(size * _MAX_OUTLIER_SHARE)))
    ranked = isolation[order[at_least - 1 :]]
    gaps = np.flatnonzero((ranked[1:] > _GAP * ranked[:-1]) & (ranked[:-1] > 0))
    if not len(gaps):
        return bandwidth
    rest = points[order[: at_least + gaps[0]]]
    chords = KDTree(rest).query(rest, range(2, min(k + 1, len(rest)) + 1))[0]
    without = _root_of_twice_mean_square(along_surface(chords, metric))
    limit = _MAX_INFLUENCE if size > _HANDFUL else _MAX_INFLUENCE_ON_HANDFUL
    return without if 0 < limit * without < bandwidth else bandwidth


def _root_of_twice_mean_square(distances: np.ndarray) -> float:
    return float(2 * np.square(distances).sum() / max(distances.size, 1)) ** 0.5


def _bandwidth(given: float | None, default: Callable[[], float]) -> float:
    bandwidth = default() if given is None else non_negative("bandwidth", given)
    if bandwidth == 0:
        raise ValueError(
            "bandwidth must be positive, got 0: pass one, or stations at two or more positions"
        )
    return bandwidth


def spatial_graph(
    adjacency: Tensor, positions: Positions, bandwidth: float, k: int | None
) -> SpatialGraph:
    coordinates = torch.from_numpy(positions.coordinates.copy())
    labels = positions.names, positions.coordinate_names
    return SpatialGraph(adjacency, coordinates, positions.metric, bandwidth, k, *labels)


def placement_of(graph: SpatialGraph) -> Placement:
    labels = graph._names, graph._coordinate_names
    positions = Positions.of(graph.coordinates.cpu().numpy().copy(), graph.metric, None, *labels)
    return Placement(positions, graph.bandwidth, graph.k)
