"""The settings of ``LRGModule``'s optimizer, also while it runs."""

from typing import Any

from lightning.pytorch.callbacks import LearningRateFinder

from torch_nrlrg.lightning._internals import attached_trainer
from torch_nrlrg.lightning._refit import RefitHead, callbacks_of

BACKBONE, PENALTIES = 0, 1  # the parameter groups


def optimizer_setting(name: str, group: int, key: str) -> Any:
    """An attribute that is kept in ``hparams``, and that reaches a running optimizer too."""

    def set_value(module: Any, value: float) -> None:
        module.hparams[name] = float(value)
        for running in _parameter_groups(module)[group : group + 1]:
            running[key] = float(value)

    return property(lambda module: module.hparams[name], set_value)


def restore_penalty_lr(module: Any) -> None:
    """The learning-rate finder gives all groups one rate, in its sweep and after it."""
    groups, trainer = _parameter_groups(module), module.trainer
    sweeping = not callbacks_of(trainer, RefitHead)  # the finder takes the callbacks away
    finding = sweeping or callbacks_of(trainer, LearningRateFinder)
    if finding and len(groups) == 2 and groups[BACKBONE]["lr"] == groups[PENALTIES]["lr"]:
        groups[PENALTIES]["lr"] = module.penalty_lr


def _parameter_groups(module: Any) -> list[dict[str, Any]]:
    trainer = attached_trainer(module)
    groups = trainer.optimizers[0].param_groups if trainer and trainer.optimizers else []
    return groups[:1] + [
        group for group in groups[1:] if any(p is module.log_penalties for p in group["params"])
    ]
