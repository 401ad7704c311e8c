"""The errors that are logged, over all readings and with gaps skipped."""

from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torchmetrics import Metric, MetricCollection

from torch_nrlrg._torch.devices import state_device, widened
from torch_nrlrg._torch.modes import eager
from torch_nrlrg.lightning._data.sampler import unpadded_length


class _SquaredError(Metric):
    """Sums the squared errors at the targets that are not NaN."""

    higher_is_better = False
    full_state_update = False
    sums: Tensor  # of squared errors, squared targets and readings

    def __init__(self, **kwargs: Any) -> None:
        """Takes the keyword arguments of ``torchmetrics.Metric``."""
        super().__init__(**kwargs)
        self.add_state("sums", torch.zeros(3, dtype=torch.float64), dist_reduce_fx="sum")

    def update(self, predictions: Tensor, targets: Tensor) -> None:
        if predictions.shape != targets.shape:
            raise ValueError(
                f"targets must have the predictions' shape {list(predictions.shape)}, "
                f"got {list(targets.shape)}"
            )
        seen = ~(targets := widened(targets)).isnan()
        readings = targets[seen]
        errors = widened(predictions.detach())[seen] - readings
        sums = torch.stack([errors @ errors, readings @ readings, seen.sum()])
        self.sums = widened(self.sums, sums.device) + sums

    def _apply(self, fn: Callable, exclude_state: Sequence[str] = "") -> Any:
        """Follow a move as far as float64 can, and ignore a cast."""
        device = state_device(fn(torch.empty(0, dtype=torch.float32, device=self.device)).device)
        return super()._apply(lambda tensor: tensor.to(device), exclude_state)


class NMSE(_SquaredError):
    """10·log10(‖y − ŷ‖² / ‖y‖²), in dB, over the targets that are not NaN."""

    def compute(self) -> Tensor:
        return 10 * (self.sums[0] / self.sums[1]).log10()


class RMSE(_SquaredError):
    """The root mean squared error over the targets that are not NaN, in their units."""

    def compute(self) -> Tensor:
        return (self.sums[0] / self.sums[2]).sqrt()


class Scores:
    """Logs the errors over all of a stage's loaders and, if there are several, over each.

    Lightning computes a logged metric when the epoch ends, so a module needs no hook for that.
    """

    def __init__(self) -> None:
        self.metrics: dict[str, MetricCollection] = defaultdict(new_metrics)  # of each loader
        self.rows_seen: Counter[int] = Counter()

    @eager
    def log(
        self, module: Any, stage: str, predictions: Tensor, targets: Tensor, batch: int, loader: int
    ) -> None:
        """Add a batch, given its number and that of its loader."""
        if batch == loader == 0:
            module.errors.reset()  # Lightning does so too, but not after an interruption
            self.metrics.clear()
        if batch == 0:
            self.rows_seen[loader] = 0
        trainer = module.trainer
        sizes = trainer.num_test_batches if stage == "test" else trainer.num_val_batches
        length = unpadded_length(getattr(trainer, f"{stage}_dataloaders"), loader)
        real = slice(None if length is None else max(0, length - self.rows_seen[loader]))
        self.rows_seen[loader] += len(targets)
        for suffix in ("", f"/dataloader_idx_{loader}") if len(sizes) > 1 else ("",):
            for name, metric in (self.metrics[suffix] if suffix else module.errors).items():
                metric.update(predictions[real], targets[real])
                # Lightning computes a loader's metrics as it ends, so the total goes with the last.
                if suffix or not any(sizes[loader + 1 :]):
                    key, shown = f"{stage}_{name}{suffix}", name == "rmse"
                    module.log(key, metric, shown, metric_attribute=key, add_dataloader_idx=False)


def new_metrics() -> MetricCollection:
    return MetricCollection({"nmse_db": NMSE(), "rmse": RMSE()}, compute_groups=False)
