"""Whether a module's head was fitted on the module's present weights.

The weights are compared by value, since loading and averaging change them without a step.
"""

import hashlib
from collections.abc import Iterator
from itertools import chain
from typing import Any

import torch
from torch import Tensor, nn

from torch_nrlrg.head import NRLRGHead

_RECORD = "_head_fitted_on"  # kept on the module, which outlives trainers and their callbacks


def find_head(module: nn.Module) -> tuple[str, NRLRGHead]:
    heads = [(name, part) for name, part in module.named_modules() if isinstance(part, NRLRGHead)]
    if len(heads) != 1:
        raise ValueError(f"{type(module).__name__} must hold one NRLRGHead, got {len(heads)}")
    return heads[0]


def buffers_outside_head(module: nn.Module) -> Iterator[Tensor]:
    for part in module.modules():
        if not isinstance(part, NRLRGHead):
            yield from part.buffers(recurse=False)


def watch_loading(module: nn.Module) -> None:
    """From now on, a head that is loaded together with all the weights counts as fresh."""
    if not hasattr(module, _RECORD):
        setattr(module, _RECORD, None)
        module.register_load_state_dict_post_hook(_after_loading)


def mark_fresh(module: nn.Module) -> None:
    setattr(module, _RECORD, _digest(module))


def mark_stale(module: nn.Module) -> None:
    setattr(module, _RECORD, "")


def is_stale(module: nn.Module) -> bool:
    if find_head(module)[1].num_samples == 0:
        return True
    if getattr(module, _RECORD, None) is None:  # fitted or loaded before anyone watched
        mark_fresh(module)
    return getattr(module, _RECORD) != _digest(module)


def _after_loading(module: nn.Module, keys: Any) -> None:
    if not keys.missing_keys:
        mark_fresh(module)


def _digest(module: nn.Module) -> str:
    digest = hashlib.sha256()
    for tensor in chain(module.parameters(), buffers_outside_head(module)):
        if nn.parameter.is_lazy(tensor):
            continue
        values = tensor.detach().cpu()
        if values.layout != torch.strided:
            values = values.to_sparse_coo().coalesce().values()
        # Widened, so that a cast which changes no value changes nothing.
        digest.update((values if values.is_complex() else values.double()).numpy().tobytes())
    return digest.hexdigest()
