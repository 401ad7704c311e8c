"""Graphs from station coordinates."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import torch
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist
from torch import Tensor

from torch_nrlrg._input.arrays import ArrayLike, as_tensor
from torch_nrlrg._input.numbers import non_negative

Metric = Literal["geodesic", "euclidean"]
_EARTH_RADIUS_KM = 6371.0088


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

    def edge_weights(self, coordinates: ArrayLike) -> Tensor:
        """Edges for ``grow``: [M] for one position [D], [P, M + P] for positions [P, D].

        Several newcomers get the edges that they would get arriving in that order.
        """
        given = as_tensor("coordinates", coordinates)
        new = _read(given[None] if given.dim() == 1 else given, self.metric)
        old, dimensions = self.coordinates.shape
        if new.shape[1] != dimensions:
            raise ValueError(f"coordinates must have {dimensions} columns, got {new.shape[1]}")
        points = _embed(torch.cat([self.coordinates, new]), self.metric)
        distances = _along_surface(cdist(points[old:], points), self.metric)
        distances[:, old:][np.triu_indices(len(new))] = np.inf
        if self.k is not None and self.k < len(points):
            farther = np.argpartition(distances, self.k, axis=1)[:, self.k :]
            np.put_along_axis(distances, farther, np.inf, axis=1)
        weights = _gaussian(distances, self.bandwidth)
        weights[:, old:] = weights[:, old:] + weights[:, old:].T
        return weights[0, :old] if given.dim() == 1 else weights

    def extended(self, coordinates: ArrayLike) -> "SpatialGraph":
        """The graph with these stations, [D] or [P, D], added by :meth:`edge_weights`."""
        new = _read(torch.atleast_2d(as_tensor("coordinates", coordinates)), self.metric)
        rows, old = self.edge_weights(new), len(self.coordinates)
        columns = rows[:, :old].T
        if self.adjacency.is_sparse:
            rows, columns = rows.to_sparse(), columns.to_sparse()
        adjacency = torch.cat([torch.cat([self.adjacency, columns], 1), rows])
        return replace(
            self,
            adjacency=adjacency.coalesce() if adjacency.is_sparse else adjacency,
            coordinates=torch.cat([self.coordinates, new]),
        )


def knn_graph(
    coordinates: ArrayLike, k: int = 8, *, metric: Metric, bandwidth: float | None = None
) -> SpatialGraph:
    """Join each station to its ``k`` nearest, in both directions. The adjacency is sparse.

    Args:
        coordinates: [M, D]; for ``"geodesic"``, [M, 2] latitude and longitude in degrees.
        k: Neighbours per station; all the others where there are fewer.
        metric: ``"geodesic"`` (great circles, in km) or ``"euclidean"``.
        bandwidth: By default, the root of twice the mean squared distance to the neighbours.
    """
    if not isinstance(k, int | np.integer) or k < 1:
        raise ValueError(f"k must be an integer >= 1, got {k!r}")
    coordinates = _read(coordinates, metric)
    points, size = _embed(coordinates, metric), len(coordinates)
    chords, nearest = KDTree(points).query(points, range(1, min(k + 1, size) + 1))
    # Among stations at one position, a station need not be its own first match, or any.
    other = nearest != np.arange(size)[:, None]
    other[other.all(1), -1] = False
    rows, columns = np.nonzero(other)[0], nearest[other]
    distances = _along_surface(chords[other], metric)
    bandwidth = _bandwidth(bandwidth, 2 * np.square(distances).sum() / max(len(distances), 1))
    pairs, first = np.unique(
        np.concatenate([rows * size + columns, columns * size + rows]), return_index=True
    )
    adjacency = torch.sparse_coo_tensor(
        torch.from_numpy(np.stack(np.divmod(pairs, size))),
        _gaussian(np.tile(distances, 2)[first], bandwidth),
        (size, size),
        is_coalesced=True,
        check_invariants=False,
    )
    return SpatialGraph(adjacency, coordinates, metric, bandwidth, k)


def kernel_graph(
    coordinates: ArrayLike, *, metric: Metric, bandwidth: float | None = None
) -> SpatialGraph:
    """The paper's fully connected graph, a_ij = exp(−d_ij² / Σ d²). The adjacency is dense.

    The sum runs over all ordered pairs; ``bandwidth`` replaces its root. Other arguments are as
    in :func:`knn_graph`.
    """
    coordinates = _read(coordinates, metric)
    points = _embed(coordinates, metric)
    distances = _along_surface(cdist(points, points), metric)
    bandwidth = _bandwidth(bandwidth, np.square(distances).sum())
    adjacency = _gaussian(distances, bandwidth).fill_diagonal_(0)
    return SpatialGraph(adjacency, coordinates, metric, bandwidth, None)


def _read(value: ArrayLike, metric: Metric) -> Tensor:
    if metric not in ("geodesic", "euclidean"):
        raise ValueError(f"metric must be 'geodesic' or 'euclidean', got {metric!r}")
    coordinates = as_tensor("coordinates", value).detach().to("cpu", torch.float64, copy=True)
    geodesic = metric == "geodesic"
    if (
        coordinates.dim() != 2
        or not coordinates.numel()
        or (geodesic and coordinates.shape[1] != 2)
    ):
        raise ValueError(
            f"coordinates must have shape [M, {2 if geodesic else 'D'}] with M >= 1, "
            f"got {list(coordinates.shape)}"
        )
    if not coordinates.isfinite().all():
        raise ValueError("coordinates must be finite, got NaN or inf")
    if geodesic and (latitude := coordinates[:, 0].abs().max()) > 90:
        raise ValueError(
            f"latitudes must lie within ±90°, got {latitude:g}: the order is latitude, longitude"
        )
    return coordinates


def _embed(coordinates: Tensor, metric: Metric) -> np.ndarray:
    """Points whose straight-line distances are in the same order as the metric's."""
    if metric == "euclidean":
        return coordinates.numpy()
    latitude, longitude = np.radians(coordinates.numpy()).T
    ring = np.cos(latitude)
    return np.stack([ring * np.cos(longitude), ring * np.sin(longitude), np.sin(latitude)], 1)


def _along_surface(chords: np.ndarray, metric: Metric) -> np.ndarray:
    if metric == "euclidean":
        return chords
    return 2 * _EARTH_RADIUS_KM * np.arcsin(np.minimum(chords / 2, 1))


def _bandwidth(given: float | None, default_squared: float) -> float:
    bandwidth = float(default_squared) ** 0.5 if given is None else non_negative("bandwidth", given)
    if bandwidth == 0:
        raise ValueError(
            "bandwidth must be positive, got 0: pass one, or stations at two or more positions"
        )
    return bandwidth


def _gaussian(distances: np.ndarray, bandwidth: float) -> Tensor:
    return torch.from_numpy(np.exp(-np.square(distances / bandwidth)))
