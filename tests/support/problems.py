"""Seeded problems and comparisons that the tests share."""

import io
from pathlib import Path

import numpy as np
import torch

from torch_nrlrg import NRLRGHead

FIXTURES = Path(__file__).parents[1] / "fixtures"
SOLVERS = ["recursive", "spectral", "cg", "auto"]
TOLERANCE = {"recursive": 1e-9, "spectral": 1e-9, "cg": 1e-6, "auto": 1e-6}


def random_graph(num_nodes, density=0.4, seed=0):
    rng = np.random.default_rng(seed)
    weights = rng.uniform(0.2, 2, (num_nodes, num_nodes))
    upper = np.triu(weights * (rng.random(weights.shape) < density), 1)
    return torch.from_numpy(upper + upper.T)


def random_problem(samples=20, width=4, nodes=7, seed=0, channels=None, density=0.4):
    rng = np.random.default_rng(seed)
    features = rng.normal(0.5, 1, (samples, width))
    targets = rng.normal(1, 2, (samples, nodes) + (() if channels is None else (channels,)))
    return torch.from_numpy(features), torch.from_numpy(targets), random_graph(nodes, density, seed)


def with_gaps(targets, share=0.3, seed=0):
    missing = np.random.default_rng(seed).random(tuple(targets.shape)) < share
    return targets.masked_fill(torch.from_numpy(missing), torch.nan)


def relative_error(actual, expected):
    actual, expected = (
        value.detach().double().numpy() if isinstance(value, torch.Tensor) else np.asarray(value)
        for value in (actual, expected)
    )
    assert actual.shape == expected.shape
    return np.linalg.norm(actual - expected) / (np.linalg.norm(expected) or 1.0)


def reloaded(head):
    file = io.BytesIO()
    torch.save(head.state_dict(), file)
    file.seek(0)
    fresh = NRLRGHead(head.in_features)
    fresh.load_state_dict(torch.load(file, weights_only=True))
    return fresh


def assert_same_state(head, saved):
    state = head.state_dict()
    assert state.keys() == saved.keys()
    assert [key for key in saved if not torch.equal(state[key], saved[key])] == []
