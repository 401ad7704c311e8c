"""Graphs from station coordinates."""

from torch_nrlrg.graph._builders import SpatialGraph, kernel_graph, knn_graph
from torch_nrlrg.graph._kriging import KrigingGraph, kriging_graph
from torch_nrlrg.graph._kriging_kernel import KrigingKernel

__all__ = [
    "KrigingGraph",
    "KrigingKernel",
    "SpatialGraph",
    "kernel_graph",
    "knn_graph",
    "kriging_graph",
]
