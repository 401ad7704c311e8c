"""One synthetic network, on which a head of any cost can be built."""

from dataclasses import dataclass

import numpy as np
import torch
from kriging_problems import KERNEL, field

from torch_nrlrg import NRLRGHead
from torch_nrlrg.graph import knn_graph, kriging_graph

COSTS = ["paper", "per_node", "kriging"]


@dataclass
class Network:
    cost: str
    features: torch.Tensor  # shared, whatever the cost
    targets: torch.Tensor
    places: np.ndarray

    @classmethod
    def of(cls, cost, nodes=14, samples=60, width=3, seed=0):
        return cls(cost, *field(nodes, samples, width, seed, shared=0.5)[:3])

    def rows(self, samples=slice(None), nodes=None):
        """With features per node, each node sees the shared ones a little distorted."""
        if self.cost != "per_node":
            return self.features[samples]
        ramp = torch.arange(self.features.shape[1])
        rows = self.features[samples, None] * (1 + 0.1 * ramp * torch.tensor(self.places[:, :1]))
        return rows if nodes is None else rows[:, nodes]

    def graph(self, nodes=slice(None), kernel=KERNEL):
        if self.cost == "kriging":
            return kriging_graph(self.places[nodes], 6, metric="euclidean", kernel=kernel)
        return knn_graph(self.places[nodes], 4, metric="euclidean")

    def head(self, graph=None, **options):
        options = {"bias": True, "beta": 0.1, "bias_beta": 0.02} | options
        if self.cost == "per_node":
            options = {"per_node": True, "pooling": 0.01} | options
        return NRLRGHead(
            self.features.shape[1], self.graph() if graph is None else graph, **options
        )

    def join(self, head, nodes, count, samples=slice(None)):
        """With their last ``count`` readings among the samples."""
        readings = self.targets[samples, nodes].clone()
        readings[: len(readings) - count] = torch.nan
        own = {"features": self.rows(samples, nodes)} if self.cost == "per_node" else {}
        return head.grow_at(self.places[nodes], readings, **own)
