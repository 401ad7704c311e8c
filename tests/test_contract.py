"""Every solver, however the head came to its state, gives the reference's answer."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from problems import SOLVERS, TOLERANCE, random_problem, relative_error, reloaded
from reference import Reference, kronecker_solve, normal_matrix
from sklearn.linear_model import Ridge

from torch_nrlrg import NRLRGHead


def fresh(features, targets, graph, **options):
    return NRLRGHead(features.shape[1], graph, **options).fit(features, targets)


def grown(features, targets, graph, **options):
    head = fresh(features, targets[:, :1], graph[:1, :1], **options)
    for node in range(1, len(graph)):
        head.grow(graph[node, :node], targets[:, node])
    return head


def grown_at_once(features, targets, graph, **options):
    return fresh(features, targets[:, :3], graph[:3, :3], **options).grow(graph[3:], targets[:, 3:])


def streamed(features, targets, graph, **options):
    head = NRLRGHead(features.shape[1], graph, **options)
    for rows in torch.arange(len(features)).split(3):
        head.partial_fit(features[rows], targets[rows])
    return head


def reloaded_and_grown(features, targets, graph, **options):
    head = reloaded(grown(features, targets[:, :-1], graph[:-1, :-1], **options))
    return reloaded(head.grow(graph[-1, :-1], targets[:, -1]))


ROUTES = [fresh, grown, grown_at_once, streamed, reloaded_and_grown]
CASES = {
    "plain": ({}, {"alpha": 0.7, "beta": 1.3}),
    "few samples": ({"samples": 5, "width": 9}, {"alpha": 0.1}),
    "no ridge": ({}, {"alpha": 0}),
    "minimum norm": ({"samples": 5, "width": 9}, {"alpha": 0}),
    "strong smoothing": ({}, {"beta": 1e3}),
    "bias": ({}, {"bias": True, "beta": 0.5}),
    "bias_beta": ({"samples": 5, "width": 9}, {"bias": True, "bias_beta": 0.01}),
    "channels": ({"channels": 3}, {"bias": True}),
    "edgeless": ({"density": 0}, {}),
    "complete graph": ({"density": 1}, {}),
}

every_solver = pytest.mark.parametrize("solver", SOLVERS)
every_route = pytest.mark.parametrize("route", ROUTES)


@every_solver
@every_route
@pytest.mark.parametrize("case", CASES)
def test_matches_the_reference(solver, route, case):
    sizes, options = CASES[case]
    features, targets, graph = random_problem(**sizes)
    head = route(features, targets, graph, solver=solver, **options)
    reference = Reference(features, targets, graph, **options)
    unseen = random_problem(**sizes, seed=1)[0]
    assert head.num_nodes == len(graph)
    assert relative_error(head.W, reference.W) < TOLERANCE[solver]
    assert relative_error(head(unseen), reference(unseen)) < TOLERANCE[solver]
    assert relative_error(head(unseen.float()), reference(unseen)) < 1e-5
    assert relative_error(head.to_linear()(unseen), head(unseen).flatten(1)) < 1e-12


@every_solver
@every_route
@pytest.mark.parametrize("bias", [False, True])
def test_without_smoothing_it_is_ridge(solver, route, bias):
    features, targets, graph = random_problem()
    head = route(features, targets, graph, solver=solver, alpha=2.0, beta=0, bias=bias)
    ridge = Ridge(alpha=2.0, fit_intercept=bias).fit(features.numpy(), targets.numpy())
    assert relative_error(head.W, ridge.coef_.T) < TOLERANCE[solver]
    assert relative_error(head(features), ridge.predict(features.numpy())) < TOLERANCE[solver]


@every_solver
@every_route
@pytest.mark.parametrize("samples", [3, 20])
def test_inverse_times_the_normal_matrix_is_the_identity(solver, route, samples):
    features, targets, graph = random_problem(samples)
    head = route(features, targets, graph, solver=solver, alpha=0.5, beta=2.0)
    product = head.inverse().numpy() @ normal_matrix(features, graph, 0.5, 2.0)
    assert relative_error(product, np.eye(len(product))) < 1e-9


@every_route
@pytest.mark.parametrize("samples", [3, 20])
def test_each_solver_keeps_its_part_of_the_inverse(route, samples):
    features, targets, graph = random_problem(samples)
    matrix = normal_matrix(features, graph, 1, 1)
    Q = {s: dict(route(features, targets, graph, solver=s).named_buffers())["Q"] for s in SOLVERS}
    assert relative_error(Q["recursive"], np.linalg.inv(matrix)) < 1e-9
    assert Q["spectral"].shape == Q["cg"].shape == (4, 7)
    eigenvalues = np.sort(1 / np.linalg.eigvalsh(matrix))
    assert relative_error(Q["spectral"].flatten().sort().values, eigenvalues) < 1e-9
    values = np.linalg.eigvalsh(features.T @ features)
    assert relative_error(Q["cg"], 1 / (np.outer(values, 1 + graph.sum(1).numpy()) + 1)) < 1e-9


@every_solver
def test_an_unconnected_newcomer_gets_ridge_weights_and_changes_nothing(solver):
    """The paper's Corollary 1."""
    features, targets, graph = random_problem()
    head = fresh(features, targets[:, :-1], graph[:-1, :-1], solver=solver)
    before = head.W.clone()
    head.grow(torch.zeros(6), targets[:, -1])
    ridge = Ridge(fit_intercept=False).fit(features.numpy(), targets[:, -1].numpy())
    assert relative_error(head.W[:, :-1], before) < TOLERANCE[solver]
    assert relative_error(head.W[:, -1], ridge.coef_) < TOLERANCE[solver]


@every_solver
def test_two_hundred_consecutive_grows(solver):
    features, targets, graph = random_problem(nodes=201, density=0.03)
    head = grown(features, targets, graph, solver=solver)
    expected = kronecker_solve(features, targets, graph, 1, 1)
    assert relative_error(head.W, expected) < TOLERANCE[solver]


def test_the_recursion_builds_on_the_previous_Q_and_W():
    features, targets, graph = random_problem(density=1)
    expected = Reference(features, targets, graph).W
    for name in ("Q", "W"):
        head = fresh(features, targets[:, :-1], graph[:-1, :-1], solver="recursive")
        getattr(head, name).mul_(1.5)
        assert relative_error(head.grow(graph[-1, :-1], targets[:, -1]).W, expected) > 1e-2


@every_solver
@settings(max_examples=25)
@given(
    seed=st.integers(0, 2**16),
    samples=st.integers(1, 12),
    width=st.integers(1, 6),
    order=st.integers(1, 8).flatmap(lambda size: st.permutations(range(size))),
    density=st.floats(0, 1),
    alpha=st.sampled_from([0, 1e-2, 1, 50]),
    beta=st.sampled_from([0, 1e-3, 1, 30]),
    bias=st.booleans(),
)
def test_any_graph_in_any_arrival_order(solver, seed, samples, width, order, density, **options):
    features, targets, graph = random_problem(samples, width, len(order), seed, density=density)
    head = grown(features, targets[:, order], graph[order][:, order], solver=solver, **options)
    reference = Reference(features, targets, graph, **options)
    assert relative_error(head(features), reference(features)[:, order]) < TOLERANCE[solver]
    if options["bias"] and samples == 1:
        assert not head.W.any()  # where the reference holds only its own rounding
    else:
        assert relative_error(head.W, reference.W[:, order]) < TOLERANCE[solver]
