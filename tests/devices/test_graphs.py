"""Graphs and stations that live on an accelerator."""

import pytest
import torch
from accelerator import DEVICE, rules_of
from problems import random_problem, relative_error

from torch_nrlrg import NRLRGHead
from torch_nrlrg.functional import lrg_solve
from torch_nrlrg.graph import kernel_graph, knn_graph, kriging_graph

X, T, A = (part.float() for part in random_problem())
A = A.triu()
PLACES = 40 + 5 * torch.rand(7, 2, generator=torch.Generator().manual_seed(0))


def as_edges(adjacency):
    return adjacency.nonzero().T, adjacency[adjacency > 0]


def assert_same_fit(run, device):
    assert relative_error(run(device).W, run("cpu").W) < 1e-12


@pytest.mark.parametrize("form", [torch.Tensor.clone, as_edges])
def test_edges(device, form):
    def run(device):
        graph = A.to(device)
        head = NRLRGHead(4, graph[:3, :3]).fit(X, T[:, :3]).set_graph(form(graph[:3, :3] + 1))
        head.grow(graph[3, :3], T[:, 3]).grow(graph[4:6, :6], T[:, 4:6])
        return head.set_graph(graph[:6, :6]).grow(as_edges(graph), T[:, 6:])

    assert_same_fit(run, device)


def test_a_sparse_adjacency():
    with rules_of("cuda"):
        assert_same_fit(lambda to: NRLRGHead(4, A.to_sparse().to(to)).fit(X, T), DEVICE)


@pytest.mark.parametrize("build", [knn_graph, kernel_graph])
def test_coordinates(device, build):
    def run(device):
        places = PLACES.to(device).requires_grad_(device != "cpu")
        graph = build(places[:4], metric="geodesic", bandwidth=torch.tensor(200.0).to(device))
        head = NRLRGHead(4, graph).fit(X, T[:, :4]).grow(graph.extended(places[4]), T[:, 4:5])
        head.grow_at(places[5], T[:, 5]).remove_nodes([4, 5])
        return head.grow(graph.edge_weights(places[6]), T[:, 6])

    assert_same_fit(run, device)


def test_covariates(device):
    def run(device):
        places, heights = PLACES.to(device), X[:7, 0].to(device)
        head = NRLRGHead(4, kriging_graph(places[:5], covariates=heights[:5])).fit(X, T[:, :5])
        return head.grow_at(places[5:], T[:, 5:], heights[5:])

    assert_same_fit(run, device)


@pytest.mark.parametrize("dense", [False, True])
def test_the_gradient_returns_to_the_edges(device, dense):
    def gradient(device):
        index, weights = as_edges(A.to(device))
        leaf = (A.to(device) if dense else weights).clone().requires_grad_()
        W = lrg_solve(X.to(device), T.to(device), leaf if dense else (index, leaf))
        return torch.autograd.grad(W.square().sum(), leaf)[0]

    found = gradient(device)
    assert found.device == device
    assert relative_error(found.cpu(), gradient("cpu")) < 1e-5


@pytest.mark.parametrize("build", [knn_graph, kernel_graph, kriging_graph])
def test_a_default_device_leaves_graphs_on_the_host(device, build):
    with torch.device(device):
        graph = build(PLACES.tolist(), metric="geodesic")
    expected = NRLRGHead(4, build(PLACES, metric="geodesic")).fit(X, T).W
    assert NRLRGHead(4, graph).fit(X, T).W.equal(expected)
