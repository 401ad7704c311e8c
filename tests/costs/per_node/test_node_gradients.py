"""Gradients with features per node, against finite differences."""

import pytest
import torch
from node_problems import node_head, node_problem
from problems import relative_error
from torch.autograd import gradcheck

from torch_nrlrg import NRLRGWarning

CASES = {
    "plain": ({}, {}),
    "bias": ({"channels": 2}, {"bias": True, "pooling": 0.3}),
    "gaps": ({"gaps": 0.3}, {"pooling": 0.3}),
    "gaps by channel": (
        {"gaps": 0.3, "channels": 2},
        {"bias": True, "bias_beta": 0.1, "pooling": 2},
    ),
}


def prepared(case):
    sizes, options = CASES[case]
    features, targets, graph = node_problem(5, 2, 3, density=0.7, **sizes)
    head, gaps = node_head(features, graph, tol=1e-12, **options), targets.isnan()
    unread = features.isnan()

    def holed(features, targets):
        return features.masked_fill(unread, torch.nan), targets.masked_fill(gaps, torch.nan)

    return head, holed, [tensor.nan_to_num().requires_grad_() for tensor in (features, targets)]


@pytest.mark.parametrize("case", CASES)
def test_cost(case):
    head, holed, inputs = prepared(case)
    assert gradcheck(lambda *batch: head.cost(*holed(*batch), "sum"), inputs)


@pytest.mark.parametrize("case", CASES)
def test_solve_in_the_batch_and_the_penalties(case):
    head, holed, inputs = prepared(case)
    names = ["alpha", "beta", "pooling"] + ["bias_beta"] * (head.bias_beta is not None)
    penalties = [torch.tensor(0.2 + i, requires_grad=True, dtype=torch.float64) for i in range(4)]

    def predictions(features, targets, *values):
        solution = head.solve(*holed(features, targets), **dict(zip(names, values, strict=True)))
        return solution(features[:1] + 1)

    assert gradcheck(predictions, (*inputs, *penalties[: len(names)]))


def test_held_out_rows_at_gaps_leave_the_gradient_finite():
    features, targets, graph = node_problem(gaps=0.3)
    gradients = []
    for rows in (features.clone().requires_grad_(), features.nan_to_num(7.0).requires_grad_()):
        solution = node_head(rows, graph, bias=True).solve(rows[:12], targets[:12])
        (solution(rows[12:]) - targets[12:])[~targets[12:].isnan()].square().sum().backward()
        gradients.append(rows.grad)
    assert relative_error(*gradients) < 1e-7


@pytest.mark.parametrize("case", CASES)
def test_a_float32_pyg_batch_under_autocast_gives_the_same_gradient(case):
    head, holed, (features, targets) = prepared(case)
    head.cost(*holed(features, targets)).backward()
    single = features.detach().float().requires_grad_()
    with torch.autocast("cpu"):
        loss = head.cost(*(part.flatten(0, 1) for part in holed(single, targets.detach().float())))
        loss.backward()
    assert loss.dtype == torch.float32
    assert relative_error(single.grad, features.grad) < 1e-5


def test_second_derivatives_are_refused():
    head, _, (features, targets) = prepared("plain")
    for loss in (head.cost(features, targets), head.solve(features, targets).W.sum()):
        with pytest.raises(RuntimeError, match="second derivatives"):
            torch.autograd.grad(loss, features, create_graph=True)


def test_a_batch_that_each_node_fits_alone_is_warned_of():
    features, targets, graph = node_problem(3)
    with pytest.warns(NRLRGWarning, match="teaches little"):
        node_head(features, graph, beta=0).cost(features, targets)
