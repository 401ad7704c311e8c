import numpy as np
import pytest
import scipy.sparse as sp
import torch
from problems import SOLVERS, random_problem, relative_error
from reference import Reference
from sklearn.metrics.pairwise import haversine_distances
from sklearn.neighbors import kneighbors_graph
from torch_geometric.data import Data

from torch_nrlrg import NRLRGHead
from torch_nrlrg.graph import kernel_graph, knn_graph

pytestmark = pytest.mark.filterwarnings("ignore:Sparse")

X, T, A = random_problem()
EXPECTED = Reference(X, T, A).W


def as_data(adjacency):
    index = adjacency.nonzero().T
    return Data(edge_index=index, edge_weight=adjacency[tuple(index)], num_nodes=len(adjacency))


def with_duplicate_edges(adjacency):
    data = as_data(adjacency / 2)
    data.edge_index, data.edge_weight = data.edge_index.repeat(1, 2), data.edge_weight.repeat(2)
    return data


MATRIX_FORMS = [
    torch.Tensor.numpy,
    torch.Tensor.tolist,
    torch.Tensor.to_sparse,
    lambda a: torch.atleast_2d(a).to_sparse_csr() if a.dim() == 2 else a.to_sparse(),
    lambda a: sp.csr_matrix(a.numpy()),
    lambda a: sp.coo_array(a.numpy()),
    lambda a: sp.lil_matrix(a.numpy()),
]


@pytest.mark.parametrize(
    "form",
    [
        *MATRIX_FORMS,
        as_data,
        with_duplicate_edges,
        lambda a: a + torch.eye(7),
        lambda a: as_data(a + 5 * torch.eye(7)),
        lambda a: a + 1e-13 * torch.ones_like(a).triu(),
    ],
)
def test_every_form_of_graph(form):
    assert relative_error(NRLRGHead(4, form(A)).fit(X, T).W, EXPECTED) < 1e-9


@pytest.mark.parametrize("form", MATRIX_FORMS)
def test_every_form_of_edge_weights(form):
    head = NRLRGHead(4, A[:4, :4]).fit(X, T[:, :4]).grow(form(A[4, :4]), T[:, 4])
    head.grow(form((A + torch.eye(7))[5:]), T[:, 5:])
    assert relative_error(head.W, EXPECTED) < 1e-9


def test_growing_to_a_larger_data():
    head = NRLRGHead(4, A[:4, :4]).fit(X, T[:, :4])
    changed = A.clone()
    changed[1, 2] = changed[2, 1] = 9
    with pytest.raises(ValueError, match=r"between nodes 1 and 2 changed from .* to 9.*set_graph"):
        head.grow(as_data(changed), T[:, 4:])
    with pytest.raises(ValueError, match="more than the head's 4 nodes, got 4"):
        head.grow(as_data(A[:4, :4]))
    assert relative_error(head.grow(as_data(A.float()), T[:, 4:]).W, EXPECTED) < 1e-6


@pytest.mark.parametrize("solver", SOLVERS)
def test_unweighted_edges_in_two_parts_with_trailing_isolated_nodes(solver):
    data = Data(edge_index=torch.tensor([[0, 1, 2, 3], [1, 0, 3, 2]]), num_nodes=7)
    adjacency = torch.zeros(7, 7).index_put(tuple(data.edge_index), torch.ones(4))
    head = NRLRGHead(4, data, solver=solver).fit(X, T)
    assert relative_error(head.W, Reference(X, T, adjacency).W) < 1e-6


def test_asymmetry_of_float32_rounding_is_accepted():
    rounded = torch.where(torch.ones(7, 7).triu() > 0, A.float().double(), A)
    assert relative_error(NRLRGHead(4, rounded).fit(X, T).W, EXPECTED) < 1e-6


@pytest.mark.parametrize(
    ("graph", "message"),
    [
        (-A, "non-negative weights, got -"),
        (A / 0, "finite"),
        (sp.csr_array(A.numpy() * np.nan), "finite"),
        (A[:, :2], "coordinates, pass them through knn_graph"),
        (A[:3], r"square adjacency matrix, got shape \[3, 7\]"),
        (A.nonzero().T, "wrap an edge_index"),
        (Data(edge_index=torch.tensor([[0, 9], [9, 0]]), num_nodes=7), r"lie in \[0, 7\)"),
        (Data(edge_index=A.nonzero(), num_nodes=7), r"shape \[2, E\]"),
        (Data(edge_index=A.nonzero().T, edge_weight=torch.ones(1), num_nodes=7), "edge_weight"),
        (Data(num_nodes=7), "needs edge_index"),
        ("graph.csv", "array of numbers"),
    ],
)
def test_bad_graphs(graph, message):
    with pytest.raises(ValueError, match=message):
        NRLRGHead(4, graph)


PLACES = np.random.default_rng(0).uniform([-80, -180], [80, 180], (30, 2))
DISTANCES = {
    "geodesic": 6371.0088 * haversine_distances(np.radians(PLACES)),
    "euclidean": np.linalg.norm(PLACES[:, None] - PLACES, axis=-1),
}


@pytest.mark.parametrize("metric", DISTANCES)
def test_the_papers_kernel(metric):
    squares = DISTANCES[metric] ** 2
    expected = np.exp(-squares / squares[:25, :25].sum()) - np.eye(30)
    graph = kernel_graph(PLACES[:25], metric=metric)
    assert relative_error(graph.adjacency, expected[:25, :25]) < 1e-12
    assert relative_error(graph.edge_weights(PLACES[25]), expected[25, :25]) < 1e-12
    assert relative_error(graph.extended(PLACES[25:]).adjacency, expected) < 1e-12


@pytest.mark.parametrize("metric", DISTANCES)
def test_nearest_neighbours(metric):
    distances = DISTANCES[metric]
    near = kneighbors_graph(distances[:25, :25], 4, metric="precomputed").toarray() > 0
    weights = np.exp(-(distances**2) / (2 * np.mean(distances[:25, :25][near] ** 2)))
    graph = knn_graph(PLACES[:25], 4, metric=metric)
    assert relative_error(graph.adjacency.to_dense(), weights[:25, :25] * (near | near.T)) < 1e-12
    at_once = graph.extended(PLACES[25:])
    for node in range(25, 30):
        nearest = distances[node, :node] <= np.sort(distances[node, :node])[3]
        assert (
            relative_error(graph.edge_weights(PLACES[node]), weights[node, :node] * nearest) < 1e-12
        )
        graph = graph.extended(PLACES[node])
    assert torch.equal(graph.adjacency.to_dense(), at_once.adjacency.to_dense())


def test_a_spatial_graph_goes_into_the_head_as_it_is():
    graph = knn_graph(PLACES[:5], 2, metric="geodesic")
    larger = graph.extended(PLACES[5:7])
    head = NRLRGHead(4, graph).fit(X, T[:, :5]).grow(larger, T[:, 5:])
    assert relative_error(head.W, Reference(X, T, larger.adjacency.to_dense()).W) < 1e-9


def test_few_stations_and_shared_positions():
    adjacency = knn_graph([[0.0]] * 5 + [[1.0]], 2, metric="euclidean").adjacency.to_dense()
    assert not adjacency.diagonal().any()
    assert ((adjacency > 0).sum(1) >= 2).all()
    alone = knn_graph([[0.0]], metric="euclidean", bandwidth=1.0)
    assert alone.edge_weights([1.0]).tolist() == pytest.approx([np.exp(-1)])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: knn_graph([[-120, 40], [-100, 30]], metric="geodesic"), "latitude, longitude"),
        (lambda: knn_graph(PLACES, metric="km"), "metric must be"),
        (lambda: knn_graph(PLACES, 0, metric="geodesic"), "k must be"),
        (lambda: kernel_graph(PLACES.T, metric="geodesic"), r"shape \[M, 2\]"),
        (lambda: kernel_graph(PLACES * np.nan, metric="euclidean"), "finite"),
        (lambda: kernel_graph(PLACES[:1], metric="euclidean"), "bandwidth must be positive"),
        (lambda: kernel_graph(PLACES, metric="euclidean").edge_weights([1.0]), "2 columns"),
    ],
)
def test_bad_coordinates(call, message):
    with pytest.raises(ValueError, match=message):
        call()
