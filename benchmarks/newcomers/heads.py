"""The heads that are compared, tuned with their defaults on the old stations."""

import copy

from networks import COUNTS

from torch_nrlrg import NRLRGHead
from torch_nrlrg.graph import knn_graph, kriging_graph


def on_kriging_graph(split, elevation=False):
    covariates = split.old.elevation if elevation else None
    return _tuned(split, kriging_graph(split.old.coordinates, covariates=covariates))


def on_knn_graph(split):
    return _tuned(split, knn_graph(split.old.coordinates, metric="geodesic"))


def _tuned(split, graph):
    head = NRLRGHead(split.features.shape[1], graph, bias=True)
    return head.tune(split.features, split.old.training)


def grown(head, split, elevation=False):
    """For each number of readings, a copy of the head that all newcomers have joined."""
    new = split.new
    for count in COUNTS:
        readings = new.last(count) if count else None
        covariates = new.elevation if elevation else None
        yield copy.deepcopy(head).grow_at(new.coordinates, readings, covariates=covariates)
