"""The callback that adds nodes during training."""

import warnings
from itertools import pairwise
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule, Trainer

from torch_nrlrg._torch.distributed import gather
from torch_nrlrg.lightning._data import ArrayDataModule
from torch_nrlrg.lightning._refit import RefitHead, callbacks_of
from torch_nrlrg.lightning._rows import group_of
from torch_nrlrg.lightning._staleness import find_head


class GrowGraph(Callback):
    """Grows the head, and widens the targets of an ``ArrayDataModule``, on a schedule.

    Args:
        schedule: The number of nodes from each epoch on, such as ``{10: 90, 20: 110}``. The data
            module holds all of them, in their order of arrival, and starts at its ``num_nodes``.
    """

    def __init__(self, schedule: dict[int, int]) -> None:
        steps = sorted(schedule.items())
        if not steps or steps[0][0] < 0 or any(a[1] >= b[1] for a, b in pairwise(steps)):
            raise ValueError(
                f"schedule must map epochs >= 0 to rising numbers of nodes, got {schedule}"
            )
        self.schedule = dict(steps)

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        data, head = getattr(trainer, "datamodule", None), find_head(pl_module)[1]
        if not isinstance(data, ArrayDataModule) or data.graph is None:
            raise ValueError("GrowGraph needs an ArrayDataModule with the graph of all nodes")
        if not callbacks_of(trainer, RefitHead):
            raise ValueError("GrowGraph needs RefitHead among the trainer's callbacks")
        if (most := max(self.schedule.values())) > data.max_nodes:
            raise ValueError(f"the schedule asks for {most} nodes, the data has {data.max_nodes}")
        if head.num_samples == 0 and head.num_nodes >= most:
            raise ValueError(
                f"the head already has {head.num_nodes} nodes, so the schedule adds none: "
                "start from fewer, with the data module's num_nodes"
            )
        if 0 <= (trainer.max_epochs or -1) <= (last := max(self.schedule)):
            warnings.warn(
                f"Epochs count from 0, so max_epochs={trainer.max_epochs} ends before the growth "
                f"at epoch {last}.",
                stacklevel=2,
            )
        # The head says how far a resumed run has come, so the callback needs no state.
        data.num_nodes = head.num_nodes

    def on_train_epoch_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        head = find_head(pl_module)[1]
        due = [nodes for epoch, nodes in self.schedule.items() if epoch <= trainer.current_epoch]
        if not due or due[-1] <= (old := head.num_nodes):
            return
        refit: RefitHead = callbacks_of(trainer, RefitHead)[0]
        refit.refit(trainer, pl_module)
        data: ArrayDataModule = trainer.datamodule  # type: ignore[attr-defined]
        data.num_nodes = due[-1]
        own = [
            (None if head.keep_features else features.cpu(), targets[:, old:].cpu().clone())
            for features, targets in refit.batches(trainer, pl_module)
        ]
        batches: list[Any] = [batch for share in gather(own, group_of(trainer)) for batch in share]
        features, targets = zip(*batches, strict=True)
        head.grow(
            data.graph,
            torch.cat(targets),
            features=None if head.keep_features else torch.cat(features),
        )
