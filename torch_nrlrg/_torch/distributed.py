"""Collectives over an optional process group; without one, each is the identity."""

from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

Group: TypeAlias = "dist.ProcessGroup | None"
T = TypeVar("T")


class _Sum(torch.autograd.Function):
    """Every rank's output depends on every rank's input, so gradients are summed too.

    With the same loss on each rank, a rank's gradient is then its share times the number of
    ranks, and DDP's averaging gives the gradient of one process.
    """

    @staticmethod
    def forward(ctx: Any, tensor: Tensor, group: Group) -> Tensor:
        ctx.group = group
        summed = tensor.clone(memory_format=torch.contiguous_format)
        dist.all_reduce(summed, group=group)
        return summed

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        return _Sum.apply(gradient, ctx.group), None


def total(tensor: Tensor, group: Group) -> Tensor:
    """The differentiable sum over ranks."""
    return tensor if group is None else _Sum.apply(tensor, group)


def gather(value: T, group: Group) -> list[T]:
    """Every rank's value, in rank order."""
    if group is None:
        return [value]
    values: list[Any] = [None] * dist.get_world_size(group)
    dist.all_gather_object(values, value, group=group)
    return values


def report_failure(error: Exception, group: Group) -> None:
    """Have the other ranks' next ``in_step`` raise too."""
    gather({"error": f"{type(error).__name__}: {error}"}, group)


def in_step(
    work: Callable[[], T],
    describe: Callable[[T], dict[str, Any]] = lambda _: {},
    group: Group = None,
) -> T:
    """Run ``work``, and raise on every rank if it fails on one or the descriptions differ.

    A rank that stopped alone, or sent another shape, would leave the others waiting.
    """
    if group is None:
        return work()
    try:
        result = work()
        description = describe(result)
    except Exception as error:
        report_failure(error, group)
        raise
    descriptions = gather(description, group)
    for rank, other in enumerate(descriptions):
        if "error" in other:
            raise ValueError(f"rank {rank} failed with {other['error']}")
    for name in sorted({name for other in descriptions for name in other}):
        values = {rank: other[name] for rank, other in enumerate(descriptions) if name in other}
        if len(set(values.values())) > 1:
            raise ValueError(f"all ranks must have the same {name}, got by rank: {values}")
    return result
