"""All that this package uses of Lightning beyond its public hooks, and the like in PyG and torch.

tests/lightning/test_internals.py fails if one of these goes.
"""

import inspect
import traceback
from typing import Any

from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.trainer.states import TrainerFn
from torch import Tensor, nn


def attached_trainer(module: LightningModule) -> Trainer | None:
    return module._trainer


def training_source(trainer: Trainer) -> Any:
    """The loader, data module or module that the trainer would ask for training batches."""
    return trainer.fit_loop._data_source.instance


def set_up_training_loader(trainer: Trainer) -> None:
    """Have Lightning make ``trainer.train_dataloader`` now, and not again when training starts."""
    trainer.fit_loop.setup_data()


def shards_loaders(trainer: Trainer) -> bool:
    return trainer._accelerator_connector.use_distributed_sampler


def wrapped_sampler(wrapper: Any) -> Any:
    """The user's sampler inside a ``DistributedSamplerWrapper``."""
    return wrapper.dataset._sampler


def saving_trainer() -> Trainer | None:
    """The trainer whose ``save_checkpoint`` is collecting a ``state_dict`` at this moment.

    No hook runs before that, and with ``weights_only`` no callback runs at all. The call stack
    tells it from a bare ``state_dict()``, which one rank may take alone, or take at every step.
    """
    collecting = False
    for frame, _ in traceback.walk_stack(inspect.currentframe()):
        collecting |= frame.f_code.co_name == "lightning_module_state_dict"
        if frame.f_code is Trainer.save_checkpoint.__code__:
            return frame.f_locals["self"] if collecting else None
    return None


def in_exception_hook() -> bool:
    """The trainer's status stays "interrupted" after its hooks have run, so it does not tell."""
    frames = traceback.walk_stack(inspect.currentframe())
    return any(frame.f_code.co_name == "on_exception" for frame, _ in frames)


def return_state_to_caller(trainer: Trainer) -> None:
    """In a forked or spawned process, send the module's state back, as Lightning does after fit."""
    launcher: Any = trainer.strategy.launcher
    if (collect := getattr(launcher, "_collect_rank_zero_results", None)) is None:
        return

    def collect_as_after_fit(trainer: Trainer, results: Any) -> Any:
        called, trainer.state.fn = trainer.state.fn, TrainerFn.FITTING
        try:
            return collect(trainer, results)
        finally:
            trainer.state.fn = called

    launcher._collect_rank_zero_results = collect_as_after_fit


def stop_casting_batches(trainer: Trainer) -> None:
    trainer.precision_plugin.convert_input = _unchanged  # type: ignore[method-assign]


def resume_casting_batches(trainer: Trainer) -> None:
    vars(trainer.precision_plugin).pop("convert_input", None)


def _unchanged(data: Any) -> Any:
    return data


def unsaved_buffers(module: nn.Module) -> list[Tensor]:
    return [
        buffer
        for part in module.modules()
        for name, buffer in part.named_buffers(recurse=False)
        if name in part._non_persistent_buffers_set
    ]


def uncompiled(module: nn.Module) -> nn.Module:
    return getattr(module, "_orig_mod", module)


def rows_per_graph(batch: Any, key: str) -> Tensor | None:
    """How many rows of ``batch[key]`` each graph of a PyG ``Batch`` brought."""
    starts = getattr(batch, "_slice_dict", {}).get(key)
    return None if starts is None else starts.diff()
