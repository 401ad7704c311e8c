"""On extreme inputs a fit is within 1e-6 of the minimiser in 150 digits, or it warns."""

import warnings
from decimal import Decimal, localcontext

import numpy as np
import pytest
from node_problems import node_head, node_problem
from precise_reference import exact
from problems import relative_error

from torch_nrlrg import NRLRGWarning


def precise_predictions(features, targets, graph, weights, alpha, beta, pooling, bias):
    with localcontext(prec=150):
        (count, nodes, width), seen = features.shape, ~np.isnan(targets)
        design = exact(np.concatenate([features, np.ones((count, nodes, int(bias)))], -1))
        weighted = design * exact(seen * weights[:, None])[..., None]
        grams = [weighted[:, node].T @ design[:, node] for node in range(nodes)]
        metric = sum(grams) * exact(weights).sum() / exact(seen * weights[:, None]).sum()
        edges, size = exact(graph), width + bias
        spread = Decimal(pooling) * (exact(np.eye(nodes)) - 1 / Decimal(nodes))
        matrix = np.kron(Decimal(beta) * (np.diag(edges.sum(1)) - edges) + spread, metric)
        for node, gram in enumerate(grams):
            own = slice(node * size, (node + 1) * size)
            matrix[own, own] += gram + np.diag(exact([alpha] * width + [0] * bias))
        rhs = (weighted * exact(np.nan_to_num(targets))[..., None]).sum(0).ravel()
        system = np.c_[matrix, rhs]
        for pivot in range(len(system)):
            row = system[pivot] / system[pivot, pivot]
            system -= np.outer(system[:, pivot], row)
            system[pivot] = row
        solution = system[:, -1].reshape(nodes, size)
        return solution[:, :width].T.astype(float), (design * solution).sum(-1).astype(float)


def extreme_problem(seed):
    rng = np.random.default_rng(seed)
    features, targets, graph = (t.numpy() for t in node_problem(8, 3, 5, seed, density=1))
    weights = np.ones(8)
    kinds = rng.random(7) < 0.35
    if kinds[0]:  # a far node, without readings
        graph[0] = graph[:, 0] = graph[0] * 10.0 ** rng.integers(-40, -3)
        targets[:, 0] = np.nan
    if kinds[1]:  # nodes offline since long-forgotten samples
        weights[:3], targets[3:, 1:3] = 10.0 ** rng.integers(-40, -3), np.nan
    if kinds[2]:  # a node embedding, which does not vary over the samples
        features[..., 2] = features[0, :, 2]
    if kinds[3]:
        features[..., 1] = features[..., 0] + features[..., 1] * 10.0 ** rng.integers(-9, -1)
    if kinds[4]:
        features *= 10.0 ** rng.integers(-5, 7, 3)
    if kinds[5]:  # one node's features are in other units
        features[:, 3] *= 10.0 ** rng.integers(-4, 5)
    if kinds[6]:
        targets[2:, 4] = np.nan
    options = {
        "alpha": rng.choice([1e-8, 1e-3, 1]),
        "beta": rng.choice([1e-9, 1e-3, 1, 1e4]),
        "pooling": rng.choice([0, 0, 1e-9, 0.1, 1e6]),
        "bias": bool(rng.integers(2)),
    }
    return features, targets, graph, weights, options


@pytest.mark.parametrize("seed", range(60))
def test_a_fit_is_exact_or_says_that_it_is_not(seed):
    features, targets, graph, weights, options = extreme_problem(seed)
    head = node_head(features, graph, **options)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", NRLRGWarning)
        head.fit(features, targets, weights)
    W, predictions = precise_predictions(features, targets, graph, weights, **options)
    error = max(relative_error(head.W, W), relative_error(head(features), predictions))
    assert error < 1e-6 or any("Rounding limits" in str(warning.message) for warning in caught)
