"""The backbones. Those tests of the GNN that need PyG's batches are in test_pyg.py."""

import subprocess
import sys

import pytest
import torch
from problems import relative_error
from scipy.special import expit
from scipy.stats import kstest

from torch_nrlrg.backbones import GNN, GRU, MLP, RandomSigmoid


def test_random_sigmoid_is_the_papers_map():
    backbone, inputs = RandomSigmoid(5, 2000, seed=0), torch.randn(7, 5)
    weight, bias = backbone.weight.numpy(), backbone.bias.numpy()
    assert relative_error(backbone(inputs), expit(inputs.numpy() @ weight.T + bias)) < 1e-6
    assert kstest(weight.ravel(), "norm").statistic < 0.02
    assert kstest(bias, "norm").statistic < 0.04
    assert list(backbone.parameters()) == []
    assert torch.equal(RandomSigmoid(5, 2000, seed=0)(inputs), backbone(inputs))
    assert not torch.equal(RandomSigmoid(5, 2000, seed=1)(inputs), backbone(inputs))


@pytest.mark.parametrize(("kind", "shape"), [(MLP, (9, 5)), (GRU, (9, 4, 5))])
def test_larger_weights_cannot_scale_the_features_up(kind, shape):
    torch.manual_seed(0)
    backbone = kind(5, 8)
    for parameter in backbone.parameters():
        parameter.data *= 30
    features = backbone(torch.randn(shape))
    assert features.shape == (9, backbone.out_features)
    assert relative_error(features.square().mean(1), torch.ones(9)) < 1e-5


def test_gru_reads_every_step_of_its_own_sample_only():
    inputs = torch.randn(3, 4, 5, requires_grad=True)
    GRU(5, 8)(inputs)[1, 0].backward()
    assert inputs.grad.ne(0).any(-1).tolist() == [[False] * 4, [True] * 4, [False] * 4]


def test_importing_them_leaves_lightning_and_pyg_out():
    code = (
        "import sys, torch_nrlrg.backbones, torch_nrlrg.cli;"
        "print({'lightning', 'torch_geometric'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: MLP(0, 4), "in_features must be an integer"),
        (lambda: MLP(3, 2), "out_features must be >= 3"),
        (lambda: MLP(3, 4, hidden=8), "sequence of widths"),
        (lambda: MLP(3, 4)(torch.ones(2, 5)), r"\[..., 3\], got \[2, 5\]"),
        (lambda: GRU(3, 4)(torch.ones(2, 3)), r"\[N, T, 3\], got \[2, 3\]"),
        (lambda: GNN(3, 4)(torch.ones(2, 3)), "takes a PyG Data"),
        (lambda: RandomSigmoid(3, 4, scale=0), "scale must be positive"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()
