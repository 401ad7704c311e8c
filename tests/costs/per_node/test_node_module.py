"""A head with features per node as a module: shapes, checkpoints, compiling, and refusals."""

import copy
import pickle

import pytest
import torch
from node_problems import node_head, node_problem
from problems import assert_same_state, random_problem, relative_error, reloaded
from torch import nn

from torch_nrlrg import NRLRGHead

X, T, A = node_problem(channels=2)


def fitted(**options):
    return node_head(X, A, **{"bias": True, "pooling": 0.2} | options).fit(X, T)


def test_shapes_follow_the_features():
    head = fitted()
    expected = head(X)
    torch.testing.assert_close(head(X.view(2, 10, 7, 4)), expected.view(2, 10, 7, 2))
    torch.testing.assert_close(head(X.flatten(0, 1)), expected.view(140, 2))
    torch.testing.assert_close(head(X[0].numpy()), expected[0])
    assert head(X[:0]).shape == (0, 7, 2)
    assert head(X.long()).dtype == torch.get_default_dtype()
    assert head(X.bfloat16()).dtype == torch.bfloat16
    assert head.fit(X.flatten(0, 1), T[..., 0])(X.flatten(0, 1)).shape == (140,)
    assert head.fit(X, T[..., :1].flatten(0, 1))(X).shape == (20, 7, 1)


def test_float32_predictions_survive_autocast_and_a_large_mean():
    head, features = fitted(), X.float()
    with torch.autocast("cpu"):
        inside = head(features)
    assert torch.equal(inside, head(features))
    head.fit(features + 1e4, T)
    assert relative_error(head(features + 1e4), head((features + 1e4).double())) < 1e-6


@pytest.mark.parametrize(
    "clone", [reloaded, copy.deepcopy, lambda h: pickle.loads(pickle.dumps(h))]
)
def test_a_copy_is_whole_and_apart(clone):
    head = fitted()
    other, before = clone(head), head.state_dict()
    assert (other.per_node, other.pooling) == (True, 0.2)
    assert_same_state(other, before)
    assert torch.equal(other(X.float()), head(X.float()))
    other.partial_fit(X, 2 * T)
    assert_same_state(head, before)
    assert relative_error(other.W, head.partial_fit(X, 2 * T).W) < 1e-9


def test_a_checkpoint_decides_the_kind_of_head():
    features, targets, graph = random_problem()
    shared, head = NRLRGHead(4, graph).fit(features, targets), fitted()
    head.load_state_dict(shared.state_dict())
    assert not head.per_node
    assert torch.equal(head(features), shared(features))
    assert reloaded(node_head(X, A)).per_node


def test_a_malformed_checkpoint_is_refused():
    saved = fitted().state_dict()
    with pytest.raises(RuntimeError, match=r"node_gram must have shape \[7, 1, 4, 4\]"):
        NRLRGHead(4).load_state_dict(saved | {"node_gram": saved["node_gram"][1:]})


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_compiled_model_sees_later_changes(dtype):
    torch.compiler.reset()
    head = fitted()
    compiled = torch.compile(nn.Sequential(head), backend="aot_eager", fullgraph=True)
    for change in (lambda: None, lambda: head.fit(X, 2 * T), lambda: head.remove_nodes(6)):
        change()
        features = X[:, : head.num_nodes].flatten(0, 1).to(dtype)
        torch.testing.assert_close(compiled(features), head(features))


def test_a_compiled_training_step():
    head, features = fitted(), X.clone().requires_grad_()

    def step(features):
        return head.cost(features.tanh(), T) + head.solve(features.tanh(), T)(features).sum()

    gradients = [
        torch.autograd.grad(function(features), features)[0]
        for function in (step, torch.compile(step, backend="aot_eager"))
    ]
    torch.testing.assert_close(*gradients)


@pytest.mark.parametrize("flat", [False, True])
def test_an_exported_head_takes_any_number_of_samples(flat):
    head, rows = fitted(), 7 if flat else 1
    features, size = X.float().flatten(0, int(flat)), torch.export.Dim("n")
    program = torch.export.export(
        head, (features,), dynamic_shapes=({0: 7 * size if flat else size},)
    )
    assert torch.equal(program.module()(features[: 3 * rows]), head(features[: 3 * rows]))


def spoiled(tensor, value):
    tensor = tensor.clone()
    tensor[2, 3, 1] = value
    return tensor


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda head: head(X[:, :6]), r"\[\.\.\., 7, 4\]"),
        (lambda head: head(X.flatten(0, 1)[:-1]), "graphs with 7 nodes each"),
        (lambda head: head.fit(X[None], T), r"\[N, 7, 4\]"),
        (lambda head: head.fit(X, T[:, :6]), r"targets must have shape \[20, 7\]"),
        (lambda head: head.fit(spoiled(X, torch.nan), spoiled(T, torch.nan)), "sample 2, node 3"),
        (lambda head: head.fit(X, T, torch.zeros(20)), "positive weight"),
        (lambda head: head.fit(X[:0], T[:0]), "positive weight"),
        (lambda head: head.fit_batches([]), "at least one batch"),
        (lambda head: head.fit_batches([X]), "each batch must be"),
        (lambda head: head.partial_fit(X * 1e200, T, forget=0.5), "overflow"),
        (lambda head: head.partial_fit(X, T[..., 0]), "like the earlier ones"),
        (lambda head: head.grow(A[0], T[:, 0]), "must come together"),
        (lambda head: head.grow(A[0], features=X[:, 0]), "must come together"),
        (lambda head: head.grow(A[0], T[:, 0], features=X), r"\[n, 4\]"),
        (lambda head: head.grow(A[0], T[:3, 0], features=X[:, 0]), r"\[20, 2\]"),
        (lambda head: head.to_linear(), "torch.export"),
        (lambda head: head.inverse(), "no inverse is kept"),
        (lambda head: head.loo_predict(X, T), "Use cost, or solve"),
        (lambda head: setattr(head, "solver", "spectral"), "'auto' or 'cg'"),
        (lambda head: setattr(head, "pooling", -1), "pooling must be"),
        (lambda head: node_head(X, A, alpha=0, beta=0).fit(X[:3], T[:3]), "raise alpha or pooling"),
        (lambda head: NRLRGHead(4, A, pooling=1), "needs per_node=True"),
        (lambda head: NRLRGHead(4, A).tune(X[:, 0], T, poolings=[1]), "per_node=True"),
    ],
)
def test_a_refusal_names_its_cause_and_changes_nothing(call, message):
    head = fitted()
    before = head.state_dict()
    with pytest.raises(ValueError, match=message):
        call(head)
    assert_same_state(head, before)
