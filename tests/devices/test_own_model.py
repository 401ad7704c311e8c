"""NodeLinear and samples_for work where the model is."""

import pytest
import torch
from accelerator import counting
from torch.testing import assert_close

from torch_nrlrg import NodeLinear, samples_for


@pytest.mark.parametrize("sampled", [False, True])
def test_a_step_under_node_linear_is_short_and_never_waits(device, sampled):
    layer, features = NodeLinear(4, 2, 5, device=device), torch.randn(3, 5, 4).to(device)
    nodes = torch.arange(5).to(device) if sampled else None
    with counting() as counts:
        layer(features.requires_grad_(), nodes).square().mean().backward()
    assert counts.waits == 0
    assert counts.kernels <= 60


def test_samples_are_on_the_layers_device_though_the_targets_are_float64_on_the_host(device):
    layer, inputs = NodeLinear(4, 2, 5).to(device).eval(), torch.randn(3, 5, 4).to(device)
    readings = torch.randn(3, 5, 2, dtype=torch.float64)
    readings[0, 0] = torch.nan
    ((features, targets),) = samples_for(layer, lambda x: (2 * layer(x), readings), [inputs])
    assert features.device == targets.device == inputs.device
    assert_close(targets.cpu(), readings.float() / 2, equal_nan=True)
