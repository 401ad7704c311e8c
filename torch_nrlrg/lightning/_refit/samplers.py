"""Finds the batches of row numbers that a loader trains on, and makes a loader of just those."""

import copy
import operator
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from itertools import chain, islice
from typing import Any

from lightning.fabric.utilities.data import sized_len
from lightning.fabric.utilities.distributed import DistributedSamplerWrapper
from torch.utils import data
from torch.utils.data import BatchSampler, DataLoader

from torch_nrlrg._torch.distributed import Group, gather, in_step
from torch_nrlrg.lightning._data.sampler import SharedBatches
from torch_nrlrg.lightning._internals import reconfigure, wrapped_sampler
from torch_nrlrg.lightning._refit.isolation import copy_of, refuse, same_random_numbers

_MOST_DRAWS_PER_ROW = 100  # in one epoch; a sampler that goes on longer is taken for endless

# The row numbers of each batch: a list if the sampler gives them as one item, or else a tuple.
Batches = list[Any]


def batches_of(
    loader: DataLoader, limit: int | None, sharing: Group, group: Group, strict: bool = False
) -> Batches:
    """Batches that the loader could make, which hold each of its rows once.

    Args:
        limit: The batches after which training ends each epoch.
        sharing: The ranks that share the loader's data set. They all get the batches of all.
        group: The ranks that call this together.
        strict: Refuse a sampler whose rows vary, and do not settle for those of this epoch.
    """
    if any(isinstance(part, Iterator) for key, part in vars(loader).items() if key != "_iterator"):
        refuse(f"its {type(loader).__name__} holds an iterator, which training draws from")
    sampler: Any = loader.sampler if loader.batch_sampler is None else loader.batch_sampler
    size = 1
    if type(loader.batch_sampler) is BatchSampler:
        size, sampler = sampler.batch_size, sampler.sampler
    if sampler is not loader.batch_sampler and (rows := _known_rows(sampler, limit)) is not None:
        size = min(gather(size, sharing))  # all ranks must cut the rows alike
        return [tuple(rows[start : start + size]) for start in range(0, len(rows), size)]

    for bound in dict.fromkeys([limit, None]):
        own = in_step(partial(_two_epochs, loader, bound), group=group)
        first, second = (list(chain(*shares)) for shares in zip(*gather(own, group), strict=True))
        if set().union(*first) == set().union(*second):
            break
    else:
        if strict:
            refuse(f"its {type(sampler).__name__} draws other rows in each epoch")
    return _without_repeats(own[0] if sharing is None else first)


def loader_of(loader: DataLoader, batches: Batches) -> DataLoader:
    """A copy of the loader, with its class and its collation, that gives these batches."""
    copied = copy_of(loader)
    if loader.batch_sampler is None:
        items = [batch if isinstance(batch, list) else batch[0] for batch in batches]
    else:
        items = list(chain(*batches))
        lists = _FixedSampler(list(map(list, batches)), copied.batch_sampler)
        reconfigure(copied, batch_sampler=lists)
    reconfigure(copied, sampler=_FixedSampler(items, copied.sampler), in_order=True)
    return copied


class _FixedSampler(list):
    """Gives fixed items, and has a sampler's attributes for a loader's own ``__iter__``."""

    def __init__(self, items: list[Any], original: Any) -> None:
        super().__init__(items)
        self._original = original

    def __getattr__(self, name: str) -> Any:
        return getattr(vars(self).get("_original"), name)


def _known_rows(sampler: Any, limit: int | None) -> Any:
    """The rows that one of torch's samplers can draw. A subclass may draw as it likes."""
    kind = type(sampler)
    if kind is data.RandomSampler or (kind is data.SequentialSampler and limit is None):
        return range(len(sampler.data_source))
    if kind is data.WeightedRandomSampler:
        return sampler.weights.nonzero()[:, 0].tolist()
    if kind is data.SubsetRandomSampler:
        return sorted(set(map(_key, sampler.indices)))
    if kind.__name__ == DistributedSamplerWrapper.__name__:  # or its twin in lightning_fabric
        return _known_rows(wrapped_sampler(sampler), None if sampler.shuffle else limit)
    if kind is SharedBatches or (kind is data.DistributedSampler and sampler.shuffle):
        return range(len(sampler.dataset))
    return None


def _two_epochs(loader: DataLoader, limit: int | None) -> tuple[Batches, Batches]:
    """The batches of two epochs, from a copy of the sampler, since drawing may change it."""
    sampler: Any = loader.sampler if loader.batch_sampler is None else loader.batch_sampler
    try:
        sampler = copy.deepcopy(sampler, {id(loader.dataset): loader.dataset})
    except Exception as error:
        refuse(f"its sampler cannot be copied ({error}), and drawing from it may disturb training")
    if type(sampler) is BatchSampler:
        sampler.drop_last = False
    with same_random_numbers():
        first = _epoch(sampler, loader, limit)
        for part in (sampler, getattr(sampler, "sampler", None)):
            if hasattr(part, "set_epoch"):
                part.set_epoch(getattr(part, "epoch", 0) + 1)  # type: ignore[union-attr]
        return first, _epoch(sampler, loader, limit)


def _epoch(sampler: Any, loader: DataLoader, limit: int | None) -> Batches:
    batches: Batches = []
    left = _MOST_DRAWS_PER_ROW * (sized_len(loader.dataset) or sized_len(sampler) or 0)
    for item in islice(sampler, limit):
        several = isinstance(item, list) or getattr(item, "ndim", 0) == 1
        several = several or loader.batch_sampler is not None
        batches.append(list(map(_key, item)) if several else (_key(item),))
        if (left := left - len(batches[-1])) < 0 and limit is None:
            refuse("its sampler does not seem to end", "Set the trainer's limit_train_batches")
    return batches


def _without_repeats(batches: Batches) -> Batches:
    """Each row stays in the first batch that has it."""
    seen: set[Any] = set()
    kept = []
    for batch in batches:
        if new := [row for row in dict.fromkeys(batch) if row not in seen]:
            kept.append(type(batch)(new))
            seen.update(new)
    return sorted(kept, key=list)


def _key(row: Any) -> Any:
    with suppress(TypeError):
        return operator.index(row)
    if getattr(row, "__hash__", None) is None:
        refuse(f"its sampler names rows by a {type(row).__name__}, so repeats cannot be told")
    return row
