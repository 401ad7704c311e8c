"""The callback that keeps the head fitted to the backbone under it."""

import warnings
from collections.abc import Iterator
from functools import partial
from typing import Any

import torch
import torch.distributed as dist
from lightning.pytorch import Callback, LightningDataModule, LightningModule, Trainer
from lightning.pytorch.callbacks import StochasticWeightAveraging, WeightAveraging
from torch import Tensor

from torch_nrlrg.errors import NRLRGWarning
from torch_nrlrg.head import NRLRGHead
from torch_nrlrg.lightning import _staleness
from torch_nrlrg.lightning._rows import group_of, in_order


class RefitHead(Callback):
    """Fits the module's ``NRLRGHead`` on the whole training set whenever its weights have changed.

    It acts before validation, test, prediction and saving, and when training ends. Rows are taken
    once each, in data-set order, a batch at a time, with the module in eval mode.

    The module must have a method ``features_and_targets(batch)`` that returns [N, K] and [N, M] or
    [N, M, C]. If it has a method ``before_refit()``, that is called first.

    Args:
        loader: The batches to fit on, if not those of the training loader.
    """

    def __init__(self, loader: Any = None) -> None:
        self.loader = loader

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        if not hasattr(pl_module, "features_and_targets"):
            raise ValueError(
                f"RefitHead needs a method {type(pl_module).__name__}.features_and_targets(batch) "
                "that returns the head's features and targets"
            )
        for callback in callbacks_of(trainer, (StochasticWeightAveraging, WeightAveraging)):
            raise ValueError(
                f"{type(callback).__name__} averages or swaps every buffer, but the head's are "
                "solved for, and change shape. Average the backbone alone, with "
                "torch.optim.swa_utils.AveragedModel(module.backbone), and load the result into "
                "it: the head is then refitted. See 'Weight averaging' in docs/training.md."
            )
        _staleness.watch_loading(pl_module)
        _hide_head_from_ddp(pl_module)
        # No hook runs before Lightning collects the state_dict, and for weights_only none at all.
        trainer.save_checkpoint = partial(_refit_and_save, trainer)  # type: ignore[method-assign]

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        _staleness.mark_stale(pl_module)  # the training data may be new

    def refit(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Refit now if the head is stale. With several processes, all must call it."""
        group, head = group_of(trainer), _staleness.find_head(pl_module)[1]
        stale = _staleness.is_stale(pl_module)
        if not (stale if group is None else trainer.strategy.reduce_boolean_decision(stale, False)):
            return
        if self.loader is None and not trainer.fit_loop._data_source.is_defined():
            if head.num_samples:
                warnings.warn(
                    "The weights have changed since the head was fitted, and there is no training "
                    "data to refit it on. Pass a data module, or use RefitHead(loader).",
                    NRLRGWarning,
                    stacklevel=2,
                )
            return
        if group is not None and getattr(trainer.model, "broadcast_buffers", False):
            # DDP is about to do so too, and all rows must pass through the backbone that is saved.
            for buffer in _staleness.buffers_outside_head(pl_module):
                dist.broadcast(buffer, 0, group)
        if hasattr(pl_module, "before_refit"):
            pl_module.before_refit()  # type: ignore[operator]
        rows_before = head.num_samples
        head.fit_batches(self.batches(trainer, pl_module), group=group)
        in_fit = trainer.state.fn == "fit" and trainer.state.stage is not None
        if head.num_samples < rows_before and not in_fit:
            warnings.warn(
                "The weights or buffers have changed, so the head was refitted on the "
                f"{head.num_samples} training rows in place of its {rows_before}. To keep rows "
                "from partial_fit, call module.eval() before computing their features.",
                NRLRGWarning,
                stacklevel=2,
            )
        _staleness.mark_fresh(pl_module)

    on_validation_start = on_test_start = on_predict_start = on_train_end = refit

    def batches(self, trainer: Trainer, pl_module: Any) -> Iterator[tuple[Tensor, Tensor]]:
        """This rank's features and targets, in the order of the head's rows."""
        for batch in in_order(self._loader(trainer), trainer):
            batch = pl_module._on_before_batch_transfer(_converted(batch, trainer))
            batch = trainer.strategy.batch_to_device(batch)
            modes = [(part, part.training) for part in pl_module.modules()]
            pl_module.eval()
            try:
                with torch.no_grad(), trainer.precision_plugin.val_step_context():
                    pair = pl_module.features_and_targets(batch)
            finally:
                for part, training in modes:
                    part.training = training
            yield pair

    def _loader(self, trainer: Trainer) -> Any:
        if self.loader is not None:
            return self.loader
        source: Any = trainer.fit_loop._data_source
        if trainer.state.fn != "fit" and isinstance(source.instance, LightningDataModule):
            source.instance.setup("fit")  # many build their training set for that stage only
        return source.dataloader()


def callbacks_of(trainer: Any, kind: Any) -> list[Any]:
    return [callback for callback in trainer.callbacks if isinstance(callback, kind)]


def _refit_and_save(trainer: Trainer, *args: Any, **kwargs: Any) -> None:
    for callback in callbacks_of(trainer, RefitHead):
        callback.refit(trainer, trainer.lightning_module)
    type(trainer).save_checkpoint(trainer, *args, **kwargs)


def _hide_head_from_ddp(module: Any) -> None:
    """Every rank solves for the same head, so DDP need not send its buffers at each step."""
    ignored = set(getattr(module, "_ddp_params_and_buffers_to_ignore", ()))
    for name, part in module.named_modules():
        if isinstance(part, NRLRGHead):
            ignored |= {f"{name}.{key}" for key in part._buffers}
    module._ddp_params_and_buffers_to_ignore = ignored


def _converted(batch: Any, trainer: Trainer) -> Any:
    """The batch in the trainer's precision, except for the targets."""
    convert = trainer.precision_plugin.convert_input
    if isinstance(batch, tuple | list) and len(batch) == 2:
        rebuild: Any = getattr(batch, "_make", type(batch))  # _make is a named tuple's
        return rebuild((convert(batch[0]), batch[1]))
    converted = convert(batch)
    if converted is not batch and trainer.precision in ("bf16-true", "16-true"):
        warnings.warn(
            f"precision={trainer.precision!r} rounds the whole batch, so the head is fitted on "
            "rounded targets. Use batches of (inputs, targets), or mixed precision.",
            NRLRGWarning,
            stacklevel=2,
        )
    return converted
