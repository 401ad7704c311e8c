"""Training data without row numbers: an ``IterableDataset``, or any other iterable of batches."""

from collections.abc import Iterable, Iterator
from itertools import islice
from typing import Any

import torch
from lightning.fabric.utilities.data import sized_len
from lightning_utilities import apply_to_collection
from torch import Tensor
from torch.utils.data import DataLoader
from torch_geometric.data import Data

from torch_nrlrg.lightning._replay.isolation import same_random_numbers, twin
from torch_nrlrg.lightning._replay.refusal import refuse

# A stream without a length that goes on longer is taken for endless. Counting takes seconds.
_MOST_BATCHES = 20_000


def stream_again(stream: Any, limit: int | None) -> Iterable[Any]:
    copied = _whole_twin(stream)
    return islice(copied, _bound(copied, limit))


def check_stream(stream: Any, limit: int | None) -> None:
    """Refuse it unless each pass starts anew and ends."""
    name = type(getattr(stream, "dataset", stream)).__name__
    remedy = "Let its __iter__ start from the first row"
    if isinstance(stream, Iterator) and not hasattr(stream, "__dict__"):
        refuse(f"a {name} can be read only once")
    copied = _whole_twin(stream)
    bound = _bound(copied, limit)
    first, again = _first_tensors(copied), _first_tensors(copied)
    restarts = bool(first) and len(first) == len(again) and all(map(_same, first, again))
    if restarts and bound is not None:
        return
    count = _count(copied, _MOST_BATCHES if bound is None else bound + 1)
    if bound is None and count == _MOST_BATCHES:
        refuse(
            f"the {name} did not end within {_MOST_BATCHES} batches",
            "Give it a __len__, set the trainer's limit_train_batches",
        )
    # A stream that shuffles without a seed is still whole if it ends at the same count twice.
    ends = bound is None or count <= bound
    if not restarts and not (ends and 0 < count == _count(copied, count + 1)):
        refuse(f"the {name} goes on where it stopped, or can be read only once", remedy)


def _whole_twin(stream: Any) -> Any:
    copied = twin(stream)
    if isinstance(copied, DataLoader):
        vars(copied)["drop_last"] = False
    return copied


def _bound(stream: Any, limit: int | None) -> int | None:
    """Lightning stops at a stream's length, even if the stream does not."""
    return min((n for n in (sized_len(stream), limit) if n is not None), default=None)


def _count(stream: Any, most: int) -> int:
    with same_random_numbers(stream):
        return sum(1 for _ in islice(stream, most))


def _first_tensors(stream: Any) -> list[Tensor]:
    tensors: list[Tensor] = []

    def collect(value: Any) -> None:
        if isinstance(value, Data):
            apply_to_collection(value.to_dict(), Tensor, collect)
        elif value.layout == torch.strided:
            tensors.append(value.clone())

    with same_random_numbers(stream):
        apply_to_collection(list(islice(stream, 1)), (Tensor, Data), collect, allow_frozen=True)
    return tensors


def _same(a: Tensor, b: Tensor) -> bool:
    return a.shape == b.shape and bool(((a == b) | (a.isnan() & b.isnan())).all())
