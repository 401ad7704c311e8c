"""NodeLinear is a shared readout plus one for each node, wherever an nn.Linear works."""

import subprocess
import sys
from datetime import timedelta
from pathlib import Path

import pytest
import torch
from torch import nn
from torch.optim.swa_utils import AveragedModel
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


def gradients(layer, result):
    return torch.autograd.grad(result.square().sum(), list(layer.parameters()))


def test_autocast_gives_the_dtype_of_a_linear_layer():
    layer, features = trained(dropout=0), torch.randn(3, M, K)
    with torch.autocast("cpu"):
        result = layer.train()(features)
    assert result.dtype == torch.bfloat16
    expected = layer(features)
    assert_close(result.float(), expected, atol=0.05, rtol=0.02)
    assert_close(gradients(layer, result), gradients(layer, expected), atol=0.3, rtol=0.02)


@pytest.mark.parametrize("nodes", [None, torch.arange(M).flip(0)])
def test_training_compiles_to_one_graph(nodes):
    layer, features, results = trained().train(), torch.randn(3 * M, K), []
    for function in (layer, torch.compile(layer, backend="aot_eager", fullgraph=True)):
        torch.manual_seed(0)
        result = function(features, nodes)
        results.append((result, gradients(layer, result)))
    assert_close(*results)


@pytest.mark.parametrize("flat", [False, True])
def test_it_exports_for_any_size_of_batch(flat):
    layer, count = trained(), torch.export.Dim("count")
    example, other = (torch.randn((n * M, K) if flat else (n, M, K)) for n in (3, 7))
    shapes = [{0: M * count if flat else count}]
    exported = torch.export.export(layer, (example,), dynamic_shapes=shapes).module()
    assert_close(exported(other), layer(other))


def test_averaged_weights_give_the_average_prediction():
    first, second, features = trained(), NodeLinear(K, C, M).eval(), torch.randn(3, M, K)
    averaged = AveragedModel(first)
    averaged.update_parameters(first)
    averaged.update_parameters(second)
    assert_close(averaged(features), (first(features) + second(features)) / 2)


def sampled_loss(model, rank):
    features = torch.randn(2, K, generator=torch.Generator().manual_seed(rank))
    return model(features, torch.tensor([rank, 2])).square().sum()


def train_as(rank, folder):
    store = (folder / "store").as_uri()
    torch.distributed.init_process_group("gloo", store, timedelta(minutes=5), 2, rank)
    model = nn.parallel.DistributedDataParallel(trained(dropout=0).train())
    for _ in range(2):  # the second step would report an unused parameter
        model.zero_grad()
        sampled_loss(model, rank).backward()
    torch.save([parameter.grad for parameter in model.parameters()], folder / f"{rank}.pt")
    torch.distributed.destroy_process_group()


def test_ddp_averages_over_ranks_that_sample_different_nodes(tmp_path):
    ranks = [subprocess.Popen([sys.executable, __file__, rank, tmp_path]) for rank in "01"]
    assert [rank.wait() for rank in ranks] == [0, 0]
    layer = trained()
    (sampled_loss(layer, 0) / 2 + sampled_loss(layer, 1) / 2).backward()
    for rank in "01":
        assert_close(torch.load(tmp_path / f"{rank}.pt"), [p.grad for p in layer.parameters()])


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


if __name__ == "__main__":
    train_as(int(sys.argv[1]), Path(sys.argv[2]))
