"""Reads the batches of ``fit_batches`` and ``tune_batches``, one at a time and on every rank."""

import itertools
from collections.abc import Iterable, Iterator
from typing import Any

import torch

from torch_nrlrg._head.sample_aligner import SampleAligner
from torch_nrlrg._head.stray_values import warn_of_stray_readings
from torch_nrlrg._input.batch import Batch, is_batch
from torch_nrlrg._samples.moments import weights_of
from torch_nrlrg._samples.sums import check_channels
from torch_nrlrg._torch.devices import HOST
from torch_nrlrg._torch.distributed import Group, gather, in_step
from torch_nrlrg._torch.progress import progress
from torch_nrlrg._torch.tensors import moved


class Batches:
    """The caller's batches, aligned and checked. A rank without any gets one without rows.

    If it ``warns``, the batch with the largest reading is checked for stray ones after a pass.
    """

    def __init__(
        self,
        aligner: SampleAligner,
        batches: Iterable[Any],
        device: torch.device,
        group: Group,
        warns: bool = False,
    ) -> None:
        self._aligner, self._given, self._device, self._warns = aligner, batches, device, warns
        self._stream: Iterator[Batch] = map(
            self._read, aligner.aligned_batches(batches, group), itertools.count()
        )
        self._count: int | None = None  # of the rows, after the first pass
        self._drawn = in_step(
            lambda: list(itertools.islice(self._stream, 1)),
            lambda _: aligner.cost.describe(),
            group,
        )
        own = self._drawn[0].rows(torch.arange(0)) if self._drawn else None
        if not (empty := [each for each in gather(moved(own, HOST), group) if each]):
            raise ValueError("expected at least one batch, got none")
        for each in empty:
            check_channels(empty[0].layout, each.layout)
        self._empty = moved(empty[0], device)

    def __iter__(self) -> Iterator[Batch]:
        if self._count is not None:
            self._stream = map(self._read, self._aligner.realigned(self._given), itertools.count())
        count, length = 0, len(self._given) if isinstance(self._given, list | tuple) else None
        largest, suspect = 0.0, None
        with progress("Fitting the head", length, "batches") as bar:
            while batch := self._drawn.pop() if self._drawn else next(self._stream, None):
                check_channels(self._empty.layout, batch.layout)
                if self._warns and self._count is None and (size := _largest(batch)) > largest:
                    largest = size
                    suspect = count, batch.targets.clone(), weights_of(batch).clone()
                count += len(batch.features)
                yield batch
                bar.update()
        if suspect:
            (first, targets, weights), labels = suspect, self._aligner.metadata
            shaped = self._empty.layout.shaped(targets)
            warn_of_stray_readings(shaped, None, labels.names.nodes, weights, first)
        if self._count not in (None, count):
            raise ValueError(
                f"the batches must give the same rows on every pass, got {self._count} rows and "
                f"then {count}. Pass a list or a DataLoader."
            )
        self._count = count
        if count == 0:
            yield self._empty

    def _read(self, parts: Any, number: int) -> Batch:
        if not is_batch(parts):
            raise ValueError(
                "each batch must be (features, targets) or (features, targets, "
                f"sample_weight), got a {type(parts).__name__} of another form"
            )
        weights = parts[2] if len(parts) == 3 else None
        try:
            return self._aligner.cost.read(parts[0], parts[1], weights, self._device)
        except ValueError as error:
            error.add_note(f"This is batch {number}, counted from 0.")
            raise


def _largest(batch: Batch) -> float:
    return float(batch.targets.nan_to_num().abs_().max()) if batch.targets.numel() else 0.0
