"""Graphs with labels, from networkx, and as lists of edges."""

import networkx as nx
import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch
import xarray as xr
from labelled import (
    ADJACENCY,
    FEATURES,
    STATIONS,
    TARGETS,
    A,
    T,
    X,
    assert_close,
    mixed,
    new_head,
    reloaded,
)
from torch_geometric.data import Data
from torch_geometric.utils import from_networkx

from torch_nrlrg import NRLRGWarning
from torch_nrlrg.backbones import GNN
from torch_nrlrg.functional import lrg_solve
from torch_nrlrg.graph import knn_graph

EXPECTED = new_head().fit(X, T).W
INDEX, VALUES = torch.tensor(A).nonzero().T, torch.tensor(A[A > 0])
TURNED = ADJACENCY.iloc[[2, 0, 4, 1, 3], [2, 0, 4, 1, 3]]
EDGES = [(i, j, {"weight": A[i, j]}) for i, j in INDEX.T.tolist()[::-1]]


def data(**attributes):
    return Data(edge_index=INDEX, num_nodes=5, **attributes)


@pytest.mark.parametrize(
    "graph",
    [
        (INDEX, VALUES),
        [INDEX.numpy(), VALUES.numpy()],
        (INDEX.tolist(), VALUES.tolist()),
        data(edge_attr=VALUES),
        data(edge_weight=VALUES, edge_attr=VALUES + 1),
        data(weight=torch.ones(5), edge_attr=VALUES),
        from_networkx(nx.from_numpy_array(A)),
        nx.Graph(EDGES),
        nx.DiGraph(EDGES),
        nx.MultiGraph([(i, j, {"weight": A[i, j] / 2}) for i, j, _ in EDGES]),
    ],
)
def test_weights_wherever_they_are_stored(graph):
    assert_close(new_head(graph).fit(X, T).W, EXPECTED)
    assert_close(new_head(A[:3, :3]).fit(X, T[:, :3]).grow(graph, T[:, 3:]).W, EXPECTED)


def test_edges_without_weights():
    expected = new_head(A > 0).fit(X, T).W
    for graph in (INDEX, None), nx.complete_graph(5), data(edge_attr=torch.rand(20, 3)):
        assert_close(new_head(graph).fit(X, T).W, expected)
    with pytest.warns(NRLRGWarning, match=r"edge_attr has shape \[E, 1\]"):
        assert_close(new_head(data(edge_attr=VALUES[:, None])).fit(X, T).W, expected)


def test_a_pair_of_rows_is_still_a_matrix():
    assert new_head(([0, 1], [1, 0])).num_nodes == 2


def test_the_weights_of_a_pair_can_be_learned():
    weights, dense = VALUES.clone().requires_grad_(), torch.tensor(A, requires_grad=True)
    for graph in (INDEX, weights), dense:
        lrg_solve(X, T, graph).square().sum().backward()
    assert_close(weights.grad, dense.grad[tuple(INDEX)])


@pytest.mark.parametrize("name", ["edge_attr", "weight"])
def test_the_gnn_reads_the_same_weights(name):
    network, nodes = GNN(2, 4), {"x": torch.rand(5, 2), "pos": torch.rand(5, 2)}
    expected = network(data(edge_weight=VALUES, **nodes))
    assert network(data(**{name: VALUES}, **nodes)).equal(expected)
    assert not network(data(**nodes)).equal(expected)


@pytest.mark.parametrize(
    "graph",
    [
        TURNED,
        mixed(TURNED, rows=False),
        xr.DataArray(TURNED),
        pl.from_pandas(TURNED),
        nx.from_pandas_adjacency(TURNED),
    ],
)
def test_a_graph_with_names_follows_the_targets(graph):
    assert_close(new_head(graph).solve(X, TARGETS).W, EXPECTED)
    head = reloaded(new_head(graph)).fit(FEATURES, TARGETS)
    assert_close(head.W, EXPECTED)
    assert head.node_names == STATIONS
    assert_close(new_head(A > 0).fit(X, TARGETS).set_graph(graph).W, EXPECTED)


def test_numbers_name_the_same_stations_as_their_text():
    graph = nx.relabel_nodes(nx.from_pandas_adjacency(TURNED), lambda name: int(name[1:]))
    assert_close(new_head(graph).fit(X, TARGETS.rename(columns=lambda s: s[1:])).W, EXPECTED)


def test_other_names_go_by_position():
    with pytest.warns(NRLRGWarning, match="graph's nodes .* by position"):
        head = new_head(ADJACENCY).fit(X, TARGETS.add_prefix("t "))
    assert_close(head.W, EXPECTED)
    filtered = pd.DataFrame(X[:5], index=[3, 8, 9, 14, 20])
    with pytest.warns(NRLRGWarning, match=r"labelled \[3, 8, 9, 14, 20\].* by position"):
        head = new_head(knn_graph(filtered, metric="euclidean")).fit(X, TARGETS)
    assert head.node_names == STATIONS


def test_edges_without_labels_are_in_doubt_once_the_graph_was_reordered():
    head = reloaded(new_head(TURNED).fit(X, TARGETS))
    with pytest.warns(NRLRGWarning, match="order of head.node_names"):
        reloaded(head).grow(np.ones(5))
    with pytest.warns(NRLRGWarning, match="order of head.node_names"):
        head.set_graph(A)
    assert head.grow(np.ones(5)).num_nodes == 6


@pytest.mark.parametrize(
    ("graph", "message"),
    [
        (nx.Graph([(0, 1, {"weight": "heavy"})]), "'weight' must be a number"),
        (nx.Graph([(0, 1, {"weight": -1})]), "non-negative"),
        ((INDEX, VALUES[1:]), r"edge_weight must have shape \[20\]"),
        ((INDEX - 1, VALUES), "must lie in"),
    ],
)
def test_bad_graphs(graph, message):
    with pytest.raises(ValueError, match=message):
        new_head(graph)
