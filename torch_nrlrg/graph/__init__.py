"""Graphs from station coordinates."""

from torch_nrlrg.graph._builders import SpatialGraph, kernel_graph, knn_graph

__all__ = ["SpatialGraph", "kernel_graph", "knn_graph"]
