"""A directed graph smooths as its two-way mean."""

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import torch
from problems import SOLVERS, random_problem, relative_error, reloaded
from reference import Reference
from torch.autograd import gradcheck
from torch_geometric.data import Data

from torch_nrlrg import NRLRGHead
from torch_nrlrg.functional import lrg_solve

X, T, _ = random_problem()
RNG = np.random.default_rng(1)
A = torch.from_numpy(RNG.uniform(0.2, 2, (7, 7)) * (RNG.random((7, 7)) < 0.5)).fill_diagonal_(0)
EXPECTED = Reference(X, T, (A + A.T) / 2).W
NAMES = list("abcdefg")


def as_edges(adjacency):
    return adjacency.nonzero().T, adjacency[adjacency > 0]


def as_data(adjacency):
    index, weights = as_edges(adjacency)
    return Data(edge_index=index, edge_weight=weights, num_nodes=len(adjacency))


def as_networkx(adjacency):
    return nx.from_numpy_array(adjacency.numpy(), create_using=nx.DiGraph)


WHOLE_GRAPHS = [as_edges, as_data, as_networkx]
MATRICES = [
    torch.Tensor.clone,
    torch.Tensor.to_sparse,
    lambda a: sp.csr_array(a.numpy()),
    lambda a: pd.DataFrame(a.numpy(), NAMES, NAMES).iloc[:, ::-1],
]


@pytest.mark.parametrize("form", MATRICES + WHOLE_GRAPHS)
def test_every_form_of_graph(form):
    head = NRLRGHead(4, form(A))
    assert relative_error(reloaded(head).fit(X, T).W, EXPECTED) < 1e-9
    assert relative_error(head.fit(X, T).W, EXPECTED) < 1e-9
    assert relative_error(NRLRGHead(4, A > 0).fit(X, T).set_graph(form(A)).W, EXPECTED) < 1e-9
    assert relative_error(lrg_solve(X, T, form(A)), EXPECTED) < 1e-9


def test_the_cost_is_half_the_sum_over_the_directed_edges():
    head = NRLRGHead(4, A).fit(X, T)
    predicted = head(X)
    smoothness = (A * (predicted[:, :, None] - predicted[:, None]).square()).sum() / 2
    expected = (predicted - T).square().sum() + head.W.square().sum() + smoothness
    assert head.cost(X, T, "sum").item() == pytest.approx(expected.item(), rel=1e-9)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("form", WHOLE_GRAPHS)
def test_growing_to_a_larger_graph(form, solver):
    head = NRLRGHead(4, A[:4, :4], solver=solver).fit(X, T[:, :4]).grow(form(A), T[:, 4:])
    assert relative_error(head.W, EXPECTED) < 1e-6


def test_in_a_block_of_rows_only_the_edges_among_newcomers_have_a_direction():
    assert not A[4:, 4:].equal(A[4:, 4:].T)
    head = NRLRGHead(4, A[:4, :4]).fit(X, T[:, :4]).grow(A[4:], T[:, 4:])
    meant = A.clone()
    meant[:4, 4:] = A[4:, :4].T
    assert relative_error(head.W, Reference(X, T, (meant + meant.T) / 2).W) < 1e-9


def test_removing_nodes():
    kept = [0, 2, 3, 6]
    expected = Reference(X, T[:, kept], ((A + A.T) / 2)[kept][:, kept]).W
    assert relative_error(NRLRGHead(4, A).fit(X, T).remove_nodes([1, 4, 5]).W, expected) < 1e-9


@pytest.mark.parametrize("dense", [False, True])
def test_the_gradient_of_each_edge(dense):
    index, weights = as_edges(A)

    def solve(values):
        graph = torch.zeros_like(A).index_put(tuple(index), values) if dense else (index, values)
        return lrg_solve(X, T, graph)

    assert gradcheck(solve, weights.requires_grad_(), fast_mode=True)
