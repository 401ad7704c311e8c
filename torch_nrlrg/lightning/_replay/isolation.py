"""Copies of loaders and saved random states, which keep a pass over the data from leaving marks."""

import copy
import random
from collections import deque
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from types import FunctionType, ModuleType
from typing import Any

import numpy as np
import torch
from lightning.pytorch.utilities.seed import isolate_rng
from torch.utils.data import DataLoader, Dataset, IterableDataset, Sampler

# Reaches a generator in a transform, in a composition, in a data set, in a subset, in a loader.
_GENERATOR_DEPTH = 7
_LONGEST_LIST_OF_PARTS = 64  # a longer list holds rows, and not transforms or data sets


@contextmanager
def same_random_numbers(holder: Any = None) -> Iterator[None]:
    """Put back the global random states, and those of the generators that ``holder`` keeps."""
    with ExitStack() as stack:
        isolation = ExitStack()
        isolation.enter_context(isolate_rng(torch.cuda.is_initialized()))
        stack.callback(isolation.close)  # by itself it restores nothing after an exception
        for part in _parts(holder, _GENERATOR_DEPTH, set()):
            if isinstance(part, torch.Generator | np.random.RandomState):
                generator: Any = part
                stack.callback(generator.set_state, generator.get_state())
            elif isinstance(part, np.random.Generator):
                stack.callback(setattr, part.bit_generator, "state", part.bit_generator.state)
            elif isinstance(part, random.Random) and not isinstance(part, random.SystemRandom):
                stack.callback(part.setstate, part.getstate())
        yield


def global_random_state() -> tuple[Any, ...]:
    """A value that changes whenever a global generator of the host is drawn from."""
    numpy_state: Any = np.random.get_state()
    torch_state = torch.get_rng_state().numpy().tobytes()
    return torch_state, numpy_state[1].tobytes(), numpy_state[2], random.getstate()


def _parts(value: Any, depth: int, seen: set[int]) -> Iterator[Any]:
    if id(value) in seen or depth < 0 or isinstance(value, type | ModuleType | FunctionType):
        return
    seen.add(id(value))
    yield value
    parts = value if isinstance(value, list | tuple | dict) else getattr(value, "__dict__", {})
    if len(parts) <= _LONGEST_LIST_OF_PARTS:
        for part in list(parts.values() if isinstance(parts, dict) else parts):
            yield from _parts(part, depth - 1, seen)


def twin(source: Any) -> Any:
    """A copy that shares the data, and no position in it.

    It keeps the class, so a loader's own ``__iter__`` still shapes the batches. An iterator cannot
    be copied, so the twin gets an empty one: a source that depends on it yields nothing.
    """
    copied = copy.copy(source)
    attributes = getattr(copied, "__dict__", {})
    attributes.update({name: _detached(value) for name, value in attributes.items()})
    if isinstance(source, DataLoader):
        # A loader refuses to have these set. Persistent workers belong to training's iterator.
        attributes.update(persistent_workers=False, _iterator=None, generator=torch.Generator())
    return copied


def _detached(value: Any) -> Any:
    if isinstance(value, DataLoader | IterableDataset | Sampler):
        return twin(value)
    if isinstance(value, Iterator):
        return iter(())
    if type(value) in (list, tuple) and value and isinstance(value[0], Dataset | DataLoader):
        return type(value)(map(_detached, value))
    return copy.copy(value) if type(value) in (list, dict, set, deque) else value
