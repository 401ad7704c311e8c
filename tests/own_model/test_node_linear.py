"""NodeLinear is a shared readout plus one for each node, wherever an nn.Linear works."""

import pytest
import torch
from torch import nn
from torch.testing import assert_close

from torch_nrlrg import NodeLinear

K, C, M = 4, 2, 5


def trained(out_features=C, **options):
    torch.manual_seed(0)
    layer = NodeLinear(K, out_features, M, **options)
    for parameter in layer.parameters():
        nn.init.normal_(parameter)
    return layer.eval()


def node_by_node(layer, features, nodes=range(M)):
    columns = []
    for place, node in enumerate(nodes):
        weight = layer.shared.weight + layer.scale * layer.own_weight[node]
        column = features[..., place, :] @ weight.T
        if layer.own_bias is not None:
            column = column + layer.shared.bias + layer.scale * layer.own_bias[node]
        columns.append(column)
    return torch.stack(columns, -2)


@pytest.mark.parametrize("leading", [(), (3,), (2, 3), (0,)])
@pytest.mark.parametrize(("out_features", "bias"), [(1, True), (C, False)])
def test_each_node_has_its_own_readout(leading, out_features, bias):
    layer, features = trained(out_features, bias=bias), torch.randn(*leading, M, K)
    expected = node_by_node(layer, features)
    assert_close(layer(features), expected)
    assert_close(layer(features.reshape(-1, K)), expected.reshape(-1, out_features))


def test_it_starts_as_the_linear_layer_of_the_same_seed():
    used, features = trained(), torch.randn(3, M, K)
    torch.manual_seed(1)
    expected = nn.Linear(K, C)(features)
    torch.manual_seed(1)
    assert_close(NodeLinear(K, C, M)(features), expected)
    torch.manual_seed(1)
    used.reset_parameters()
    assert_close(used(features), expected)


def test_a_sampled_subgraph_uses_and_trains_only_its_own_nodes():
    layer, nodes = trained(), torch.tensor([3, 0, 3])
    for features in (torch.randn(3, K), torch.randn(2, 3, K)):
        assert_close(layer(features, nodes), node_by_node(layer, features, nodes))
    layer(features, nodes).sum().backward()
    assert layer.own_weight.grad.flatten(1).any(1).tolist() == [True, False, False, True, False]


def test_in_training_a_quarter_of_the_rows_get_the_shared_part_alone():
    layer, features = trained(), torch.randn(400, M, K)
    result = layer.train()(features)
    alone = torch.isclose(result, layer.shared(features), atol=1e-5).all(-1)
    assert alone.float().mean() == pytest.approx(0.25, abs=0.03)
    assert_close(result[~alone], node_by_node(layer, features)[~alone])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: NodeLinear(K, C, 0), "num_nodes must be an integer"),
        (lambda: NodeLinear(K, 1.5, M), "out_features must be an integer"),
        (lambda: NodeLinear(K, C, M, dropout=2), "dropout must lie between"),
        (lambda: NodeLinear(K, C, M, scale=-1), "scale must be"),
        (lambda: trained()(torch.ones(M + 1, K)), r"shape \[..., 5, 4\]"),
        (lambda: trained()(torch.ones(M, 2, K)), r"shape \[..., 5, 4\]"),
        (lambda: trained()(torch.ones(M, K), torch.ones(M).bool()), "nodes' numbers"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
