"""``head.graph`` is the graph that the head was given, as far as it has grown."""

import copy

import numpy as np
import pandas as pd
import pytest
import torch
from labelled import STATIONS, TARGETS, T, X, assert_close, mixed, new_head, reloaded
from torch_geometric.data import Data
from torch_geometric.nn import GCNConv

from torch_nrlrg.graph import KrigingGraph, SpatialGraph, kernel_graph, knn_graph, kriging_graph

RNG = np.random.default_rng(2)
DIRECTED = RNG.random((9, 9)) * (RNG.random((9, 9)) < 0.6) * (1 - np.eye(9))
DIRECTED[4] = DIRECTED[:, 4] = 0  # a list of edges alone would lose the last of five nodes
PLACES = pd.DataFrame(RNG.uniform(40, 50, (5, 2)), STATIONS, ["lat", "lon"])
GRAPHS = {
    "edges": (DIRECTED[:5, :5] + DIRECTED[:5, :5].T, Data),
    "directed": (mixed(pd.DataFrame(DIRECTED[:5, :5], STATIONS, STATIONS)), Data),
    "no edges": (np.zeros((5, 5)), Data),
    "knn": (knn_graph(mixed(PLACES), 2, metric="geodesic"), SpatialGraph),
    "kernel": (kernel_graph(PLACES, metric="euclidean"), SpatialGraph),
    "kriging": (kriging_graph(mixed(PLACES), 3, covariates=PLACES["lat"] % 1), KrigingGraph),
}


def adjacency(graph, size):
    return torch.zeros(size, size).double().index_put(tuple(graph.edge_index), graph.edge_weight)


def grow(head, name, place):
    readings = TARGETS["s2"].rename(name)
    if isinstance(head.graph, Data):
        return head.grow(pd.Series({"s9": place[0]}), readings)
    return head.grow_at(place, readings, [0.5] if head.kernel else None)


@pytest.mark.parametrize(("given", "kind"), GRAPHS.values(), ids=GRAPHS)
def test_it_makes_the_same_head(given, kind):
    assert isinstance(new_head(given).graph, kind)
    head = grow(new_head(given).fit(X, TARGETS), "new", [44, 45]).remove_nodes(["s10"])
    targets = TARGETS.assign(new=TARGETS["s2"]).drop(columns="s10")
    graph = reloaded(head).graph
    others = [
        new_head(graph).fit(X, targets.to_numpy()),
        new_head(np.ones((5, 5))).fit(X, targets).set_graph(graph),
    ]
    grow(head, "last", [46, 43])
    for other in others:
        assert_close(grow(other, "last", [46, 43]).W, head.W)
        assert other.node_names == head.node_names
    backwards = new_head(graph).fit(X, targets.iloc[:, ::-1])
    if kind is not KrigingGraph:  # whose cost depends on the order of the stations
        assert_close(backwards.W.flip(1), new_head(graph).fit(X, targets).W)


def test_a_head_without_a_graph():
    assert new_head(None).graph is None


def test_a_kriging_graph_has_the_tuned_kernel():
    given = GRAPHS["kriging"][0]
    head = new_head(given).tune(X, TARGETS)
    graph = reloaded(head).graph
    assert graph.kernel == head.kernel != given.kernel
    assert graph.k == 3
    np.testing.assert_array_equal(graph.coordinates, PLACES)
    np.testing.assert_array_equal(graph.covariates[:, 0], PLACES["lat"] % 1)


@pytest.mark.parametrize("name", ["knn", "kernel"])
def test_a_graph_from_coordinates_has_its_edges_for_pyg(name):
    given = GRAPHS[name][0]
    graph = reloaded(new_head(given)).graph
    assert (graph.metric, graph.bandwidth, graph.k) == (given.metric, given.bandwidth, given.k)
    assert graph.adjacency.layout == given.adjacency.layout
    assert adjacency(graph, 5).equal(given.adjacency.to_dense())


def test_a_node_that_came_by_its_edges_has_no_position():
    graph = new_head(GRAPHS["kernel"][0]).fit(X, T).grow(np.ones(5)).graph
    assert graph.coordinates.isnan().any(1).tolist() == [False] * 5 + [True]
    assert adjacency(new_head(graph).graph, 6)[5].tolist() == [1] * 5 + [0]


@pytest.mark.parametrize("first", [1, 5])  # a graph of one node is not yet directed
def test_directions_outlast_every_change(first):
    expected = torch.tensor(DIRECTED)
    expected[4, 0] = expected[7, 8] = 1
    expected[:6, 6], expected[:7, 7:] = expected[6, :6], expected[7:, :7].T  # these come as rows
    index = expected[:6, :6].nonzero().T
    head = new_head(expected[:first, :first]).fit(X, T[:, :first])
    head.grow((index, expected[tuple(index)])).grow(expected[6, :6])
    assert adjacency(head.graph, 7).equal(expected[:7, :7])
    for other in head.grow(expected[7:]), reloaded(head), copy.deepcopy(head):
        assert adjacency(other.graph, 9).equal(expected)
    kept = [0, 2, 3, 4, 5, 6, 7, 8]
    assert adjacency(head.remove_nodes([1]).graph, 8).equal(expected[kept][:, kept])


def test_a_backbone_is_served_from_a_checkpoint():
    weights = torch.tensor(DIRECTED, dtype=torch.float32)
    given = Data(edge_index=weights.nonzero().T, edge_weight=weights[weights > 0], num_nodes=9)
    graph, layer, inputs = reloaded(new_head(given)).graph, GCNConv(2, 3), torch.rand(9, 2)
    expected = layer(inputs, given.edge_index, given.edge_weight)
    assert layer(inputs, graph.edge_index, graph.edge_weight.float()).equal(expected)


@pytest.mark.parametrize("name", ["edges", "knn", "kriging"])
def test_it_is_a_copy(name):
    head = new_head(GRAPHS[name][0]).fit(X, TARGETS)
    before, graph = head.state_dict(), head.graph
    for key in "edge_index", "edge_weight", "coordinates", "covariates":
        getattr(graph, key, torch.ones(1)).zero_()
    assert all(before[key].equal(value) for key, value in head.state_dict().items())
