"""The graph that gives a head the kriging cost."""

from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor

from torch_nrlrg._input.arrays import ArrayLike
from torch_nrlrg._input.labels.index import Index
from torch_nrlrg.graph._kriging.kernel import KrigingKernel, Scales
from torch_nrlrg.graph._kriging.parents import ParentGraph
from torch_nrlrg.graph._stations.coordinates import Metric
from torch_nrlrg.graph._stations.positions import Positions


@dataclass(frozen=True, eq=False)
class KrigingGraph:
    """Stations, each to be kriged from its ``k`` nearest earlier ones.

    Made by :func:`kriging_graph`. It has no adjacency, as kriging weights may be negative.
    """

    coordinates: Tensor
    covariates: Tensor | None
    metric: Metric
    k: int
    kernel: KrigingKernel
    _names: Index | None = field(default=None, repr=False)
    _coordinate_names: Index | None = field(default=None, repr=False)
    _covariate_names: Index | None = field(default=None, repr=False)


def kriging_graph(
    coordinates: ArrayLike,
    k: int = 20,
    *,
    metric: Metric = "geodesic",
    covariates: ArrayLike | None = None,
    kernel: KrigingKernel | None = None,
) -> KrigingGraph:
    """A graph on which a station without readings is the ordinary kriging of its neighbours.

    Args:
        coordinates: [M, D], as in :func:`knn_graph`.
        k: Each station is kriged from this many of those before it, or from all if there are fewer.
        metric: ``"geodesic"``, for latitude and longitude in degrees, or ``"euclidean"``.
        covariates: [M, E] or [M], such as elevation, in any units.
        kernel: By default one that suits the stations' spacing. ``NRLRGHead.tune`` replaces it.
    """
    if not isinstance(k, int | np.integer) or k < 1:
        raise ValueError(f"k must be an integer >= 1, got {k!r}")
    positions = Positions.read(coordinates, metric, covariates)
    width = positions.covariates.shape[1]
    if kernel is None:
        kernel = Scales.of(positions).kernel()
    elif not isinstance(kernel, KrigingKernel):
        raise ValueError(f"kernel must be a KrigingKernel, got {type(kernel).__name__}")
    elif len(kernel.drift) != width:
        raise ValueError(
            f"the kernel must have a drift for each of the {width} covariates, "
            f"got {len(kernel.drift)}"
        )
    return graph_of_positions(positions, int(k), kernel)


def graph_of_positions(positions: Positions, k: int, kernel: KrigingKernel) -> KrigingGraph:
    coordinates = torch.from_numpy(positions.coordinates.copy())
    covariates = (
        torch.from_numpy(positions.covariates.copy()) if positions.covariates.size else None
    )
    labels = positions.names, positions.coordinate_names, positions.covariate_names
    return KrigingGraph(coordinates, covariates, positions.metric, k, kernel, *labels)


def parents_of(graph: KrigingGraph) -> ParentGraph:
    covariates = None if graph.covariates is None else graph.covariates.numpy().copy()
    labels = graph._names, graph._coordinate_names, graph._covariate_names
    positions = Positions.of(graph.coordinates.numpy().copy(), graph.metric, covariates, *labels)
    return ParentGraph(positions, graph.k, graph.kernel)
