"""The callback that keeps the head fitted to the backbone under it."""

import logging
import sys
from collections.abc import Callable, Generator
from contextlib import ExitStack, closing, suppress
from typing import Any

import torch.distributed as dist
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import ModelSummary, StochasticWeightAveraging, WeightAveraging
from lightning.pytorch.strategies import FSDPStrategy, ModelParallelStrategy

from torch_nrlrg._head.interface import fitted_on
from torch_nrlrg._torch.distributed import gather
from torch_nrlrg._torch.progress import silenced
from torch_nrlrg.errors import NRLRGWarning, warn
from torch_nrlrg.lightning import _internals
from torch_nrlrg.lightning._data import ArrayDataModule
from torch_nrlrg.lightning._data.sampler import group_of
from torch_nrlrg.lightning._refit import staleness, training_data
from torch_nrlrg.lightning._refit.isolation import global_random_state, set_global_random_state
from torch_nrlrg.lightning._refit.staleness import find_head
from torch_nrlrg.lightning._refit.training_data import Samples, TrainingData


class RefitHead(Callback):
    """Fits the module's ``NRLRGHead`` on the training rows whenever its weights have changed.

    It acts before validation, test, prediction and saving, and when training ends. Rows are taken
    once each, in data-set order, a batch at a time, with the module in eval mode. Training data
    that cannot be read again with certainty is refused before the first step.

    The module must have a method ``features_and_targets(batch)`` that returns the arguments of
    ``head.fit``. If it has a method ``before_refit()``, that is called first.

    Args:
        loader: The batches to fit on, if not those of the training loader.
    """

    # What follows lasts for a trainer's run or runs, and is not pickled.
    _checked: TrainingData | None = None
    _trained_on: tuple[LightningModule, TrainingData] | None = None
    _random_states: tuple[Any, Any] | None = None  # before and after making the training loader

    def __init__(self, loader: Any = None) -> None:
        self.loader = loader

    def __getstate__(self) -> dict[str, Any]:
        transient = RefitHead.__annotations__
        return {name: value for name, value in vars(self).items() if name not in transient}

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        _check_setup(trainer, pl_module)
        staleness.watch(pl_module)
        _internals.call_when_saving(pl_module, _save_fitted)
        self._checked = self._random_states = None
        if stage == "fit" and pl_module.example_input_array is not None:
            # A summary runs the example through the head, so it has to wait for a first fit.
            callbacks: list[Callback] = trainer.callbacks  # type: ignore[attr-defined]
            for summary in callbacks_of(trainer, ModelSummary):
                callbacks.remove(summary)
                callbacks.insert(callbacks.index(self) + 1, summary)

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        _match_data_module(trainer, pl_module)
        self._trained_on = None
        if pl_module.example_input_array is not None:
            self.refit(trainer, pl_module)

    def on_sanity_check_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        # Lightning undoes the random draws of a sanity check. Those of making the training loader
        # belong to training, so they are kept for its start.
        before = global_random_state()
        self._data(trainer, pl_module)
        self._random_states = before, global_random_state()

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self._random_states and self._random_states[0] == global_random_state():
            set_global_random_state(self._random_states[1])
        self._data(trainer, pl_module)  # a resumed epoch has no start of its own

    def on_train_epoch_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._data(trainer, pl_module)  # Lightning may have reloaded the loader

    def refit(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Refit now if the head is stale. With several processes, all must call it."""
        group, head = group_of(trainer), find_head(pl_module)
        _match_data_module(trainer, pl_module)
        dev_run = training_data.dev_run_batches(trainer) is not None
        if not any(gather(staleness.is_stale(pl_module, dev_run), group)):
            return
        if (data := self._data(trainer, pl_module)) is None:
            if head.num_samples:
                staleness.warn_of_stale_fit()
            return
        if group is not None and getattr(trainer.model, "broadcast_buffers", False):
            # DDP is about to do so too, and all rows must pass through the backbone that is saved.
            for buffer in staleness.buffers_outside_head(pl_module):
                dist.broadcast(buffer, 0, group)
        if hasattr(pl_module, "before_refit"):
            pl_module.before_refit()  # type: ignore[operator]
        rows_before, bar = head.num_samples, trainer.progress_bar_callback
        quiet = not getattr(bar, "is_enabled", bar)
        with silenced(quiet), ExitStack() as stack:
            # When a run ends, Lightning moves the module to the CPU, which NCCL cannot send from.
            if group is not None and pl_module.device != trainer.strategy.root_device:
                stack.callback(pl_module.to, pl_module.device)
                pl_module.to(trainer.strategy.root_device)
            batches = stack.enter_context(closing(self.batches(trainer, pl_module)))
            head.fit_batches(batches, group=group)
        if isinstance(data.datamodule, ArrayDataModule) and self.loader is None:
            data.datamodule._give_labels(head)
        if dev_run:
            staleness.mark_fresh(pl_module, dev_run)
        if trainer.state.fn != "fit":
            _internals.return_state_to_caller(trainer)
        if head.num_samples < rows_before and not (dev_run or _is_fitting(trainer)):
            warn(
                "The weights or buffers have changed, so the head was refitted on the "
                f"{head.num_samples} training rows in place of its {rows_before}. To keep rows "
                "from partial_fit, call module.eval() before computing their features."
            )

    on_validation_start = on_test_start = on_predict_start = on_fit_end = refit

    def on_validation_batch_start(
        self, trainer: Trainer, pl_module: Any, batch: Any, batch_idx: int, dataloader_idx: int = 0
    ) -> None:
        # A later callback, or the module itself, may have changed the weights as the loop started.
        if batch_idx == dataloader_idx == 0:
            self.refit(trainer, pl_module)

    on_test_batch_start = on_predict_batch_start = on_validation_batch_start

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        # The checkpoint callbacks have yet to see training end. on_fit_end tries again, and raises.
        with suppress(Exception):
            self.refit(trainer, pl_module)

    def batches(self, trainer: Trainer, pl_module: Any) -> Generator[Samples]:
        """This rank's features and targets, in the order of the head's rows."""
        if (data := self._data(trainer, pl_module)) is None:
            raise ValueError("there is no training data: pass a data module, or RefitHead(loader)")
        return data.samples(trainer, pl_module)

    def _data(self, trainer: Trainer, pl_module: LightningModule) -> TrainingData | None:
        """What to fit on. Each loader is checked when it is first met."""
        datamodule = getattr(trainer, "datamodule", None)
        if self.loader is None and _is_fitting(trainer) and trainer.train_dataloader is None:
            # Asking the user's code for a second loader could change the one that training gets.
            _internals.set_up_training_loader(trainer)
        data: TrainingData | None
        if self.loader is not None:
            data = TrainingData(self.loader, datamodule)
        elif trainer.train_dataloader is not None:
            data = TrainingData(trainer.train_dataloader, datamodule, in_training=True)
            self._trained_on = pl_module, data
        else:
            module, earlier = self._trained_on or (None, None)
            earlier = earlier if module is pl_module else None
            data = self._checked or training_data.find_training_data(trainer, earlier)
        if data is not None and (self._checked is None or self._checked.loader is not data.loader):
            data.check(trainer)
            self._checked = data
            if _is_fitting(trainer):
                staleness.mark_stale(pl_module)  # a new loader may hold other rows
        return data


def callbacks_of(trainer: Any, *kinds: type) -> list[Any]:
    return [callback for callback in trainer.callbacks if _internals.is_instance(callback, *kinds)]


def _match_data_module(trainer: Trainer, module: LightningModule) -> None:
    if isinstance(data := getattr(trainer, "datamodule", None), ArrayDataModule):
        data._serve(module, find_head(module))


def _is_fitting(trainer: Trainer) -> bool:
    return trainer.state.fn == "fit" and trainer.state.stage is not None


def _is_crashing(trainer: Trainer) -> bool:
    """Whether Lightning is handling an exception. After Ctrl-C it goes on to raise SystemExit."""
    handling = trainer.state.stage is not None and sys.exc_info()[0] not in (None, SystemExit)
    return trainer.interrupted and (handling or trainer.world_size > 1)


def _check_setup(trainer: Trainer, module: LightningModule) -> None:
    if not hasattr(module, "features_and_targets"):
        raise ValueError(
            f"RefitHead needs a method {type(module).__name__}.features_and_targets(batch) "
            "that returns the head's features and targets"
        )
    for callback in callbacks_of(trainer, StochasticWeightAveraging, WeightAveraging):
        raise ValueError(
            f"{type(callback).__name__} averages or swaps every buffer, but the head's are "
            "solved for, and change shape. Average the backbone alone, with "
            "torch.optim.swa_utils.AveragedModel(module.backbone), and load the result into "
            "it: the head is then refitted. See 'Weight averaging' in docs/troubleshooting.md."
        )
    if _internals.is_instance(trainer.strategy, FSDPStrategy, ModelParallelStrategy):
        raise ValueError(
            f"RefitHead cannot run under {type(trainer.strategy).__name__}: a sharded backbone "
            "needs the same number of batches on every rank. Use strategy='ddp', or a loop of "
            "your own: see 'Sharded backbones' in docs/troubleshooting.md."
        )


def _save_fitted(module: LightningModule, own_hook: Callable, checkpoint: dict[str, Any]) -> None:
    """Put a fresh fit into a checkpoint, but never at its cost. Pickled modules name this."""
    trainer: Any = _internals.attached_trainer(module)
    # In a crash the data may be at fault, time may be short, and other ranks may be gone.
    if trainer is not None and not _is_crashing(trainer):
        for callback in callbacks_of(trainer, RefitHead):
            try:
                _refit_into(checkpoint["state_dict"], callback, trainer, module)
            except NRLRGWarning as warning:  # a filter has made it an error
                logging.getLogger("torch_nrlrg").warning(warning)
    own_hook(checkpoint)


def _refit_into(state: dict[str, Any], callback: RefitHead, trainer: Trainer, module: Any) -> None:
    head = find_head(module)
    before = fitted_on(head)
    try:
        callback.refit(trainer, module)
    except NRLRGWarning:
        raise
    except Exception as error:
        warn(
            f"The head could not be refitted ({error!r}). The checkpoint is saved with the "
            "earlier fit, which a trainer will replace when it is next used."
        )
    finally:
        for name, part in module.named_modules(remove_duplicate=False):
            if part is head and fitted_on(head) != before:
                state.update(head.state_dict(prefix=f"{name}."))
