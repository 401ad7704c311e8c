"""Seeded networks of stations for the tests of the kriging cost."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from kriging_reference import KrigingReference
from problems import random_problem, relative_error, with_gaps

from torch_nrlrg import NRLRGHead
from torch_nrlrg.graph import KrigingKernel, kriging_graph

KERNEL = KrigingKernel(length=0.6, sill=2.0, nugget=0.2, isotropy=0.3, shared_error=0.8)


@dataclass
class Stations:
    features: torch.Tensor
    targets: torch.Tensor
    places: np.ndarray
    covariates: np.ndarray | None = None
    kernel: KrigingKernel = KERNEL
    k: int = 4
    metric: str = "euclidean"

    def extra(self, nodes):
        return None if self.covariates is None else self.covariates[nodes]

    def graph(self, nodes=slice(None)):
        options = {"metric": self.metric, "covariates": self.extra(nodes), "kernel": self.kernel}
        return kriging_graph(self.places[nodes], self.k, **options)

    def head(self, nodes=slice(None), **options):
        return NRLRGHead(self.features.shape[1], self.graph(nodes), **options)

    def fitted(self, nodes=slice(None), **options):
        return self.head(nodes, **options).fit(self.features, self.targets[:, nodes])

    def join(self, head, nodes):
        return head.grow_at(self.places[nodes], self.targets[:, nodes], self.extra(nodes))

    def reference(self, **options):
        return KrigingReference(self.features, self.targets, self.graph(), **options)

    def error_of(self, head, **options):
        reference, unseen = self.reference(**options), self.features.flip(1) + 0.5
        return max(
            relative_error(head.W, reference.W), relative_error(head(unseen), reference(unseen))
        )


def stations(samples=20, width=4, nodes=9, channels=None, gaps=0.15, seed=0, **fields):
    """With gaps, some histories are short or middling, and one is empty."""
    features, targets, _ = random_problem(samples, width, nodes, seed, channels)
    if gaps:
        targets = with_gaps(targets, gaps, seed)
        for node, kept in [(2, 2), (4, samples // 2), (5, 0), (8, 3)]:
            targets[: samples - kept, node : node + 1] = torch.nan
    problem = Stations(features, targets, np.random.default_rng(seed).random((nodes, 2)), **fields)
    if problem.covariates is not None and not problem.kernel.drift:
        problem.kernel = replace(problem.kernel, drift=(0.7,) * problem.covariates.shape[1])
    return problem


def field(nodes=60, samples=160, width=5, seed=0, shared=0.9, slope=0.0):
    """Features, targets, places and heights. Weights, levels and most of the noise are smooth."""
    rng = np.random.default_rng(seed)
    places, heights = rng.random((nodes, 2)), rng.normal(500, 300, nodes)
    x = np.linalg.norm(places[:, None] - places, axis=-1) / 0.3
    root = np.linalg.cholesky((1 + x) * np.exp(-x) + 0.03 * np.eye(nodes))

    def smooth(count):
        return rng.normal(size=(count, nodes)) @ root.T

    features = rng.normal(size=(samples, width))
    noise = shared**0.5 * smooth(samples) + (1 - shared) ** 0.5 * rng.normal(size=(samples, nodes))
    targets = features @ (1 + 0.5 * smooth(width)) + 280 + 2 * smooth(1) + slope * heights + noise
    return torch.from_numpy(features), torch.from_numpy(targets), places, heights
