"""One pass over the rows that a loader gives to training."""

from collections.abc import Generator, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any

import torch.distributed as dist
from lightning.pytorch.utilities import CombinedLoader
from torch.utils.data import BatchSampler, DataLoader, IterableDataset, Sampler

from torch_nrlrg._torch.distributed import Group, in_step
from torch_nrlrg.lightning._replay.isolation import same_random_numbers, twin
from torch_nrlrg.lightning._replay.refusal import refuse
from torch_nrlrg.lightning._replay.samplers import drawn_rows, is_distributed
from torch_nrlrg.lightning._replay.streams import check_stream, stream_again


class _FixedRows(Sampler):
    """Stands in for a sampler, whose other attributes a loader's own ``__iter__`` may use."""

    def __init__(self, rows: Sequence[Any], original: Any) -> None:
        self._rows, self._original = rows, original

    def __iter__(self) -> Iterator[Any]:
        return iter(self._rows)

    def __len__(self) -> int:
        return len(self._rows)

    def __getattr__(self, name: str) -> Any:
        return getattr(vars(self).get("_original"), name)


@dataclass(frozen=True)
class Replay:
    """This rank's batches, such that the ranks in turn give every row once, in data-set order.

    With several processes, all must check it and iterate over it together.
    """

    loader: Any
    group: Group
    shared: bool  # every rank holds the same loader, unless it has a DistributedSampler anyway
    epoch_limit: int | None  # the batches after which training ends each epoch
    stream_limit: int | None  # the most batches that training takes from one pass over a stream
    trial_limit: int | None  # the batches of a fast_dev_run

    def check(self) -> None:
        """Refuse a loader whose rows are not certain."""
        loader = self.loader
        parts = list(loader.values()) if isinstance(loader, Mapping) else loader
        if isinstance(loader, CombinedLoader) or (
            isinstance(parts, list | tuple) and any(map(_is_loader, parts))
        ):
            refuse("it takes one training loader, got several")
        if self._has_row_numbers:
            self._in_order(strict=True)
        else:
            in_step(lambda: check_stream(loader, self.stream_limit), lambda _: {}, self.group)

    def batches(self) -> Generator[Any, None, None]:
        # The ranks agree on the rows here and now, and not when the first batch is asked for.
        if self._has_row_numbers:
            return self._isolated(self._in_order(strict=False))
        return self._isolated(None)

    def _isolated(self, loader: Iterable[Any] | None) -> Generator[Any, None, None]:
        with same_random_numbers(self.loader):
            batches = stream_again(self.loader, self.stream_limit) if loader is None else loader
            yield from islice(batches, self.trial_limit)

    @property
    def _has_row_numbers(self) -> bool:
        loader = self.loader
        return isinstance(loader, DataLoader) and not isinstance(loader.dataset, IterableDataset)

    def _in_order(self, strict: bool) -> DataLoader:
        loader, group = self.loader, self.group
        held = (value for name, value in vars(loader).items() if name != "_iterator")
        if any(isinstance(value, Iterator) for value in held):
            refuse(f"its {type(loader).__name__} holds an iterator, which training draws from")
        pooled = self.shared or is_distributed(loader)
        rows, size = drawn_rows(loader, self.epoch_limit, group, pooled, strict)
        if pooled and group is not None:
            rank, ranks = dist.get_rank(group), dist.get_world_size(group)
            rows = rows[len(rows) * rank // ranks : len(rows) * (rank + 1) // ranks]
        rows = _FixedRows(rows, twin(loader.sampler))
        order = rows if size is None else BatchSampler(rows, size, drop_last=False)
        copied = twin(loader)
        if loader.batch_sampler is None:
            vars(copied).update(sampler=order, in_order=True)
        else:
            vars(copied).update(sampler=rows, batch_sampler=order, drop_last=False, in_order=True)
        return copied


def _is_loader(part: Any) -> bool:
    return isinstance(part, DataLoader | IterableDataset | Iterator)
