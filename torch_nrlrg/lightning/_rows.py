"""Which rows of a data set each rank sees, and in what order."""

from collections.abc import Iterable, Iterator, Mapping, Sized
from typing import Any

import torch
import torch.distributed as dist
from lightning.fabric.utilities.distributed import DistributedSamplerWrapper
from lightning.pytorch import Trainer
from lightning.pytorch.utilities import CombinedLoader
from torch.utils.data import (
    DataLoader,
    DistributedSampler,
    IterableDataset,
    RandomSampler,
    SequentialSampler,
    WeightedRandomSampler,
)

from torch_nrlrg._torch.distributed import Group


def group_of(trainer: Trainer | None) -> Group:
    several = trainer is not None and trainer.world_size > 1 and dist.is_initialized()
    return dist.group.WORLD if several else None


class SharedBatches(DistributedSampler):
    """Deals each shuffled batch out to the ranks: together they see what one process would.

    Rows that do not fill a batch wait for another epoch, as a short batch makes a poor solve.
    """

    def __init__(self, dataset: Any, batch_size: int, ranks: int, rank: int, seed: int) -> None:
        super().__init__(dataset, ranks, rank, seed=seed)
        self.size, self.batch_size = len(dataset), min(batch_size, len(dataset))
        if self.batch_size < ranks:
            raise ValueError(f"{ranks} processes cannot share a batch of {self.batch_size} rows")
        self.share = len(range(rank, self.batch_size, ranks))

    def __len__(self) -> int:
        return self.size // self.batch_size * self.share

    def __iter__(self) -> Iterator[int]:
        generator = torch.Generator().manual_seed(self.seed + self.epoch)
        self.epoch += 1  # for loops that never call set_epoch
        order = torch.randperm(self.size, generator=generator)
        batches = order[: self.size - self.size % self.batch_size].view(-1, self.batch_size)
        return iter(batches[:, self.rank :: self.num_replicas].flatten().tolist())


def unpadded_length(loader: Any) -> int | None:
    """How many of this rank's rows come before the repeats that even out the ranks, if any do."""
    sampler: Any = getattr(loader, "sampler", None)
    if type(sampler) not in (DistributedSampler, DistributedSamplerWrapper):
        return None
    return len(range(sampler.rank, len(sampler.dataset), sampler.num_replicas))


def in_order(loader: Any, trainer: Trainer) -> Iterable[Any]:
    """This rank's batches, such that the ranks in turn give every row once, in data-set order."""
    parts = list(loader.values()) if isinstance(loader, Mapping) else loader
    if isinstance(loader, CombinedLoader) or (
        isinstance(parts, list | tuple) and any(isinstance(part, DataLoader) for part in parts)
    ):
        raise ValueError(
            "the head is refitted on one training loader, got several: "
            "name it with RefitHead(loader)"
        )
    if not isinstance(loader, DataLoader) or isinstance(loader.dataset, IterableDataset):
        return loader
    rows, batch_size = _coverage(loader)
    # Otherwise each rank was handed its own rows.
    if trainer._accelerator_connector.use_distributed_sampler or _is_distributed(loader):
        rank, ranks = trainer.global_rank, trainer.world_size
        rows = rows[len(rows) * rank // ranks : len(rows) * (rank + 1) // ranks]
    return DataLoader(
        loader.dataset,
        batch_size,
        sampler=rows,
        num_workers=loader.num_workers,
        collate_fn=loader.collate_fn,
        worker_init_fn=loader.worker_init_fn,
        multiprocessing_context=loader.multiprocessing_context,
        generator=torch.Generator(),  # leaves the random numbers of training alone
    )


def _sampler(loader: DataLoader) -> Any:
    if loader.batch_sampler is None:
        return loader.sampler
    return getattr(loader.batch_sampler, "sampler", None)


def _is_distributed(loader: DataLoader) -> bool:
    return isinstance(_sampler(loader), DistributedSampler)


def _coverage(loader: DataLoader) -> tuple[range | list[int], int | None]:
    """The rows that the loader draws from, and its batch size.

    A sampler may select the training rows of a larger data set, and the rest must stay unseen.
    """
    sampler, size = _sampler(loader), loader.batch_size
    if loader.batch_sampler is not None and size is None:
        batches = [list(batch) for batch in loader.batch_sampler]
        size = max(map(len, batches), default=1)
        if sampler is None:
            sampler = [row for batch in batches for row in batch]
    if isinstance(sampler, RandomSampler | SequentialSampler):
        return range(len(sampler.data_source)), size
    if isinstance(sampler, WeightedRandomSampler):
        return sampler.weights.nonzero()[:, 0].tolist(), size
    if isinstance(sampler, DistributedSampler) and isinstance(loader.dataset, Sized):
        return range(len(loader.dataset)), size
    return sorted({int(row) for row in sampler}), size
