"""Every patch of another library and every use of its private names, each with its reason.

tests/lightning/test_internals.py fails if one of these names goes. The command's subclass of
``LightningCLI`` also overrides two private methods, for ``demo`` and for ``--ckpt_path``, and
``LRGModule`` overrides one, to narrow batches.
"""

import inspect
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from operator import attrgetter
from pathlib import Path
from typing import Any

import torch
from lightning.fabric.utilities.cloud_io import _load as load_checkpoint  # noqa: F401
from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.plugins import Precision
from lightning.pytorch.trainer.states import TrainerFn
from lightning.pytorch.utilities.model_helpers import (
    _restricted_classmethod as restricted_classmethod,  # noqa: F401
)
from lightning.pytorch.utilities.model_helpers import is_overridden
from lightning.pytorch.utilities.parsing import collect_init_args
from torch import Tensor, nn
from torch.utils.data import DataLoader


def is_instance(value: Any, *kinds: type) -> bool:
    """Also of the twins of Lightning's classes, which the package ``pytorch_lightning`` has."""
    names, twins = {kind.__name__ for kind in kinds}, ("pytorch_lightning.", "lightning_fabric.")
    return isinstance(value, kinds) or any(
        base.__name__ in names and base.__module__.startswith(twins) for base in type(value).__mro__
    )


def overrides(owner: Any, hook: str) -> bool:
    """Whether a module or data module of either package has its own version of a data hook."""
    hooks = (kind for kind in type(owner).__mro__ if kind.__name__ == "DataHooks")
    return owner is not None and is_overridden(hook, owner, next(hooks))


# Patches, where no public hook does the job.


def call_when_saving(module: LightningModule, hook: Callable[..., None]) -> None:
    """Have ``hook(module, own_hook, checkpoint)`` stand in for ``module.on_save_checkpoint``.

    That is the only hook that Lightning calls for a checkpoint with ``weights_only``.
    """
    if getattr(module.on_save_checkpoint, "func", None) is not hook:
        module.on_save_checkpoint = partial(hook, module, module.on_save_checkpoint)  # type: ignore[method-assign]


def stop_casting_batches(trainer: Trainer) -> None:
    """Lightning rounds a whole batch to the trainer's precision before any hook sees it."""
    trainer.precision_plugin.convert_input = Precision().convert_input  # type: ignore[method-assign]


def resume_casting_batches(trainer: Trainer) -> None:
    vars(trainer.precision_plugin).pop("convert_input", None)


def return_state_to_caller(trainer: Trainer) -> None:
    """Have a forked or spawned process send the module back, which it does only after ``fit``."""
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


@contextmanager
def configs_read_by(read: Callable[[Path], str]) -> Iterator[None]:
    """The command's parser reads files in the locale's encoding, and has no option for another."""
    import jsonargparse.typing

    kind: Any = jsonargparse.typing.Path
    in_locale = kind.read_text
    kind.read_text = lambda path: read(Path(path)) if os.path.exists(path) else in_locale(path)
    try:
        yield
    finally:
        kind.read_text = in_locale


def reconfigure(loader: DataLoader, **options: Any) -> None:
    """Change a copy of a loader, which refuses to have these set, and drop its running iterator."""
    vars(loader).update(options, _iterator=None)


# Private names, for what has no public one.


def constructor_arguments(kind: type) -> dict[str, Any]:
    """What the running, outermost ``__init__`` of ``kind`` was called with.

    ``save_hyperparameters`` finds the same, but mixes in what each subclass passes on.
    """
    frame: Any = inspect.currentframe()
    return collect_init_args(frame, [], classes=(kind,))[-1]


def attached_trainer(module: LightningModule) -> Trainer | None:
    """``module.trainer`` raises without one."""
    return module._trainer


def training_source(trainer: Trainer) -> Any:
    """The loader, data module or module that the trainer would ask for training batches."""
    return trainer.fit_loop._data_source.instance


def set_up_training_loader(trainer: Trainer) -> None:
    """Have Lightning make ``trainer.train_dataloader`` now, and not again when training starts."""
    stage, trainer.training = trainer.state.stage, True
    try:
        trainer.fit_loop.setup_data()
    finally:
        trainer.state.stage = stage


def shards_loaders(trainer: Trainer) -> bool:
    """The trainer's argument ``use_distributed_sampler``."""
    return trainer._accelerator_connector.use_distributed_sampler


def keep_from_ddp(module: Any, child: str) -> None:
    """Have DDP neither send the tensors of this child of the module nor average their gradients."""
    names = getattr(module, child).state_dict(prefix=f"{child}.")
    others = getattr(module, "_ddp_params_and_buffers_to_ignore", ())
    module._ddp_params_and_buffers_to_ignore = [*others, *names]


def wrapped_sampler(wrapper: Any) -> Any:
    """The user's sampler inside a ``DistributedSamplerWrapper``."""
    return wrapper.dataset._sampler


def rows_per_graph(batch: Any, key: str) -> Tensor | None:
    """How many rows of ``batch[key]`` each graph of a PyG ``Batch`` brought."""
    starts = getattr(batch, "_slice_dict", {}).get(key)
    return None if starts is None else starts.diff()


def uncompiled(module: nn.Module) -> nn.Module:
    """The module whose ``forward`` has the real signature."""
    return getattr(module, "_orig_mod", module)


def match_compiled_keys(state: dict[str, Any], module: nn.Module, prefix: str) -> None:
    """Rename a ``state_dict``'s keys to the module's, whichever parts of either were compiled."""
    own = module.state_dict(prefix=prefix, keep_vars=True)
    names = {key.replace("._orig_mod.", "."): key for key in own}
    for key in list(state):
        state[names.get(key.replace("._orig_mod.", "."), key)] = state.pop(key)


def is_saved(module: nn.Module, buffer: str) -> bool:
    """Whether a buffer is persistent, without the cost of a ``state_dict``."""
    return buffer not in module._non_persistent_buffers_set


def registries(module: nn.Module) -> tuple[Any, ...]:
    """The dicts of a module's children, parameters and buffers. Walking it anew is slow."""
    return module._modules, module._parameters, module._buffers


version_of = attrgetter("_version")  # counts a tensor's changes in place


def is_tracing() -> bool:
    """Whether ``torch.jit`` or ``torch.func`` is at work, under which values cannot be read."""
    return torch.jit.is_tracing() or torch._C._are_functorch_transforms_active()
