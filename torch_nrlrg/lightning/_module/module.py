"""The LightningModule that joins a backbone to the head."""

import math
from collections.abc import Callable
from itertools import chain
from typing import Any, Literal, Self, get_args

import torch
from lightning.pytorch import Callback, LightningModule
from lightning.pytorch.utilities.model_helpers import is_overridden
from torch import Tensor, nn
from torch_geometric.data import Data

from torch_nrlrg._head.interface import metadata_of, set_network
from torch_nrlrg._torch.devices import sent, widened
from torch_nrlrg._torch.distributed import Group, report_failure, total
from torch_nrlrg._torch.modes import eager
from torch_nrlrg.head import NRLRGHead
from torch_nrlrg.lightning import _batches, _internals
from torch_nrlrg.lightning._data import ArrayDataModule
from torch_nrlrg.lightning._data.labels import aligned
from torch_nrlrg.lightning._data.sampler import group_of
from torch_nrlrg.lightning._data.scaler import Scaler
from torch_nrlrg.lightning._module import settings
from torch_nrlrg.lightning._module.backbone import call_backbone, describe, rebuild
from torch_nrlrg.lightning._module.joint import JointLoss
from torch_nrlrg.lightning._module.metrics import Scores, new_metrics
from torch_nrlrg.lightning._module.settings import BACKBONE, PENALTIES, optimizer_setting, setting
from torch_nrlrg.lightning._refit import staleness
from torch_nrlrg.lightning._refit.callback import RefitHead, callbacks_of

Objective = Literal["cost", "holdout", "loo", "joint"]


class LRGModule(LightningModule):
    """Trains a backbone for the head, and keeps the head fitted.

    Batches are ``(inputs, targets)`` or PyG batches with ``y``. Targets are [N, M] or [N, M, C],
    with NaN for gaps. They are never scaled, so predictions, metrics and ``head.grow`` are in the
    caller's units. Inputs are standardised if an ``ArrayDataModule`` supplies a scaler. A PyG
    batch's ``train_mask``, ``val_mask`` and ``test_mask`` choose the readings for each stage.

    Args:
        backbone: Maps a batch's inputs to features [N, K], or for a head with ``per_node`` to
            [N, M, K] or PyG's [B·M, K]. It gets the attributes of a PyG batch that its
            ``forward`` names. It may have no parameters.
        head: If it has no graph, it takes that of the data module. Leave the head and the backbone
            out only to have them rebuilt from a checkpoint.
        objective: ``"cost"``, the LRG cost of the batch; ``"holdout"``, the error on its last rows
            of a solve on the others; ``"loo"``, its leave-one-out error, which takes no gaps,
            features per node or kriging graph; or ``"joint"``, the error of a ``NodeLinear`` that
            learns in the head's place, which is for features per node.
        lr: AdamW's learning rate.
        weight_decay: AdamW's decay of the backbone's parameters, and of that ``NodeLinear``.
        holdout: The share of each batch that ``"holdout"`` scores.
        learn_penalties: Learn α and β too, from the head's. Needs ``"holdout"`` or ``"loo"``.
        penalty_lr: The learning rate of their logarithms.
    """

    backbone: nn.Module
    head: NRLRGHead
    lr = optimizer_setting("lr", BACKBONE, "lr")
    weight_decay = optimizer_setting("weight_decay", BACKBONE, "weight_decay")
    penalty_lr = optimizer_setting("penalty_lr", PENALTIES, "lr")

    # For each setting, the value that __init__ was given and the one that hparams noted.
    _given_settings: dict[str, tuple[Any, Any]] = {}  # noqa: RUF012
    _passed_on: tuple[tuple[str, Any], ...] = ()  # the settings that a subclass chose by itself
    _mask_name = "train_mask"  # of a PyG batch; another only while a batch is scored
    _staleness_check: staleness.Check | None = None
    _is_trained = True  # so it keeps its scaling; modules of earlier releases count as trained
    _adds_refit = False  # so if the trainer has no RefitHead, a tuner has taken it away for a sweep
    _known_penalties: tuple[float, float] | None = None  # the head's, unless the user has set them

    def __init__(
        self,
        backbone: nn.Module | None = None,
        head: NRLRGHead | None = None,
        objective: Objective = "cost",
        *,
        lr: float = 3e-3,
        weight_decay: float = 0.0,
        holdout: float = 0.25,
        learn_penalties: bool = False,
        penalty_lr: float = 0.05,
    ) -> None:
        super().__init__()
        if objective not in get_args(Objective):
            raise ValueError(f"objective must be one of {get_args(Objective)}, got {objective!r}")
        if not 0 < holdout < 1:
            raise ValueError(f"holdout must lie strictly between 0 and 1, got {holdout}")
        if learn_penalties and objective in ("cost", "joint"):
            raise ValueError(
                "learn_penalties needs objective='holdout' or 'loo': the cost is least at "
                "alpha = beta = 0, whatever the data, and 'joint' does not use them"
            )
        # As plain numbers, since a NumPy scalar would not load with weights_only=True.
        lr, weight_decay, holdout, penalty_lr = map(float, (lr, weight_decay, holdout, penalty_lr))
        self.save_hyperparameters(ignore=["backbone", "head"])
        given = {"objective": objective, "lr": lr, "weight_decay": weight_decay, "holdout": holdout}
        given |= {"learn_penalties": learn_penalties, "penalty_lr": penalty_lr}
        self._given_settings = {
            name: (value, self.hparams.get(name)) for name, value in given.items()
        }
        arguments = _internals.constructor_arguments(LRGModule)
        self._passed_on = tuple(item for item in given.items() if item[0] not in arguments)
        self._is_trained = False
        self.scaler = Scaler()
        self.log_penalties = nn.Parameter(_log_penalties(head)) if learn_penalties else None
        if backbone is not None:
            self.backbone = backbone
        if head is not None:
            self.head = head
        if objective == "joint":
            self._add_joint_loss()
        if self._is_complete:
            _check_widths(self.backbone, self.head)
            self._check_objective()
        self.errors, self._scores = new_metrics(), Scores()
        self._note_penalties()
        self.register_load_state_dict_post_hook(_after_loading)

    def __setattr__(self, name: str, value: Any) -> None:
        super().__setattr__(name, value)
        if name in ("backbone", "head") and self._is_complete:
            staleness.watch(self)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({"_scores": Scores()} | state)  # earlier releases had none
        staleness.watch(self)

    def forward(self, inputs: Any) -> Tensor:
        """Raw inputs to predictions [N, M] or [N, M, C]; node embeddings give [B·M], like ``y``."""
        self._check_nodes(inputs)
        return self._use_fit(self.features(inputs))

    def features(self, inputs: Any) -> Tensor:
        """Raw inputs to the head's features, in float32 or wider."""
        self._check_complete()
        inputs = aligned(inputs, self.head, self.scaler.columns)
        if self.head.per_node:
            inputs = self.scaler.as_tensor(inputs, metadata_of(self.head).names.nodes)
        inputs = self.scaler(inputs)
        for tensor in chain(self.backbone.parameters(), self.backbone.buffers()):
            if tensor.is_floating_point():
                inputs = _batches.cast(inputs, tensor.dtype)
                break
        features = call_backbone(self.backbone, inputs)
        # The head answers in its features' dtype, and half precision would round the predictions.
        return features.to(torch.promote_types(features.dtype, torch.float32))

    def features_and_targets(self, batch: Any) -> tuple[Tensor, Tensor]:
        """The head's arguments for a batch, in training, scoring, prediction and the refit.

        Override it for other batches. Call ``self.features`` there, which scales the inputs as
        ``forward`` does; ``self.backbone`` does not.
        """
        self._check_nodes(_batches.inputs_of(batch))
        inputs, targets = _batches.split_batch(batch)
        return self.features(inputs), _batches.masked(inputs, targets, self._mask_name)

    def loss(self, batch: Any) -> Tensor:
        """The objective on this batch, joined with those of the other ranks."""
        trainer, objective = _internals.attached_trainer(self), setting(self, "objective")
        group, penalties = group_of(trainer), self._penalties()
        # Only a solve listens for the failure of another rank, as that waits for the device.
        features, targets = self._samples(batch, None if objective == "joint" else group)
        self._is_trained = True
        if objective == "joint":
            optimizers = trainer.optimizers if trainer else []
            return self._joint(features, targets, self.head, group, optimizers)
        if objective == "cost":
            return self.head.cost(features, targets, group=group)
        if objective == "loo":
            predictions = self.head.loo_predict(features, targets, group=group, **penalties)
            return _mean_squared_error(predictions, targets, group)
        cut = max(1, len(features) - max(1, round(setting(self, "holdout") * len(features))))
        solution = self.head.solve(features[:cut], targets[:cut], group=group, **penalties)
        return _mean_squared_error(solution(features[cut:]), targets[cut:], group)

    def training_step(self, batch: Any, batch_idx: int) -> Tensor | None:
        if not self._is_trainable:  # only the refit counts
            # A gradient scaler refuses a step without gradients, and Lightning warns of None.
            scales = getattr(self.trainer.precision_plugin, "scaler", None) is not None
            return None if scales else torch.zeros((), device=self.device, requires_grad=True)
        loss = self.loss(batch)
        self._log_loss(loss)
        return loss

    def validation_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> None:
        stage = "test" if self.trainer.testing else "val"
        self._mask_name = f"{stage}_mask"
        try:
            features, targets = self._samples(batch)
        finally:
            self._mask_name = "train_mask"
        self._scores.log(self, stage, self._use_fit(features), targets, batch_idx, dataloader_idx)

    test_step = validation_step

    def predict_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> Tensor:
        if isinstance(batch, Tensor) or is_overridden("forward", self, LRGModule):
            return self(_batches.inputs_of(batch))
        try:
            features = self.features_and_targets(batch)[0]
        except (LookupError, AttributeError, TypeError, ValueError):
            own = is_overridden("features_and_targets", self, LRGModule)
            if own and not _batches.is_inputs_alone(batch):
                raise
            return self(_batches.inputs_of(batch))  # without targets, as in a direct call
        return self._use_fit(features)

    def on_validation_epoch_end(self) -> None:
        """Log ``errors`` for a subclass whose own step has updated them."""
        for name, metric in self.errors.items():
            if metric.update_called and not self._scores.rows_seen:
                stage = "test" if self.trainer.testing else "val"
                self.log(f"{stage}_{name}", metric, prog_bar=name == "rmse")

    on_test_epoch_end = on_validation_epoch_end

    def _apply_batch_transfer_handler(
        self, batch: Any, device: torch.device | None = None, dataloader_idx: int = 0
    ) -> Any:
        """Lightning would warn of the public hook whenever there is a data module."""
        batch = _batches.narrowed(batch, device or self.device)
        return super()._apply_batch_transfer_handler(batch, device, dataloader_idx)

    def before_refit(self) -> None:
        for name, value in self._penalties().items():
            setattr(self.head, name, value.item())
        self._note_penalties()

    def on_train_batch_start(self, batch: Any, batch_idx: int) -> None:
        self._is_trained = True
        settings.restore_penalty_lr(self, self._is_sweeping)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        self._check_complete()
        self._check_objective()
        if setting(self, "objective") == "joint":  # it may have been set since __init__
            self._add_joint_loss()
        weights = [p for p in self.parameters() if p is not self.log_penalties]
        groups = [{"params": weights, "weight_decay": self.weight_decay}]
        if self.log_penalties is not None:
            groups.append({"params": [self.log_penalties], "lr": self.penalty_lr})
        # In float16, AdamW's own eps and the squares of small gradients are 0.
        eps = 1e-3 if any(p.dtype == torch.float16 for p in weights) else 1e-8
        return torch.optim.AdamW(groups, self.lr, eps=eps, weight_decay=0.0)

    def configure_gradient_clipping(self, optimizer: Any, *args: Any, **kwargs: Any) -> None:
        if self._is_trainable:  # clipping by value fails without gradients
            super().configure_gradient_clipping(optimizer, *args, **kwargs)

    def configure_callbacks(self) -> list[Callback]:
        self._adds_refit = True
        return [] if callbacks_of(self.trainer, RefitHead) else [RefitHead()]

    def setup(self, stage: str) -> None:
        # Lightning would cast whole batches, rounding the targets and the unscaled inputs.
        _internals.stop_casting_batches(self.trainer)
        if not self._is_complete:
            return  # they are still to come from a checkpoint
        if stage == "fit" and self.trainer.world_size > 1 and not self._is_trainable:
            raise ValueError(
                "DDP cannot run fit without parameters to train. Use devices=1, or "
                "trainer.validate with a data module, which fits the head across the processes."
            )
        self._adopt_penalties()
        data = getattr(self.trainer, "datamodule", None)
        if not isinstance(data, ArrayDataModule):
            return
        data._serve(self, self.head)  # it may have served another model before
        # A checkpoint may bring the graph instead.
        if self.head.num_nodes == 0 and (network := data._served_network()) is not None:
            set_network(self.head, network.graph, network.metadata)
        # A model keeps the scaling that it was trained with, and outside fit that of its fit.
        settled = self.head.num_samples and (self._is_trained or stage != "fit")
        if not (settled or self.scaler.is_fitted):
            self.scaler.load_state_dict(data.scaler.state_dict())

    def teardown(self, stage: str) -> None:
        _internals.resume_casting_batches(self.trainer)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["backbone"] = describe(self.backbone)
        settings.save_arguments(self, checkpoint)

    @_internals.restricted_classmethod
    def load_from_checkpoint(
        cls,
        checkpoint_path: Any,
        map_location: Any = None,
        hparams_file: Any = None,
        strict: bool | None = None,
        weights_only: bool | None = None,
        **kwargs: Any,
    ) -> Self:
        """As in Lightning. A subclass's arguments that are objects need ``weights_only=False``."""
        if cls.__init__ is not LRGModule.__init__:
            kwargs |= settings.pickled_arguments(checkpoint_path, weights_only, kwargs.keys())
        return super().load_from_checkpoint(
            checkpoint_path, map_location, hparams_file, strict, weights_only, **kwargs
        )

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        state = checkpoint["state_dict"]
        if "head.in_features" not in state or not ("backbone" in checkpoint or self._is_complete):
            raise ValueError("this checkpoint was not saved by an LRGModule")
        if not hasattr(self, "head"):
            self.head = NRLRGHead(int(state["head.in_features"]))
        if not hasattr(self, "backbone"):
            self.backbone = rebuild(checkpoint["backbone"])
        _internals.match_compiled_keys(state, self.backbone, "backbone.")
        if "_joint.moments" in state:  # the checkpoint's objective need not be this module's
            self._add_joint_loss()
        elif hasattr(self, "_joint"):
            state.update(JointLoss().state_dict(prefix="_joint."))
        # Loading must not round the weights that the head was fitted on.
        for name, tensor in chain(self.named_parameters(), self.named_buffers()):
            if name in state and state[name].dtype == torch.float64:
                tensor.data = tensor.data.double()

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """Keep the objective's tensors out of half precision, which would round a step away."""
        own = [self.log_penalties]
        if hasattr(self, "_joint"):
            own += self._joint.state_dict(keep_vars=True).values()
        kept = {id(part) for tensor in own if tensor is not None for part in (tensor, tensor.grad)}

        def convert(tensor: Tensor) -> Tensor:
            converted = fn(tensor)
            is_rounded = id(tensor) in kept and converted.dtype.itemsize < 4
            return tensor.to(converted.device, torch.float32) if is_rounded else converted

        return super()._apply(convert, recurse)

    @property
    def _is_trainable(self) -> bool:
        named = self.named_parameters()
        return any(p.requires_grad and not name.startswith("_joint.") for name, p in named)

    @property
    def _is_complete(self) -> bool:
        return hasattr(self, "backbone") and hasattr(self, "head")

    @property
    def _is_sweeping(self) -> bool:
        trainer = _internals.attached_trainer(self)
        return self._adds_refit and trainer is not None and not callbacks_of(trainer, RefitHead)

    def _check_complete(self) -> None:
        if not self._is_complete:
            raise ValueError("LRGModule needs a backbone and a head, or a checkpoint that has them")

    def _check_nodes(self, inputs: Any) -> None:
        """``features`` takes any graph, as a newcomer's are needed before the head has grown."""
        if not (isinstance(inputs, Data) and self._is_complete and self.head.num_nodes):
            return
        # With shared features, n_id describes the head's nodes only if y has a row for each.
        numbers = inputs.get("n_id")
        if numbers is not None and (self.head.per_node or len(inputs.get("y", ())) == len(numbers)):
            _batches.check_order(numbers, self.head.num_nodes)
        if self.head.per_node:
            _batches.check_nodes(inputs, self.head.num_nodes)

    def _check_objective(self) -> None:
        objective, kriged = setting(self, "objective"), self.head.kernel is not None
        if objective == "joint" and not self.head.per_node:
            raise ValueError("objective='joint' needs a head with per_node=True: use 'cost'")
        if objective == "loo" and (self.head.per_node or kriged):
            case = "on a kriging graph" if kriged else "with features per node"
            raise ValueError(f"objective='loo' has no closed form {case}: use 'cost' or 'holdout'")

    def _add_joint_loss(self) -> None:
        if not hasattr(self, "_joint"):
            dtype = torch.promote_types(self.dtype, torch.float32)  # type: ignore[arg-type]
            self._joint = JointLoss().to(self.device, dtype)
            _internals.keep_from_ddp(self, "_joint")

    def _use_fit(self, features: Tensor) -> Tensor:
        """The one place where this module uses the fit."""
        self._warn_of_stale_fit()
        return self.head(features)

    def _warn_of_stale_fit(self) -> None:
        if torch.compiler.is_compiling():
            return
        if (check := self._staleness_check) is None or not check.holds():
            if _internals.is_tracing():
                return
            check = self._staleness_check = staleness.Check(self, self.head)
        if check.is_stale and not self._is_sweeping:
            staleness.warn_of_stale_fit()

    def _note_penalties(self) -> None:
        if hasattr(self, "head"):
            self._known_penalties = self.head.alpha, self.head.beta

    def _adopt_penalties(self) -> None:
        """Learn on from the head's values, if they were set or tuned since they were learned."""
        if self.log_penalties is None:
            return
        wanted = _log_penalties(self.head).to(self.log_penalties)
        if torch.allclose(wanted, self.log_penalties, rtol=1e-5, atol=1e-5):
            return
        fresh = not staleness.is_stale(self)
        # In a copy from the middle of training, it is the head's values that lag behind.
        if fresh or (self.head.alpha, self.head.beta) != self._known_penalties:
            self.log_penalties.data.copy_(wanted)
            if fresh:
                staleness.mark_fresh(self)

    def _penalties(self) -> dict[str, Tensor]:
        if self.log_penalties is None:
            return {}
        return dict(zip(("alpha", "beta"), widened(self.log_penalties).exp(), strict=True))

    def _samples(self, batch: Any, group: Group = None) -> tuple[Tensor, Tensor]:
        """Features and targets with one row for each sample."""
        try:
            features, targets = self.features_and_targets(batch)
        except ValueError as error:
            report_failure(error, group)  # the other ranks are about to wait for this one's solve
            raise
        if self.head.per_node:
            return _batches.by_sample(features, targets, self.head.num_nodes)
        return features, targets

    @eager
    def _log_loss(self, loss: Tensor) -> None:
        """Lightning's ``log`` fails under ``torch.compile``."""
        # The progress bar reads each loss back from the device, and "joint" must not wait.
        shown = loss.is_cpu or setting(self, "objective") != "joint"
        self.log("train_loss", loss, prog_bar=shown, batch_size=1)


def _check_widths(backbone: nn.Module, head: NRLRGHead) -> None:
    if (width := getattr(backbone, "out_features", head.in_features)) != head.in_features:
        raise ValueError(
            f"the head's in_features must be the backbone's out_features, {width}, "
            f"got {head.in_features}"
        )


def _log_penalties(head: NRLRGHead | None) -> Tensor:
    dtype = torch.promote_types(torch.get_default_dtype(), torch.float32)
    if head is None:
        return torch.zeros(2, dtype=dtype)
    if min(head.alpha, head.beta) == 0:
        raise ValueError(
            "learn_penalties works on logarithms, so the head must start from alpha and beta > 0, "
            f"got {head.alpha:g} and {head.beta:g}"
        )
    return torch.tensor([math.log(head.alpha), math.log(head.beta)], dtype=dtype)


def _mean_squared_error(predictions: Tensor, targets: Tensor, group: Group) -> Tensor:
    """The error over the readings of all ranks' batches, the same on every rank."""
    gaps = (targets := widened(targets)).isnan()
    errors = (widened(predictions) - targets).masked_fill(gaps, 0)
    squares, count = total(torch.stack([errors.square().sum(), (~gaps).sum()]), group)
    return sent(squares / count.clamp(min=1), predictions.device).to(predictions.dtype)


def _after_loading(module: LRGModule, keys: Any) -> None:
    """Pickled modules name this function."""
    module._is_trained = True
    module._note_penalties()
