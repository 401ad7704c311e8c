"""Seeded problems with a feature row for each node."""

import numpy as np
import torch
from problems import random_graph, with_gaps

from torch_nrlrg import NRLRGHead


def node_problem(samples=20, width=4, nodes=7, seed=0, channels=None, density=0.4, gaps=0):
    """Nodes differ in their features' means. Features that no target needs are NaN."""
    rng = np.random.default_rng(seed)
    features = rng.normal(0.5, 1, (samples, nodes, width)) + rng.normal(0, 1, (nodes, width))
    targets = rng.normal(1, 2, (samples, nodes) + (() if channels is None else (channels,)))
    features, targets = torch.from_numpy(features), with_gaps(torch.from_numpy(targets), gaps, seed)
    features[targets.isnan().view(samples, nodes, -1).all(-1)] = torch.nan
    return features, targets, random_graph(nodes, density, seed)


def node_head(features, graph, **options):
    return NRLRGHead(features.shape[-1], graph, per_node=True, **options)
