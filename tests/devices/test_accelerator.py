"""The simulation refuses, rounds and counts as it says, so that the other tests mean something."""

import copy
import pickle

import pytest
import torch
from accelerator import DEVICE, Counts, counting, rules_of, tf32


def test_its_tensors_stay_apart_from_the_hosts(device):
    ones, index = torch.ones(3, device=device), torch.arange(2, device=device)
    for mixed in lambda: ones + torch.ones(3), lambda: torch.ones(3)[index]:
        with pytest.raises(RuntimeError, match="both"):
            mixed()
    with pytest.raises(TypeError, match="NumPy"):
        ones.numpy()
    assert (ones[torch.arange(2)] * torch.tensor(2.0)).tolist() == [2, 2]
    assert torch.eye(2, device=device).tolist() == [[1, 0], [0, 1]]
    assert torch.linspace(0, 1, 3, device=device).tolist() == [0, 0.5, 1]
    assert torch.tensor([1, 2], device=device).tolist() == [1, 2]
    assert copy.deepcopy(ones).device == pickle.loads(pickle.dumps(ones)).device == device


@pytest.mark.parametrize(
    "call",
    [
        lambda: torch.ones(2).double().to(DEVICE),
        lambda: torch.ones(2, device=DEVICE).double(),
        lambda: torch.ones(2, device=DEVICE).to("cpu", torch.float64),
        lambda: torch.eye(2, device=DEVICE).to_sparse(),
    ],
)
def test_only_mps_refuses_float64_and_sparse_tensors(call):
    call()
    with rules_of("mps"), pytest.raises((TypeError, NotImplementedError), match="MPS"):
        call()


def test_tf32_rounds_the_factors():
    factor = torch.tensor([[1 + 2**-10 + 2**-12]], device=DEVICE)
    assert (factor @ torch.ones_like(factor)).item() == 1 + 2**-10 + 2**-12
    with tf32():
        assert (factor @ torch.ones_like(factor)).item() == 1 + 2**-10


def test_it_keeps_its_rules_under_inference_mode():
    with torch.inference_mode(), rules_of("mps"), tf32():
        ones = torch.ones(1, 1).to(DEVICE).to(DEVICE, torch.float32)
        assert ones.to("cpu", torch.half).is_cpu
        assert torch.nn.functional.linear(ones + 2**-12, ones).item() == 1
        with pytest.raises(TypeError, match="MPS"):
            ones.to("cpu", torch.float64)


def test_autocast_halves_products(device):
    ones = torch.ones(2, 2, device=device)
    with torch.autocast(device.type, torch.float16):
        assert ((ones @ ones).dtype, (ones + ones).dtype) == (torch.float16, torch.float32)


def test_it_counts_kernels_and_waits():
    values = torch.ones(4, device=DEVICE)
    with counting() as counts:
        (values.view(2, 2) + 1).sum()
    assert counts == Counts(kernels=2, waits=0)
    with counting() as counts:
        values.cpu(), values.sum().item(), values[values > 0], values.nonzero()
    assert counts.waits == 4


def test_a_layer_trains_as_on_the_cpu(device):
    layer, inputs = torch.nn.Linear(3, 2), torch.randn(5, 3)
    there = copy.deepcopy(layer).to(device)
    for module in layer, there:
        module(inputs.to(module.weight.device)).square().sum().backward()
        torch.optim.SGD(module.parameters(), 0.1).step()
    torch.testing.assert_close(there.cpu().weight, layer.weight)
