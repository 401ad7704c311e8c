"""Finds a trainer's training data, and reads it again as features and targets."""

import copy
from collections.abc import Generator, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import chain, islice, pairwise
from typing import Any

import torch
from lightning.fabric.utilities.data import sized_len
from lightning.pytorch import LightningDataModule, LightningModule, Trainer
from lightning.pytorch.utilities import CombinedLoader
from torch import Tensor, nn
from torch.utils.data import DataLoader, DistributedSampler, IterableDataset

from torch_nrlrg._torch.distributed import Group, gather, in_step
from torch_nrlrg._torch.progress import progress
from torch_nrlrg.errors import warn
from torch_nrlrg.lightning import _internals
from torch_nrlrg.lightning._batches import narrowed
from torch_nrlrg.lightning._data.sampler import group_of
from torch_nrlrg.lightning._refit.isolation import global_random_state, refuse, same_random_numbers
from torch_nrlrg.lightning._refit.samplers import Batches, batches_of, loader_of
from torch_nrlrg.lightning._refit.staleness import find_head
from torch_nrlrg.lightning._refit.streams import check_stream, stream_again

Samples = tuple[Tensor, ...]  # the arguments of head.fit
_LOADERS = (DataLoader, IterableDataset, Iterator)


@dataclass(frozen=True)
class TrainingData:
    """A loader to fit the head on. With several processes, all must call its methods together."""

    loader: Any
    datamodule: LightningDataModule | None  # whose hooks the batches pass through
    in_training: bool = False  # Lightning has prepared this loader, with a sampler for this rank

    def check(self, trainer: Trainer) -> None:
        """Refuse a loader whose rows are not certain."""
        loader, limit, group = self.loader, self._limit(trainer), group_of(trainer)
        parts = list(loader.values()) if isinstance(loader, Mapping) else loader
        if _internals.is_instance(loader, CombinedLoader) or (
            isinstance(parts, list | tuple)
            and (self.in_training or any(isinstance(part, _LOADERS) for part in parts))
        ):
            refuse("it takes one training loader, got several")
        if self._is_stream:
            in_step(lambda: check_stream(loader, limit), group=group)
        else:
            batches_of(loader, limit, self._sharing(trainer), group, strict=True)

    def samples(self, trainer: Trainer, module: Any) -> Generator[Samples]:
        """This rank's batches. The ranks in turn give every row once, in data-set order."""
        limit, group, most = self._limit(trainer), group_of(trainer), dev_run_batches(trainer)
        if self._is_stream:
            return self._read(islice(stream_again(self.loader, limit), most), trainer, module)
        sharing = self._sharing(trainer)
        rows = batches_of(self.loader, limit, sharing, group)
        own = _own_share(rows, sharing)[:most]
        in_order = all(a < b for a, b in pairwise(chain(*rows)))
        # A head with features per node keeps no rows, so their order is nothing to it.
        if all(gather(in_order, group)) or find_head(module).per_node:
            return self._read(loader_of(self.loader, own), trainer, module)
        with same_random_numbers(self.loader):
            numbered = in_step(lambda: self._numbered(own, trainer, module), group=group)
        return _sorted(list(chain(*gather(numbered, sharing))), sharing)

    @property
    def _is_stream(self) -> bool:
        loader = self.loader
        return not isinstance(loader, DataLoader) or isinstance(loader.dataset, IterableDataset)

    def _sharing(self, trainer: Trainer) -> Group:
        """The ranks that share the data set, unless each has loaded rows of its own."""
        samplers = self.loader.sampler, getattr(self.loader.batch_sampler, "sampler", None)
        distributed = any(isinstance(sampler, DistributedSampler) for sampler in samplers)
        return group_of(trainer) if distributed or _internals.shards_loaders(trainer) else None

    def _limit(self, trainer: Trainer) -> int | None:
        """The most batches that training takes from one pass, if it stops before the end."""
        if not self.in_training:
            return dev_run_batches(trainer) if self._is_stream else None
        length, limit = sized_len(self.loader), trainer.limit_train_batches
        if length is not None:
            limit = limit if isinstance(limit, int) else int(length * limit)
            return limit if limit < length else None
        if isinstance(limit, int):
            return limit
        ends = self._is_stream and trainer.max_steps > 0
        return trainer.max_steps * trainer.accumulate_grad_batches if ends else None

    def _read(self, batches: Iterable[Any], trainer: Trainer, module: Any) -> Generator[Samples]:
        with same_random_numbers(self.loader):
            for batch in batches:
                if batch is not None:  # Lightning skips those too
                    yield self._samples_of(batch, trainer, module)

    def _numbered(self, batches: Batches, trainer: Trainer, module: Any) -> list[Any]:
        """For each batch, the row number of each sample, and the samples, on the CPU."""
        numbered = []
        with progress("Making features", len(batches), "batches") as bar:
            for rows, batch in zip(batches, loader_of(self.loader, batches), strict=True):
                samples = () if batch is None else self._samples_of(batch, trainer, module)
                count = len(samples[1]) if samples else 0
                if count != len(rows) > 1:  # the collation drops or multiplies rows: see which
                    numbered += self._numbered([type(rows)([row]) for row in rows], trainer, module)
                elif count:
                    parts = [torch.as_tensor(part).cpu() for part in samples if part is not None]
                    numbered.append((list(rows) * (count // len(rows)), parts))
                bar.update()
        return numbered

    def _samples_of(self, batch: Any, trainer: Trainer, module: Any) -> Samples:
        """A batch after the hooks and ``features_and_targets``, as in validation."""

        def hook(name: str) -> Any:
            owner = self.datamodule if _internals.overrides(self.datamodule, name) else module
            return getattr(owner, name)

        with _validating(trainer, module), torch.no_grad():
            batch = hook("on_before_batch_transfer")(_converted(batch, trainer), 0)
            # Not the trainer's device: when fit ends, Lightning moves the module to the CPU.
            batch = hook("transfer_batch_to_device")(
                narrowed(batch, module.device), module.device, 0
            )
            batch = hook("on_after_batch_transfer")(batch, 0)
            with trainer.precision_plugin.val_step_context():
                return module.features_and_targets(batch)


def find_training_data(trainer: Trainer, earlier: TrainingData | None) -> TrainingData | None:
    """The loader that training last used, or else the one that it would use."""
    datamodule: Any = getattr(trainer, "datamodule", None)
    source = _internals.training_source(trainer)
    if not _internals.is_instance(source, LightningModule, LightningDataModule):
        return earlier if source is None else TrainingData(source, datamodule)
    same_source = earlier is not None and earlier.datamodule is datamodule
    if same_source or not _internals.overrides(source, "train_dataloader"):
        return earlier
    with same_random_numbers():
        try:
            return TrainingData(_training_loader(source), datamodule)
        except Exception as error:
            if source is not datamodule:
                refuse(f"train_dataloader() failed outside fit with {error!r}")
        # The data module may build its training set for that stage only.
        copied: Any = copy.copy(datamodule)
        before = global_random_state()
        copied.setup("fit")
        if global_random_state() != before:
            refuse(
                f"{type(datamodule).__name__} has none in this stage, and setup('fit') draws "
                "random numbers, so it may split the data differently",
                "Build the training set in every stage, give the split a seeded generator",
            )
        return TrainingData(_training_loader(copied), copied)


def dev_run_batches(trainer: Any) -> int | None:
    return int(trainer.fast_dev_run) or None


def _training_loader(source: Any) -> Any:
    loader = source.train_dataloader()
    if getattr(loader, "dataset", loader) is None:
        raise ValueError("train_dataloader() gave no data set")
    return loader


def _own_share(items: list[Any], sharing: Group) -> list[Any]:
    """This rank's part, such that the ranks in turn hold all the items in order."""
    rank, ranks = (0, 1) if sharing is None else (sharing.rank(), sharing.size())
    return items[len(items) * rank // ranks : len(items) * (rank + 1) // ranks]


def _sorted(numbered: list[Any], sharing: Group) -> Generator[Samples]:
    """This rank's share of the samples, sorted by row number, in batches as large as the user's."""
    rows = [row for numbers, _ in numbered for row in numbers]
    order = _own_share(sorted(range(len(rows)), key=rows.__getitem__), sharing)
    size = max((len(numbers) for numbers, _ in numbered), default=1)
    parts = [torch.cat(part) for part in zip(*(parts for _, parts in numbered), strict=True)]
    for start in range(0, len(order), size):
        yield tuple(part[order[start : start + size]] for part in parts)


@contextmanager
def _validating(trainer: Trainer, module: nn.Module) -> Iterator[None]:
    """Switch off hooks that augment, which ask ``trainer.training`` or ``module.training``."""
    stage, modes = trainer.state.stage, [(part, part.training) for part in module.modules()]
    trainer.validating = True
    module.eval()
    try:
        yield
    finally:
        trainer.state.stage = stage
        for part, training in modes:
            part.training = training


def _converted(batch: Any, trainer: Trainer) -> Any:
    """The batch in the trainer's precision, except for the targets."""
    convert = trainer.precision_plugin.convert_input
    if isinstance(batch, tuple | list) and len(batch) == 2:
        rebuild: Any = getattr(batch, "_make", type(batch))  # _make is a named tuple's
        return rebuild((convert(batch[0]), batch[1]))
    converted = convert(batch)
    if converted is not batch and trainer.precision in ("bf16-true", "16-true"):
        warn(
            f"precision={trainer.precision!r} rounds the whole batch, so the head is fitted on "
            "rounded targets. Use batches of (inputs, targets), or mixed precision."
        )
    return converted
