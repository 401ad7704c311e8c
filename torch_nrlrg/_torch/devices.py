"""Decides where float64 state lives, and moves tensors there and back.

A device without float64, such as Apple's MPS, is taken to lack sparse tensors too. Work that needs
either is done on the host, and autograd crosses the moves.
"""

import torch
from torch import Tensor

HOST = torch.device("cpu")


def has_float64(device: torch.device) -> bool:
    if device.type in ("cpu", "cuda", "meta"):
        return True
    try:
        torch.empty(0, dtype=torch.float64, device=device)
    except TypeError:
        return False
    return True


def state_device(device: torch.device) -> torch.device:
    """Where a module on ``device`` keeps its float64 and sparse tensors."""
    return device if has_float64(device) else HOST


def widened(tensor: Tensor, device: torch.device | None = None) -> Tensor:
    """In float64, at the ``state_device`` of ``device``, which is by default the tensor's own."""
    # Moving and casting in one call fails on MPS, in some releases silently.
    return tensor.to(state_device(device or tensor.device)).double()


def sent(tensor: Tensor, device: torch.device) -> Tensor:
    """On ``device``. Float64 is narrowed to float32 if the device lacks it."""
    if tensor.dtype == torch.float64 and not has_float64(device):
        tensor = tensor.float()
    return tensor.to(device)
