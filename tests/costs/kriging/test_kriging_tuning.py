"""tune on a kriging graph, on smooth fields whose structure is known."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from kriging_problems import Stations, field
from problems import relative_error, reloaded, with_gaps
from sklearn.linear_model import Ridge

from torch_nrlrg import NRLRGHead
from torch_nrlrg.graph import kriging_graph


def tuned(features, targets, places, covariates=None, keep_features=True, bias=True, **options):
    graph = kriging_graph(places, 8, metric="euclidean", covariates=covariates)
    head = NRLRGHead(features.shape[1], graph, bias=bias, keep_features=keep_features)
    return head.tune(features, targets, **options)


def newcomers_error(head, features, targets, places, count, covariates=None):
    """Of the nodes that the head lacks, on the rows that it lacks."""
    old, days = head.num_nodes, head.num_samples
    readings = targets[:days, old:].clone()
    readings[: days - count] = torch.nan
    larger = reloaded(head).grow_at(places[old:], readings, covariates)
    return float((larger(features) - targets)[days:, old:].square().mean())


def test_the_result_is_the_minimiser_under_what_was_chosen_and_is_repeatable():
    features, targets, places, heights = field(nodes=16, samples=40, width=3)
    targets = with_gaps(targets, 0.2)
    targets[:35, 9] = targets[:, 4] = torch.nan
    head = tuned(features, targets, places, heights)
    problem = Stations(features, targets, places, heights[:, None], head.kernel, 8)
    chosen = {name: getattr(head, name) for name in ("alpha", "beta", "bias", "bias_beta")}
    assert problem.error_of(reloaded(head), **chosen) < 1e-6
    assert torch.equal(head.tune(features, targets).W, tuned(features, targets, places, heights).W)


def test_it_finds_the_shared_error_and_that_serves_newcomers():
    features, targets, places, _ = field(nodes=90)
    head = tuned(features[:100], targets[:100, :60], places[:60])
    assert head.kernel.shared_error >= 0.8
    errors = [newcomers_error(head, features, targets, places, count) for count in (0, 5, 30)]
    assert errors[0] > errors[1] > errors[2]
    kernel = replace(head.kernel, shared_error=0)
    head.set_graph(kriging_graph(places[:60], 8, metric="euclidean", kernel=kernel))
    noise = 1  # which no weights can explain
    assert newcomers_error(head, features, targets, places, 5) - noise > 1.1 * (errors[1] - noise)
    features, targets, places, _ = field(shared=0)
    assert tuned(features, targets, places).kernel.shared_error <= 0.2
    features, targets, places, _ = field(nodes=20)
    assert tuned(features, targets, places, keep_features=False).kernel.shared_error == 0


def test_it_uses_the_covariate_that_matters_and_no_other():
    features, targets, places, heights = field(nodes=80, slope=-0.0065)
    noise = np.random.default_rng(1).normal(size=80)
    covariates = np.column_stack([heights, noise, np.full(80, 0.1)])
    known = features[:100], targets[:100, :60], places[:60]
    head = tuned(*known, covariates[:60])
    useful, useless, constant = np.array(head.kernel.drift) * [300, 1, 1]
    assert useful > 4 * useless
    assert constant == 0
    error = newcomers_error(head, features, targets, places, 0, covariates[60:])
    assert error < 0.6 * newcomers_error(tuned(*known), features, targets, places, 0)


def test_units_and_offsets_do_not_matter():
    features, targets, places, heights = field(nodes=25, samples=60, slope=0.003)
    head = tuned(features, targets, places, heights)
    other = tuned(features * 1e4 + 7, (targets - 280) / 1e3, places * 1e5, heights / 1e3)
    assert relative_error(other(features * 1e4 + 7) * 1e3, head(features) - 280) < 1e-6


def test_alpha_is_scored_by_weighted_ridge_on_the_given_splits():
    features, targets, places, _ = field(nodes=8, samples=30)
    weights, alphas = np.arange(30.0) % 4, [0.1, 3, 100]
    options = {"alphas": alphas, "betas": [2], "bias_betas": [5], "sample_weight": weights}
    head = tuned(features, targets, places, splits=[(range(20), range(20, 30))], **options)
    expected = []
    for alpha in alphas:
        ridge = Ridge(alpha).fit(features[:20].numpy(), targets[:20].numpy(), weights[:20])
        errors = ridge.predict(features[20:].numpy()) - targets[20:].numpy()
        expected.append(np.average(np.square(errors).mean(1), weights=weights[20:]))
    assert relative_error(head.tuning.scores.flatten(), expected) < 1e-9
    assert (head.alpha, head.beta, head.bias_beta) == (alphas[np.argmin(expected)], 2, 5)
    assert head.tuning.newcomer_scores.isfinite().sum() == 1


@pytest.mark.parametrize(
    ("sizes", "change"),
    [
        ({"nodes": 1}, {}),
        ({"nodes": 3}, {}),
        ({"samples": 2}, {}),
        ({"samples": 8, "width": 20}, {}),
        ({}, {"bias": False}),
        ({}, {"places": np.zeros((10, 2))}),
        ({}, {"places": np.append(np.arange(9.0), 1e9)[:, None]}),
        ({}, {"features": torch.ones(24, 5).double()}),
        ({}, {"targets": field(10, 24)[1].index_fill(0, torch.arange(18), torch.nan)}),
        ({}, {"targets": torch.full((24, 10), 3.0).double()}),
        ({}, {"targets": with_gaps(field(30, 24)[1].view(24, 10, 3), 0.7)}),
    ],
)
def test_awkward_networks_are_tuned_and_grow(sizes, change):
    features, targets, places, _ = field(**{"nodes": 10, "samples": 24} | sizes)
    given = {"features": features, "targets": targets, "places": places} | change
    head = tuned(**given)
    options = {name: getattr(head, name) for name in ("alpha", "beta", "bias", "bias_beta")}
    problem = Stations(given["features"], given["targets"], given["places"], None, head.kernel, 8)
    expected = problem.reference(**options)(problem.features)
    assert (
        relative_error(head.grow_at(problem.places[0])(problem.features)[:, :-1], expected) < 1e-6
    )


def test_nearly_identical_stations_with_repeated_and_dead_features():
    """tune then takes the strongest smoothing and the weakest ridge, which is stiff."""
    features, targets, places, _ = field(nodes=40, samples=100, width=6)
    features = features[:, [0, 0, 2, 3, 4, 5]] * torch.tensor([1, 1, 0, 1, 1, 1])
    truth = features.sum(1, keepdim=True).expand_as(targets)
    noise = torch.from_numpy(np.random.default_rng(0).normal(0, 1e-3, targets.shape))
    assert relative_error(tuned(features, truth + noise, places)(features), truth) < 1e-4


def test_a_large_network_is_tuned_on_a_sample_of_it():
    features, targets, places, _ = field(nodes=700, samples=60, width=3)
    head = tuned(features[:40], targets[:40, :650], places[:650])
    plain = NRLRGHead(3, kriging_graph(places[:650], 8, metric="euclidean"), bias=True)
    plain.fit(features[:40], targets[:40, :650])
    errors = [newcomers_error(each, features, targets, places, 2) for each in (head, plain)]
    assert errors[0] < errors[1]
