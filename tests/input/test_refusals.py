"""Bad input gets an error that names the cause, and the head stays as it was."""

import pytest
import scipy.sparse as sp
import torch
from problems import SOLVERS, assert_same_state, random_problem
from torch_geometric.data import Data

from torch_nrlrg import NotFittedError, NRLRGHead
from torch_nrlrg.errors import NRLRGWarning

X, T, A = random_problem()
EDGES = torch.ones(7)


def spoiled(tensor, value):
    tensor = tensor.clone()
    tensor.view(-1)[5] = value
    return tensor


REFUSALS = [
    (lambda h: h.fit(spoiled(X, torch.nan), T), r"features must be finite.*nan at index \[1, 1\]"),
    (lambda h: h.partial_fit(spoiled(X, torch.inf), T), "features must be finite.*got inf"),
    (lambda h: h.cost(spoiled(X, torch.nan), T), "features must be finite"),
    (lambda h: h.fit(X, spoiled(T, -torch.inf)), "targets must be finite, or NaN.*got -inf"),
    (lambda h: h.fit(X * 1e200, T), "overflow"),
    (lambda h: h.fit(X[:, :3], T), r"\[N, 4\], got \[20, 3\]"),
    (lambda h: h.fit(X[0], T), r"\[N, 4\], got \[4\]"),
    (lambda h: h.fit(X[:, None].expand(-1, 7, -1), T), "needs a head with per_node=True"),
    (lambda h: h.fit(Data(x=X), T), r"got Data.*module.features\(inputs\)"),
    (lambda h: h.fit(X, T.T), r"\[20, 7\].*got \[7, 20\]"),
    (lambda h: h.fit(X, T.flatten()), r"y.view\(-1, 7\)"),
    (lambda h: h.fit(X[:0], T[:0]), "at least one sample"),
    (lambda h: h.fit(X, None), "targets must be an array of numbers"),
    (lambda h: h.fit([["a"] * 4], T), "features must be an array of numbers"),
    (lambda h: h.fit(X.cfloat(), T), "must be real"),
    (lambda h: h.fit(X, T, torch.ones(3)), r"sample_weight must have shape \[20\], got \[3\]"),
    (lambda h: h.fit(X, T, -torch.ones(20)), "sample_weight must be finite and >= 0"),
    (lambda h: h.fit(X, T, torch.zeros(20)), "positive weight"),
    (lambda h: h.fit_batches([]), "at least one batch"),
    (lambda h: h.fit_batches([X]), "each batch must be"),
    (lambda h: h.fit_batches([(X, T), (X, T.T)]), "targets must have shape"),
    (lambda h: h.partial_fit(X, T, forget=1.5), "forget must lie between 0 and 1"),
    (lambda h: h.partial_fit(X, T[..., None]), "like the earlier ones"),
    (lambda h: h(X[:, :3]), r"\[\.\.\., 4\], got \[20, 3\]"),
    (lambda h: h.cost(X, T, "none"), "reduction must be"),
    (lambda h: h.solve(X, T, alpha=torch.tensor(-1.0)), "alpha must be"),
    (lambda h: h.loo_predict(X[:1], T[:1]), "at least 2 samples"),
    (lambda h: h.loo_predict(X[:3], T[:3], alpha=0), "needs a larger alpha"),
    (lambda h: h.grow(torch.ones(6), T[:, 0]), r"shape \[7\].*got \[6\]"),
    (lambda h: h.grow(torch.ones(2, 7), T[:, :2]), r"\[P, 7 \+ P\]"),
    (lambda h: h.grow(-EDGES, T[:, 0]), "non-negative weights, got -1"),
    (lambda h: h.grow(spoiled(EDGES, torch.nan), T[:, 0]), "finite"),
    (lambda h: h.grow(torch.ones(2, 9).tril(7).log(), T[:, :2]), "finite, non-negative"),
    (lambda h: h.grow(EDGES, T[:5, 0]), r"shape \[20\], one row for each sample.*got \[5\]"),
    (lambda h: h.grow(EDGES, T[:, 0] / 0), "targets must be finite"),
    (lambda h: h.grow(EDGES, T[:, 0], features=X * 2), "those the head was fitted on"),
    (lambda h: h.remove_nodes([7]), "among the 7 nodes.*got 7"),
    (lambda h: h.remove_nodes([0, 0, 1, 0, 1, 0, 0]), "must be boolean"),
    (lambda h: h.grow(EDGES, T[:, 0], features=X.flip(0)), "in another order"),
    (lambda h: h.remove_nodes([0.5]), "must be integers"),
    (lambda h: h.remove_nodes(range(7)), "at least one node must remain"),
    (lambda h: h.remove_nodes([True, False]), r"mask must have shape \[7\]"),
    (lambda h: h.set_graph(A[:6, :6]), "the head's 7 nodes, got 6"),
    (lambda h: h.set_graph(-A.triu()), "non-negative"),
    (lambda h: setattr(h, "alpha", -1), "alpha must be"),
    (lambda h: setattr(h, "beta", float("nan")), "beta must be"),
    (lambda h: setattr(h, "bias_beta", 1), "needs bias=True"),
    (lambda h: setattr(h, "solver", "lu"), "solver must be one of"),
]


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize(("call", "message"), REFUSALS)
def test_a_refused_call_changes_nothing(solver, call, message):
    head = NRLRGHead(4, A, solver=solver).fit(X, T)
    before, predictions = head.state_dict(), head(X.float())
    with pytest.raises(ValueError, match=message):
        call(head)
    assert_same_state(head, before)
    assert torch.equal(head(X.float()), predictions)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"in_features": 0}, "in_features must be"),
        ({"in_features": 2.5}, "in_features must be"),
        ({"alpha": "1"}, "alpha must be"),
        ({"beta": [1, 2]}, "beta must be"),
        ({"tol": 0}, "tol must lie"),
    ],
)
def test_bad_constructor_arguments(arguments, message):
    with pytest.raises(ValueError, match=message):
        NRLRGHead(**{"in_features": 4, "graph": A} | arguments)


@pytest.mark.parametrize(
    "call", [lambda h: h(X), lambda h: h.grow(EDGES), NRLRGHead.inverse, NRLRGHead.to_linear]
)
def test_an_unfitted_head_says_so(call):
    with pytest.raises(NotFittedError, match="not fitted: call fit"):
        call(NRLRGHead(4, A))


@pytest.mark.parametrize(("name", "message"), [("graph", "set_graph"), ("in_features", "fixed")])
def test_an_assignment_that_would_do_nothing_is_refused(name, message):
    with pytest.raises(AttributeError, match=message):
        setattr(NRLRGHead(4, A), name, 2)


def test_a_head_without_a_graph_says_so():
    with pytest.raises(ValueError, match="expected a graph with nodes"):
        NRLRGHead(4).fit(X, T)


def test_what_needs_a_huge_matrix_is_refused():
    graph, targets = sp.csr_array((100_000, 100_000)), torch.ones(20, 100_000)
    with pytest.raises(ValueError, match=r"400000×400000 matrix.*'cg'"):
        NRLRGHead(4, graph, solver="recursive")
    with pytest.raises(ValueError, match="solver='cg'"):
        NRLRGHead(4, graph, solver="spectral").fit(X, targets)
    head = NRLRGHead(4, graph).fit(X, targets)
    with pytest.raises(ValueError, match=r"head\.Q"):
        head.inverse()
    with pytest.raises(ValueError, match="solve on part of the batch"):
        head.loo_predict(X, targets)


def test_the_recursive_solver_does_not_grow_past_its_limit():
    head = NRLRGHead(4, A, solver="recursive").fit(X, T)
    with pytest.raises(ValueError, match="at most 16384 rows"):
        head.grow(sp.csr_array((5000, 5007)), torch.ones(20, 5000))


@pytest.mark.parametrize("error", [torch.linalg.LinAlgError, KeyboardInterrupt])
@pytest.mark.parametrize(
    "call",
    [lambda h: h.fit(X * 2, T), lambda h: h.partial_fit(X, T), lambda h: h.grow(EDGES, T[:, 0])],
)
def test_a_failed_factorisation_or_an_interrupt_changes_nothing(monkeypatch, error, call):
    head = NRLRGHead(4, A, solver="spectral").fit(X, T)
    before = head.state_dict()

    def fail(_):
        raise error

    monkeypatch.setattr(torch.linalg, "eigh", fail)
    with pytest.raises(error):
        call(head)
    assert_same_state(head, before)


@pytest.mark.parametrize("bias", [False, True])
@pytest.mark.parametrize("sizes", [[1e6, 1, 1, 1], [1, 1, 1, 1e-8]])
@pytest.mark.parametrize(("fault", "message"), [("other", "fitted on"), ("moved", "features must")])
def test_features_passed_again_are_checked_column_by_column(bias, sizes, fault, message):
    features, targets, graph = random_problem(200)
    features = features * torch.tensor(sizes)
    head = NRLRGHead(4, graph[:-1, :-1], bias=bias, keep_features=False)
    head.fit(features, targets[:, :-1])
    wrong = features.clone()
    wrong[:, 3] = 2 * wrong[:, 3] if fault == "other" else wrong[:, 3].roll(1)
    with pytest.raises(ValueError, match=message):
        head.grow(graph[-1, :-1], targets[:, -1], features=wrong)
    assert head.grow(graph[-1, :-1], targets[:, -1], features=features.float()).num_nodes == 7


@pytest.mark.parametrize("call", ["fit", "partial_fit", "solve", "cost", "tune"])
@pytest.mark.parametrize("per_node", [False, True])
def test_a_warning_points_at_the_callers_line(call, per_node):
    features, targets, _ = random_problem(4 if call == "cost" else 20)
    features = features[:, None].expand(-1, 7, -1) if per_node else features
    targets[:, 2] = torch.nan
    head = NRLRGHead(4, torch.zeros(7, 7), beta=0, per_node=per_node)
    with pytest.warns(NRLRGWarning) as caught:
        getattr(head, call)(
            features, targets, **({"poolings": [0]} if call == "tune" and per_node else {})
        )
    assert {warning.filename for warning in caught} == {__file__}
