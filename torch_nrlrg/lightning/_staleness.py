"""Whether a module's head was fitted on the module's present weights.

The head keeps a digest of those weights with its fit, so snapshots and checkpoints carry it too.
The weights are compared by value, since loading and averaging change them without a step.
"""

import hashlib
import weakref
from collections.abc import Iterable, Iterator
from functools import partial
from itertools import chain
from typing import Any

import torch
from torch import Tensor, nn

from torch_nrlrg.head import NRLRGHead
from torch_nrlrg.lightning._internals import unsaved_buffers

_OTHER_WEIGHTS = bytes(32)  # in place of a digest: the fit belongs to weights that are not known
_WATCHED = "_head_is_watched"
_FORMAT_1_RECORD = "_head_fitted_on"  # the first release kept its digest on the module


def find_head(module: nn.Module) -> tuple[str, NRLRGHead]:
    heads = [(name, part) for name, part in module.named_modules() if isinstance(part, NRLRGHead)]
    if len(heads) != 1:
        raise ValueError(f"{type(module).__name__} must hold one NRLRGHead, got {len(heads)}")
    return heads[0]


def buffers_outside_head(module: nn.Module) -> Iterator[Tensor]:
    for part in module.modules():
        if not isinstance(part, NRLRGHead):
            yield from part.buffers(recurse=False)


def watch(module: nn.Module) -> None:
    """From now on, every fit of the head, by whoever calls it, records the module's weights."""
    if not getattr(module, _WATCHED, False):
        setattr(module, _WATCHED, True)
        module.register_load_state_dict_post_hook(_after_loading)
    record = vars(module).pop(_FORMAT_1_RECORD, None)
    for head in _heads(module):
        head._digest_of_weights = partial(_digest_if_alive, weakref.ref(module))
        if record is not None and head.num_samples:
            fresh = record == _format_1_digest(module)
            head._fitted_on = _digest(module) if fresh else _OTHER_WEIGHTS


def trust_unmarked_fit(module: nn.Module) -> None:
    """A fit that names no weights, being older or made elsewhere, counts for the present ones."""
    for head in _heads(module):
        if head.num_samples and head._fitted_on is None:
            head._fitted_on = _digest(module)


def mark_fresh(module: nn.Module, trial: bool = False) -> None:
    """``trial`` marks a fit on a few batches, which counts as fresh in other trials only."""
    find_head(module)[1]._fitted_on = _digest(module, trial)


def mark_stale(module: nn.Module) -> None:
    find_head(module)[1]._fitted_on = _OTHER_WEIGHTS


def is_stale(module: nn.Module, trial: bool = False) -> bool:
    head = find_head(module)[1]
    if head.num_samples == 0:
        return True
    trust_unmarked_fit(module)
    return all(head._fitted_on != _digest(module, kind) for kind in {False, trial})


def _after_loading(module: nn.Module, keys: Any) -> None:
    """Pickled modules name this function."""
    watch(module)
    if not keys.missing_keys:
        trust_unmarked_fit(module)


def _heads(module: nn.Module) -> list[NRLRGHead]:
    return [part for part in module.modules() if isinstance(part, NRLRGHead)]


def _digest_if_alive(reference: "weakref.ref[nn.Module]") -> bytes | None:
    return None if (module := reference()) is None else _digest(module)


def _digest(module: nn.Module, trial: bool = False) -> bytes:
    """Of what a checkpoint restores, whatever the order in which the parts were attached."""
    unsaved = set(map(id, unsaved_buffers(module)))
    saved = (buffer for buffer in buffers_outside_head(module) if id(buffer) not in unsaved)
    values = _values(chain(module.parameters(), saved))
    digests = sorted(hashlib.sha256(value).digest() for value in values if value)
    return hashlib.sha256(b"".join([*digests, b"trial" * trial])).digest()


def _format_1_digest(module: nn.Module) -> str:
    values = _values(chain(module.parameters(), buffers_outside_head(module)))
    return hashlib.sha256(b"".join(values)).hexdigest()


def _values(tensors: Iterable[Any]) -> Iterator[bytes]:
    for tensor in tensors:
        if nn.parameter.is_lazy(tensor) or tensor.is_meta:
            continue
        values = (tensor.to_local() if hasattr(tensor, "to_local") else tensor).detach().cpu()
        if values.layout != torch.strided:
            values = values.to_sparse_coo().coalesce().values()
        # Widened, so that a cast which changes no value changes nothing.
        # Copied, since a storage that NumPy has seen cannot be resized, as sharding does.
        dtype = values.dtype if values.is_complex() else torch.float64
        yield values.to(dtype, copy=True).numpy().tobytes()
