"""Shields the solver and the predictions from the caller's torch modes."""

import functools
from collections.abc import Callable, Iterable, Iterator
from contextlib import nullcontext
from contextvars import ContextVar
from itertools import chain, islice
from typing import Any, ParamSpec, TypeVar

import torch

from torch_nrlrg._torch.devices import HOST

P = ParamSpec("P")
T = TypeVar("T")

_callers_default: ContextVar[torch.device | None] = ContextVar("default_device", default=None)
_HOST_MATMUL = getattr(torch.backends.mkldnn, "matmul", None)  # from torch 2.9 on


def eager(function: Callable[P, T]) -> Callable[P, T]:
    """Keep compilation and a default device out: solvers read values, and index on the host."""

    @functools.wraps(function)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> T:
        # Disabling at call time spares every import of the package the import of dynamo.
        if torch.compiler.is_compiling():
            return torch.compiler.disable(wrapper)(*args, **kwargs)
        if (default := torch.empty(0).device) == HOST:
            return function(*args, **kwargs)
        token = _callers_default.set(default)
        try:
            with HOST:
                return function(*args, **kwargs)
        finally:
            _callers_default.reset(token)

    return wrapper


def drawn(batches: Iterable[T]) -> Iterator[T]:
    """Draw batches under the caller's default device, as that runs the caller's code."""
    stream = chain(batches)  # which does not start on them before the first is asked for
    while True:
        with _callers_default.get() or nullcontext():
            batch = list(islice(stream, 1))
        if not batch:
            return
        yield batch.pop()


def without_autograd(function: Callable[P, T]) -> Callable[P, T]:
    """Run without autograd and outside inference mode, so that the tensors made can be kept."""

    @functools.wraps(function)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> T:
        if not (torch.is_grad_enabled() or torch.is_inference_mode_enabled()):
            return function(*args, **kwargs)
        with torch.inference_mode(False), torch.no_grad():
            return function(*args, **kwargs)

    return eager(wrapper)


def matmul_precision() -> str | None:
    """Of float32 products. ``None`` if it is lowered by the flags of single backends."""
    try:
        return torch.get_float32_matmul_precision()
    except RuntimeError:
        return None


# What torch.compiler.assume_constant_result does, without importing dynamo, which guards on TF32.
vars(matmul_precision)["_dynamo_marked_constant"] = True


def without_tf32(precision: str, function: Callable[..., T], *args: Any) -> T:
    """Call with all digits kept in float32 products, and then return to ``precision``."""
    of_host = _HOST_MATMUL and _HOST_MATMUL.fp32_precision
    torch.set_float32_matmul_precision("highest")
    try:
        return function(*args)
    finally:
        torch.set_float32_matmul_precision(precision)
        if _HOST_MATMUL and of_host in ("none", "ieee"):  # only CUDA's own flag had been set
            _HOST_MATMUL.fp32_precision = of_host


def refuse_second_derivative() -> None:
    """Call in a backward pass whose own derivative would be silently incomplete."""
    if torch.is_grad_enabled():
        raise RuntimeError(
            "torch_nrlrg does not support second derivatives (create_graph=True) through cost, "
            "solve, loo_predict or lrg_solve. A fitted head's forward supports them."
        )
