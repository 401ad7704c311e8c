"""Any sequence of changes leaves the head at the minimiser for what it has been told."""

import numpy as np
import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, precondition, rule
from node_reference import NodeReference
from problems import assert_same_state, random_graph, relative_error, reloaded
from reference import Reference

from torch_nrlrg import NRLRGHead

pytestmark = pytest.mark.filterwarnings("ignore:Nothing informs")

WIDTH = 3
gap_shares = st.sampled_from([0, 0.3, 0.9])


class Network(RuleBasedStateMachine):
    @initialize(
        seed=st.integers(0, 2**16),
        solver=st.sampled_from(["auto", "cg"]),
        alpha=st.sampled_from([1e-2, 1]),
        beta=st.sampled_from([1e-2, 1, 20]),
        bias=st.sampled_from([{}, {"bias": True}, {"bias": True, "bias_beta": 0.05}]),
        channels=st.sampled_from([(), (2,)]),
    )
    def start(self, seed, solver, alpha, beta, bias, channels):
        self.rng, self.channels = np.random.default_rng(seed), channels
        self.options = {"alpha": alpha, "beta": beta, **bias}
        self.graph = random_graph(4, seed=seed).numpy()
        self.features, self.weights = self.rng.normal(1, 1, (2, WIDTH)), np.ones(2)
        self.targets = self.readings(2, 4, 0)
        self.head = NRLRGHead(WIDTH, self.graph, solver=solver, **self.options)
        self.head.fit(self.features, self.targets)

    def readings(self, rows, nodes, gap_share):
        values = self.rng.normal(2, 1, (rows, nodes, *self.channels))
        return np.where(self.rng.random(values.shape) < gap_share, np.nan, values)

    def other_graph(self, size):
        return random_graph(size, seed=self.rng.integers(2**16)).numpy()

    @rule(rows=st.integers(1, 4), gap_share=gap_shares, forget=st.sampled_from([1, 0.7]))
    def partial_fit(self, rows, gap_share, forget):
        features, weights = self.rng.normal(0, 1, (rows, WIDTH)), self.rng.choice([0, 0.5, 3], rows)
        targets = self.readings(rows, len(self.graph), gap_share)
        self.head.partial_fit(features, targets, weights, forget=forget)
        self.features = np.concatenate([self.features, features])
        self.targets = np.concatenate([self.targets, targets])
        self.weights = np.concatenate([self.weights * forget, weights])

    @precondition(lambda self: len(self.graph) < 12)
    @rule(count=st.integers(1, 2), gap_share=gap_shares | st.just(1))
    def grow(self, count, gap_share):
        old, graph = len(self.graph), self.other_graph(len(self.graph) + count)
        graph[:old, :old] = self.graph
        targets = self.readings(len(self.features), count, gap_share)
        self.head.grow(graph[old:], None if gap_share == 1 else targets)
        self.graph, self.targets = graph, np.concatenate([self.targets, targets], 1)

    @precondition(lambda self: len(self.graph) > 1)
    @rule()
    def remove_a_node(self):
        node = self.rng.integers(len(self.graph))
        self.head.remove_nodes(node)
        self.forget_node(node)

    def forget_node(self, node):
        self.graph = np.delete(np.delete(self.graph, node, 0), node, 1)
        self.targets = np.delete(self.targets, node, 1)

    @rule()
    def set_graph(self):
        self.graph = self.other_graph(len(self.graph))
        self.head.set_graph(self.graph)

    @rule(which=st.integers(0, 3))
    def refused_call(self, which):
        head, size = self.head, len(self.graph)
        call = [
            lambda: head.partial_fit(self.features * np.nan, self.targets, forget=0.5),
            lambda: head.grow(np.ones(size), np.ones(len(self.features) + 1)),
            lambda: head.remove_nodes(size),
            lambda: head.set_graph(np.ones((size + 1, size + 1))),
        ][which]
        before = head.state_dict()
        with pytest.raises(ValueError, match="must"):
            call()
        assert_same_state(head, before)

    @rule()
    def save_and_load(self):
        self.head = reloaded(self.head)

    def reference(self):
        return Reference(
            self.features, self.targets, self.graph, weights=self.weights, **self.options
        )

    @invariant()
    def is_the_minimiser(self):
        reference = self.reference()
        assert relative_error(self.head(self.features), reference(self.features)) < 1e-6
        # A single reading under a bias gives W = 0, where only rounding is left to compare.
        size = max(np.linalg.norm(reference.W), 1e-3 * np.linalg.norm(reference.coefficients))
        assert np.linalg.norm(self.head.W.numpy() - reference.W) <= 1e-6 * size


class NodeNetwork(Network):
    """With features per node. A newcomer's own rows are samples that no other node observed."""

    @initialize(
        seed=st.integers(0, 2**16),
        alpha=st.sampled_from([1e-2, 1]),
        beta=st.sampled_from([1e-2, 1, 20]),
        pooling=st.sampled_from([0, 0.1, 1e3]),
        bias=st.sampled_from([{}, {"bias": True}, {"bias": True, "bias_beta": 0.05}]),
        channels=st.sampled_from([(), (2,)]),
    )
    def start(self, seed, bias, channels, **penalties):
        self.rng, self.channels = np.random.default_rng(seed), channels
        self.options, self.graph = penalties | bias, random_graph(4, seed=seed).numpy()
        self.features, self.targets = self.rng.normal(1, 1, (2, 4, WIDTH)), self.readings(2, 4, 0)
        self.weights, self.total = np.ones(2), 2
        self.head = NRLRGHead(WIDTH, self.graph, per_node=True, **self.options)
        self.head.fit(self.features, self.targets)

    def rows(self, count, nodes, gap_share):
        features = self.rng.normal(0, 1, (count, nodes, WIDTH))
        return features, self.readings(count, nodes, gap_share), self.rng.choice([0, 0.5, 3], count)

    def remember(self, *rows):
        earlier = self.features, self.targets, self.weights
        self.features, self.targets, self.weights = map(
            np.concatenate, zip(earlier, rows, strict=True)
        )

    @rule(rows=st.integers(1, 4), gap_share=gap_shares, forget=st.sampled_from([1, 0.7]))
    def partial_fit(self, rows, gap_share, forget):
        features, targets, weights = self.rows(rows, len(self.graph), gap_share)
        self.head.partial_fit(features, targets, weights, forget=forget)
        self.weights, self.total = self.weights * forget, self.total * forget + weights.sum()
        self.remember(features, targets, weights)

    @precondition(lambda self: len(self.graph) < 12)
    @rule(count=st.integers(1, 2), rows=st.integers(0, 5), gap_share=gap_shares)
    def grow(self, count, rows, gap_share):
        old, graph = len(self.graph), self.other_graph(len(self.graph) + count)
        graph[:old, :old], self.graph = self.graph, graph
        features, targets, weights = self.rows(rows, old + count, gap_share)
        own = {"targets": targets[:, old:], "features": features[:, old:], "sample_weight": weights}
        self.head.grow(graph[old:], **own if rows else {})
        unseen, gaps, _ = self.rows(len(self.features), count, 1)
        self.features = np.concatenate([self.features, unseen], 1)
        self.targets, targets[:, :old] = np.concatenate([self.targets, gaps], 1), np.nan
        self.remember(features, targets, weights)

    def forget_node(self, node):
        super().forget_node(node)
        self.features = np.delete(self.features, node, 1)

    @rule(pooling=st.sampled_from([0, 0.1, 1e3]))
    def set_pooling(self, pooling):
        self.head.pooling = self.options["pooling"] = pooling

    def reference(self):
        options = self.options | {"weights": self.weights, "total": self.total}
        return NodeReference(self.features, self.targets, self.graph, **options)


TestNetwork, TestNodeNetwork = Network.TestCase, NodeNetwork.TestCase
TestNetwork.settings = settings(max_examples=60, stateful_step_count=20)
TestNodeNetwork.settings = settings(max_examples=30, stateful_step_count=15)
