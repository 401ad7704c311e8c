"""However a head on a kriging graph came to its state, it gives the reference's answer."""

import copy
from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, precondition, rule
from kriging_problems import KERNEL, stations
from problems import relative_error, reloaded

RANDOM = np.random.default_rng(0)


def fresh(problem, **options):
    return problem.fitted(**options)


def grown(problem, **options):
    head = problem.fitted(slice(1), **options)
    for node in range(1, len(problem.places)):
        problem.join(head, node)
    return head


def grown_at_once(problem, **options):
    return problem.join(problem.fitted(slice(2), **options), slice(2, None))


def streamed(problem, **options):
    head = problem.head(**options)
    for features, targets in zip(problem.features.split(7), problem.targets.split(7), strict=True):
        head.partial_fit(features, targets)
    return head


def in_batches(problem, **options):
    batches = zip(problem.features.split(3), problem.targets.split(3), strict=True)
    return copy.deepcopy(problem.head(**options)).fit_batches(batches)


def reloaded_and_grown(problem, **options):
    head = problem.join(problem.fitted(slice(-2), **options), -2)
    return reloaded(problem.join(reloaded(head), -1))


def with_a_departure(problem, **options):
    nodes = [3, *range(len(problem.places))]
    return problem.fitted(nodes, **options).remove_nodes(0)


ROUTES = [fresh, grown, grown_at_once, streamed, in_batches, reloaded_and_grown, with_a_departure]
CASES = {
    "plain": ({}, {"alpha": 0.7, "beta": 1.3}),
    "complete": ({"gaps": 0}, {"bias": True}),
    "bias": ({}, {"bias": True, "bias_beta": 0.05}),
    "channels": ({"channels": 2}, {"bias": True}),
    "few samples": ({"samples": 6, "width": 9}, {"alpha": 0.1, "bias": True}),
    "strong": ({}, {"beta": 1e3, "bias": True}),
    "weak": ({}, {"alpha": 1e-4, "beta": 1e-4, "bias": True}),
    "no shared error": ({"kernel": replace(KERNEL, shared_error=0, isotropy=1)}, {}),
    "fewer than k, smooth": ({"k": 50, "kernel": replace(KERNEL, smoothness=1.5)}, {"bias": True}),
    "covariates": ({"covariates": RANDOM.normal(9, 1, (9, 2))}, {"bias": True}),
    "constant covariate": ({"covariates": np.full((9, 1), 300.0)}, {"bias": True}),
    "geodesic": ({"metric": "geodesic", "kernel": replace(KERNEL, length=70)}, {}),
}
LAYOUTS = {
    "one position": np.zeros((9, 2)),
    "pairs at one position": RANDOM.random((5, 2)).repeat(2, 0)[:9],
    "far outliers": RANDOM.random((9, 2)) + np.array([1e7, 0, 0, 0, 0, -1e4, 0, 0, 1e9])[:, None],
    "a grid, with ties": np.indices((3, 3)).reshape(2, 9).T / 2,
}


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("case", CASES)
def test_matches_the_reference(route, case):
    sizes, options = CASES[case]
    problem = stations(**sizes)
    head = route(problem, **options)
    assert problem.error_of(head, **options) < 1e-6
    assert head.kernel == problem.kernel
    features = problem.features
    assert relative_error(head(features.float()), head(features)) < 1e-5
    assert relative_error(head.to_linear()(features), head(features).flatten(1)) < 1e-12
    assert relative_error(head.Q, fresh(problem, **options).Q) < 1e-6 or case == "few samples"


@pytest.mark.parametrize("route", [fresh, grown])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_awkward_positions(route, layout):
    problem = replace(stations(), places=LAYOUTS[layout])
    assert problem.error_of(route(problem, bias=True), bias=True) < 1e-6


def test_a_huge_feature_leaves_the_others_their_weights():
    problem = stations()
    problem.features[:, 0] *= 1e6
    assert problem.error_of(grown(problem, bias=True), bias=True) < 1e-6


def test_without_kept_features_nothing_grows_with_the_samples():
    problem = stations(samples=42, kernel=replace(KERNEL, shared_error=0))
    features, targets = problem.features, problem.targets
    head = problem.fitted(slice(8), bias=True, keep_features=False)
    head.grow_at(problem.places[8], targets[:, 8], features=features)
    assert problem.error_of(head, bias=True) < 1e-6
    shapes = {key: value.shape for key, value in head.state_dict().items()}
    head.partial_fit(features, targets)
    assert {key: value.shape for key, value in head.state_dict().items()} == shapes
    assert problem.error_of(head, bias=True, weights=np.full(42, 2)) < 1e-6


def test_the_kept_readings_are_a_copy():
    problem = stations()
    targets = problem.targets[:, :8].clone()
    head = problem.head(slice(8)).fit(problem.features, targets)
    targets.zero_()
    assert problem.error_of(problem.join(head, 8)) < 1e-6


class Network(RuleBasedStateMachine):
    @initialize(
        seed=st.integers(0, 2**16),
        alpha=st.sampled_from([1e-2, 1]),
        beta=st.sampled_from([1e-2, 1, 20]),
        bias=st.sampled_from([{}, {"bias": True}, {"bias": True, "bias_beta": 0.05}]),
        channels=st.sampled_from([None, 2]),
    )
    def start(self, seed, alpha, beta, bias, channels):
        self.rng, self.options = np.random.default_rng(seed), {"alpha": alpha, "beta": beta, **bias}
        heights = self.rng.normal(size=(3, 1))
        self.problem = stations(5, 3, 3, channels, gaps=0, seed=seed, covariates=heights, k=3)
        self.weights, self.head = np.ones(5), self.problem.fitted(**self.options)

    def readings(self, rows, nodes, gap_share):
        values = self.rng.normal(2, 1, (rows, nodes, *self.problem.targets.shape[2:]))
        return torch.from_numpy(np.where(self.rng.random(values.shape) < gap_share, np.nan, values))

    @rule(
        rows=st.integers(1, 4),
        gaps=st.sampled_from([0, 0.3, 0.9]),
        forget=st.sampled_from([1, 0.7]),
    )
    def partial_fit(self, rows, gaps, forget):
        problem, weights = self.problem, self.rng.choice([0, 0.5, 3], rows)
        features = torch.from_numpy(self.rng.normal(size=(rows, 3)))
        targets = self.readings(rows, len(problem.places), gaps)
        self.head.partial_fit(features, targets, weights, forget=forget)
        problem.features = torch.cat([problem.features, features])
        problem.targets = torch.cat([problem.targets, targets])
        self.weights = np.concatenate([self.weights * forget, weights])

    @precondition(lambda self: len(self.problem.places) < 10)
    @rule(count=st.integers(1, 3), gaps=st.sampled_from([0, 0.4, 0.8, 1]))
    def grow_at(self, count, gaps):
        problem, targets = self.problem, self.readings(len(self.weights), count, gaps)
        places, heights = self.rng.random((count, 2)), self.rng.normal(size=(count, 1))
        self.head.grow_at(places, None if gaps == 1 else targets, heights)
        problem.places = np.concatenate([problem.places, places])
        problem.covariates = np.concatenate([problem.covariates, heights])
        problem.targets = torch.cat([problem.targets, targets], 1)

    @precondition(lambda self: len(self.problem.places) > 2)
    @rule()
    def remove_a_node(self):
        problem, node = self.problem, self.rng.integers(len(self.problem.places))
        self.head.remove_nodes(node)
        kept = np.arange(len(problem.places)) != node
        problem.places, problem.covariates = problem.places[kept], problem.covariates[kept]
        problem.targets = problem.targets[:, kept]

    @rule(k=st.integers(1, 5), smoothness=st.sampled_from([0.5, 1.5]))
    def set_graph(self, k, smoothness):
        problem = self.problem
        problem.k, problem.places = k, self.rng.random(problem.places.shape)
        problem.kernel = replace(problem.kernel, smoothness=smoothness)
        self.head.set_graph(problem.graph())

    @rule(beta=st.sampled_from([0.1, 5]))
    def set_beta(self, beta):
        self.head.beta = self.options["beta"] = beta

    @rule(which=st.integers(0, 2))
    def refused_call(self, which):
        head, problem = self.head, self.problem
        call = [
            lambda: head.partial_fit(problem.features * np.nan, problem.targets, forget=0.5),
            lambda: head.grow_at([0.5, 0.5], np.ones(len(self.weights) + 1), [1.0]),
            lambda: setattr(head, "alpha", 0),
        ][which]
        before = head.state_dict()
        with pytest.raises(ValueError, match="must"):
            call()
        torch.testing.assert_close(head.state_dict(), before, rtol=0, atol=0, equal_nan=True)

    @rule()
    def save_and_load(self):
        self.head = reloaded(self.head)

    @invariant()
    def is_the_minimiser(self):
        reference = self.problem.reference(weights=self.weights, **self.options)
        features = self.problem.features
        assert relative_error(self.head(features), reference(features)) < 1e-6
        # A single reading under a bias gives W = 0, where only rounding is left to compare.
        size = max(np.linalg.norm(reference.W), 1e-3 * np.linalg.norm(reference.coefficients))
        assert np.linalg.norm(self.head.W.numpy() - reference.W) <= 1e-6 * size


TestNetwork = pytest.mark.filterwarnings("ignore:Nothing informs")(Network.TestCase)
TestNetwork.settings = settings(max_examples=20, stateful_step_count=15)
