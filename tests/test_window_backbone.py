"""The backbone for windows on a graph."""

import numpy as np
import pandas as pd
import pytest
import torch
from problems import relative_error
from torch_geometric.data import Batch, Data

from torch_nrlrg.backbones import WindowGNN

# A directed path 0 → 1 ↔ 2 ← 3, and node 4 alone.
EDGES, WEIGHTS = torch.tensor([[0, 2, 1, 3], [1, 1, 2, 2]]), torch.tensor([1.0, 3.0, 2.0, 0.5])


@pytest.fixture
def backbone():
    torch.manual_seed(0)
    return WindowGNN(2, 6, window=4, hidden=8).double()


@pytest.fixture
def x():
    return torch.randn(3, 5, 4, 2, dtype=torch.float64, generator=torch.Generator().manual_seed(1))


def on_graph(x, edges=EDGES, weights=WEIGHTS):
    return Data(x, edges, edge_weight=weights)


def test_features_are_normalised_and_end_in_the_latest_reading(backbone, x):
    for parameter in backbone.parameters():
        parameter.data *= 30
    features = backbone(on_graph(x))
    assert features.shape == (3, 5, 6)
    assert relative_error(features[..., :-1].square().mean(-1), torch.ones(3, 5)) < 1e-6
    assert torch.equal(features[..., -1], x[:, :, -1, 0])


def test_a_node_reads_its_own_sample_along_the_edges(backbone, x):
    backbone(on_graph(x.requires_grad_()))[1, 2, 0].backward()
    reached = torch.zeros(3, 5, dtype=torch.bool)
    reached[1, :4] = True
    assert torch.equal(x.grad.ne(0).flatten(2).any(-1), reached)


def test_a_weight_counts_as_that_many_edges(backbone, x):
    repeated = EDGES.repeat_interleave((2 * WEIGHTS).long(), 1)
    assert relative_error(backbone(on_graph(x, repeated, None)), backbone(on_graph(x))) < 1e-12
    assert relative_error(backbone(on_graph(x, EDGES, None)), backbone(on_graph(x))) > 1e-3


def test_pyg_batches_other_orders_and_more_nodes_give_the_same_features(backbone, x):
    expected = backbone(on_graph(x))
    batch = Batch.from_data_list([on_graph(window) for window in x])
    assert relative_error(backbone(batch), expected.flatten(0, 1)) < 1e-12
    order = torch.tensor([3, 0, 4, 2, 1])
    shuffled = on_graph(x[:, order], order.argsort()[EDGES])
    assert relative_error(backbone(shuffled), expected[:, order]) < 1e-12
    assert relative_error(backbone(on_graph(x[:, :4])), expected[:, :4]) < 1e-12


def test_gaps_are_filled_from_the_window_and_then_from_neighbours(backbone, x):
    x[0, 0, 1:3] = x[0, 2, 2:, 0] = x[1, 3, :2] = torch.nan
    x[2, 1] = x[1, 1] = x[1, 0] = x[0, 4] = torch.nan
    filled = x.clone()
    for sample, node in np.ndindex(3, 5):
        window = pd.DataFrame(x[sample, node].numpy())
        filled[sample, node] = torch.tensor(window.ffill().bfill().fillna(0).to_numpy())
    filled[2, 1] = (x[2, 0, -1] + 3 * x[2, 2, -1]) / 4
    filled[1, 1] = x[1, 2, -1]  # its other neighbour is silent too
    features = backbone(on_graph(x))
    assert relative_error(features, backbone(on_graph(filled))) < 1e-12
    features[..., 0].sum().backward()
    assert all(parameter.grad.isfinite().all() for parameter in backbone.parameters())
    assert backbone.gap_embedding.grad.ne(0).any(1).all()


@pytest.mark.parametrize("count", [1, 3])
def test_each_neighbour_has_features_of_its_own(x, count):
    # Node 2 also gets a loop, and node 0 an edge without weight. Neither is a neighbour.
    edges = torch.cat([EDGES, torch.tensor([[2, 4], [2, 0]])], 1)
    backbone = WindowGNN(2, 5 + 2 * count, window=4, neighbours=count).double()
    features = backbone(on_graph(x, edges, torch.cat([WEIGHTS, torch.tensor([1.5, 0])])))
    told, expected = features[..., :2], torch.zeros(3, 5, 3, 2, dtype=torch.float64)
    for node, shares in {1: {0: 1 / 4, 2: 3 / 4}, 2: {1: 2 / 4, 3: 0.5 / 4}}.items():
        for place, (neighbour, share) in enumerate(shares.items()):
            expected[:, node, place] = share**0.5 * (told[:, neighbour] - told[:, node])
    assert relative_error(features[..., 4:-1], expected[:, :, :count].flatten(2)) < 1e-12
    assert torch.equal(features[..., -1], x[:, :, -1, 0])


def test_a_node_that_joins_takes_no_other_neighbours_place(x):
    backbone = WindowGNN(2, 8, window=4, neighbours=2).double()
    edges = torch.cat([torch.tensor([[4], [1]]), EDGES], 1)
    features = backbone(on_graph(x, edges, torch.cat([torch.tensor([12.0]), WEIGHTS])))
    differences = features[:, [0, 2], :2] - features[:, [1], :2]
    expected = differences * torch.tensor([[1 / 16], [3 / 16]]).double().sqrt()
    assert relative_error(features[:, 1, 3:-1], expected.flatten(1)) < 1e-12


def test_neighbours_in_a_pyg_batch_and_without_edges(x):
    backbone = WindowGNN(2, 8, window=4, neighbours=2).double()
    batch = Batch.from_data_list([on_graph(window) for window in x])
    assert relative_error(backbone(batch), backbone(on_graph(x)).flatten(0, 1)) < 1e-12
    assert not backbone(on_graph(x, EDGES[:, :0], None))[..., 3:-1].any()


@pytest.mark.parametrize("neighbours", [0, 1])
@pytest.mark.parametrize("mixed", [True, False])
def test_half_precision(x, mixed, neighbours):
    torch.manual_seed(0)
    backbone = WindowGNN(2, 6 + 2 * neighbours, window=4, hidden=8, neighbours=neighbours).double()
    expected, dtype = backbone(on_graph(x)), torch.float32 if mixed else torch.bfloat16
    with torch.autocast("cpu", torch.bfloat16, enabled=mixed):
        features = backbone.to(dtype)(on_graph(x.to(dtype)))
    features.sum().backward()
    assert relative_error(features.double(), expected) < 0.05


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda net, x: WindowGNN(1, 3), "out_features must be >= 4"),
        (lambda net, x: WindowGNN(1, 16, neighbours=12), "out_features must be >= 28"),
        (lambda net, x: WindowGNN(1, 8, neighbours=-1), "neighbours must be an integer >= 0"),
        (lambda net, x: WindowGNN(1, 8, window=0), "window must be an integer"),
        (lambda net, x: net(x), "got a Tensor without x"),
        (lambda net, x: net(on_graph(x[:, :, 1:])), r"\[N, M, 4, 2\], got \[3, 5, 3, 2\]"),
        (lambda net, x: net(on_graph(x[:, :3])), "the 3 nodes of x"),
        (lambda net, x: net(on_graph(x, weights=-WEIGHTS)), "4 finite numbers >= 0"),
    ],
)
def test_bad_input_is_refused(backbone, x, call, message):
    with pytest.raises(ValueError, match=message):
        call(backbone, x)


def test_it_compiles(x):
    backbone = WindowGNN(2, 8, window=4, neighbours=2).double()
    assert torch.equal(torch.compile(backbone, backend="eager")(on_graph(x)), backbone(on_graph(x)))
