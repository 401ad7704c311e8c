"""``tune`` with features per node."""

import numpy as np
import pytest
import torch
from node_problems import node_head, node_problem
from node_reference import NodeReference
from problems import random_graph, relative_error


def planted(spread, noise, samples=40, nodes=12):
    """Each node's true weights differ from common ones by ``spread``."""
    rng = np.random.default_rng(0)
    features = rng.normal(size=(samples, nodes, 4))
    weights = rng.normal(size=4) + spread * rng.normal(size=(nodes, 4))
    targets = (features * weights).sum(-1) + noise * rng.normal(size=(samples, nodes))
    return torch.from_numpy(features), torch.from_numpy(targets), random_graph(nodes)


def test_scores_are_the_references_weighted_held_out_errors():
    features, targets, graph = node_problem(channels=2, gaps=0.2)
    weights, rows = torch.linspace(0, 2, 20).double(), torch.arange(20)
    axes = {"alphas": [0.1, 30], "betas": [0.5], "bias_betas": [0.01], "poolings": [0, 0.3, 20]}
    head = node_head(features, graph, bias=True)
    head.tune(features, targets, sample_weight=weights, splits=2, tie=0, **axes)
    options, expected = {"beta": 0.5, "bias": True, "bias_beta": 0.01}, np.zeros((2, 1, 1, 3))
    for a, _, _, p in np.ndindex(expected.shape):
        options |= {"alpha": axes["alphas"][a], "pooling": axes["poolings"][p]}
        for train, held in ((rows[:10], rows[10:]), (rows[10:], rows[:10])):
            fit = NodeReference(
                features[train], targets[train], graph, weights=weights[train], **options
            )
            errors = (targets[held] - torch.from_numpy(fit(features[held]))).square()
            expected[a, 0, 0, p] += errors.nansum((1, 2)) @ weights[held]
    expected /= float((~targets.isnan()).sum((1, 2)).double() @ weights)
    assert relative_error(head.tuning.scores, expected) < 1e-4
    a, _, _, p = np.unravel_index(expected.argmin(), expected.shape)
    assert (head.alpha, head.pooling) == (axes["alphas"][a], axes["poolings"][p])
    options |= {"alpha": head.alpha, "pooling": head.pooling}
    whole = NodeReference(features, targets, graph, weights=weights, **options)
    assert relative_error(head.W, whole.W) < 1e-6


def test_pooling_follows_how_alike_the_nodes_are():
    chosen = []
    for spread in (0, 1):
        features, targets, graph = planted(spread, noise=0.5)
        chosen.append(node_head(features, graph).tune(features, targets, betas=[0], tie=0).pooling)
    assert chosen[0] > 1
    assert chosen[1] < 0.03


def test_the_search_leaves_its_usual_range():
    features, targets, graph = planted(spread=1, noise=1e-5)
    head = node_head(features, graph).tune(features, targets, splits=2, tie=0)
    assert head.pooling < 1e-5
    assert head.tuning.poolings.min() <= head.pooling
    assert (head(features) - targets).square().mean().sqrt() < 2e-5


def test_a_near_tie_goes_to_newcomers():
    features, targets, graph = planted(spread=0.05, noise=1, samples=2000)
    heads = [
        node_head(features, graph).tune(features, targets, splits=2, tie=tie) for tie in (0, 0.02)
    ]
    assert heads[0].tuning.newcomer_scores.isnan().all()
    tuning, head = heads[1].tuning, heads[1]
    at = tuple(
        axis.tolist().index(value)
        for axis, value in (
            (tuning.alphas, head.alpha),
            (tuning.betas, head.beta),
            (tuning.poolings, head.pooling),
        )
    )
    scores, newcomers = tuning.scores[:, :, 0].nan_to_num(9), tuning.newcomer_scores[:, :, 0]
    assert scores[at] <= 1.02 * scores.min()
    assert newcomers[at] <= newcomers.flatten()[scores.argmin()]


@pytest.mark.parametrize(("nodes", "density"), [(1, 0), (5, 0), (2, 1)])
def test_small_and_edgeless_graphs(nodes, density):
    features, targets, graph = node_problem(nodes=nodes, density=density, channels=2, gaps=0.2)
    head = node_head(features, graph, beta=0.7, bias=True).tune(features, targets, splits=2)
    options = {name: getattr(head, name) for name in ("alpha", "beta", "bias_beta", "pooling")}
    reference, rows = (
        NodeReference(features, targets, graph, bias=True, **options),
        features.nan_to_num(),
    )
    assert relative_error(head(rows), reference(rows)) < 1e-6
    assert density or head.beta == 0.7


def test_it_keeps_clear_of_an_alpha_that_it_would_warn_of():
    """Normalised embeddings sum to zero, so only alpha holds one direction."""
    generator = torch.Generator().manual_seed(0)
    features = torch.nn.functional.layer_norm(torch.randn(60, 6, 5, generator=generator), (5,))
    targets = features[..., 0] + 1e-3 * torch.randn(60, 6, generator=generator)
    head = node_head(features, 1 - torch.eye(6), bias=True).tune(features, targets)
    assert (head(features) - features[..., 0]).abs().max() < 1e-3
