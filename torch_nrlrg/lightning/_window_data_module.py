"""The data module for forecasting readings on a graph."""

from numbers import Integral
from typing import Any

import torch
from torch import Tensor
from torch_geometric.data import Data

from torch_nrlrg._input.arrays import ArrayLike
from torch_nrlrg.graph._reading import GraphLike
from torch_nrlrg.lightning._data import ArrayDataModule, _as_data, _split
from torch_nrlrg.lightning._sources import read_array
from torch_nrlrg.lightning._windows import Series, Windows, of_first_nodes

# Months, and days on which the clocks change, differ by less; an absent row doubles a step.
_UNEVENNESS = 1.5


class WindowDataModule(ArrayDataModule):
    """Cuts readings [time, M] into windows and the horizons that follow them.

    Batches are ``(inputs, targets)`` in the caller's units. ``inputs`` is a PyG ``Data`` with the
    graph and ``x`` [N, M, window, 1 + D], the reading and then its covariates. ``targets`` is
    [N, M, horizon]. Gaps stay NaN in both. The steps are split first, so no step lies in two parts.

    Args:
        readings: [time, M] at even steps, oldest first: a tensor, array, frame or .npy file.
        graph: The graph of all M nodes.
        window: The steps that a forecast reads.
        horizon: The steps that it predicts.
        covariates: [time, D] for all nodes alike, such as the time of day, or [time, M, D].
        split: The shares of the steps for training and validation. The rest are for testing.
        batch_size: Windows in a training step, over all processes together.
        standardize: Fit ``scaler`` to the training steps of the first ``num_nodes`` nodes.
        num_nodes: Under a trainer, serve only this many nodes, the first, in inputs and targets.
        num_workers: Processes for each loader.
        seed: Draws the order of the batches.
    """

    def __init__(
        self,
        readings: ArrayLike,
        graph: GraphLike,
        *,
        window: int = 12,
        horizon: int = 1,
        covariates: ArrayLike = None,
        split: tuple[float, float] = (0.7, 0.15),
        batch_size: int = 32,
        standardize: bool = True,
        num_nodes: int | None = None,
        num_workers: int = 0,
        seed: int = 0,
    ) -> None:
        for name, value in {"window": window, "horizon": horizon}.items():
            if not isinstance(value, Integral) or value < 1:
                raise ValueError(f"{name} must be an integer >= 1, got {value!r}")
        self.window, self.horizon = int(window), int(horizon)
        self._series = series = _read_series(readings, covariates, graph)
        parts = dict(
            zip(("train", "val", "test"), _split(len(series.readings), split), strict=True)
        )
        windows = {}
        for name, steps in parts.items():
            if 0 < len(steps) < window + horizon:
                raise ValueError(
                    f"split={split} leaves {len(steps)} of {len(series.readings)} steps for "
                    f"{name!r}, but a window and its horizon take {window + horizon}"
                )
            windows[name] = Windows(series, steps, self.window, self.horizon)
        super().__init__(
            windows["train"],
            graph=series.graph,
            split=(1, 0),
            batch_size=batch_size,
            standardize=False,
            num_nodes=num_nodes,
            num_workers=num_workers,
            seed=seed,
        )
        self.datasets = windows  # type: ignore[assignment]
        if standardize:
            known = slice(len(parts["train"])), slice(self.num_nodes)
            columns = series.readings[known], *series.covariates[known].unbind(-1)
            moments = [_mean_and_std(values, column) for column, values in enumerate(columns)]
            self.scaler.mean, self.scaler.std = torch.tensor(moments, dtype=torch.float64).T.clone()

    def latest(self) -> Data:
        """The last window, as a batch of one: the input for a forecast beyond the readings."""
        end = len(self._series.readings)
        inputs = self._series.inputs(torch.arange(end - self.window, end)[None])
        return of_first_nodes(inputs, self.num_nodes)

    def on_before_batch_transfer(self, batch: Any, dataloader_idx: int) -> Any:
        inputs, targets = super().on_before_batch_transfer(batch, dataloader_idx)
        return of_first_nodes(inputs, self.num_nodes), targets


def _read_series(readings: ArrayLike, covariates: ArrayLike, graph: GraphLike) -> Series:
    _check_times(readings, covariates)
    values = _finite_or_gap("readings", readings)
    if values.dim() != 2 or not values.numel():
        raise ValueError(f"readings must have shape [time, M], got {list(values.shape)}")
    steps, nodes = values.shape
    extra = (
        torch.empty(steps, 0) if covariates is None else _finite_or_gap("covariates", covariates)
    )
    if extra.shape[:-1] not in ((steps,), (steps, nodes)):
        raise ValueError(
            f"covariates must have shape [{steps}, D] or [{steps}, {nodes}, D], "
            f"got {list(extra.shape)}"
        )
    if graph is None:
        raise ValueError(f"graph must be the graph of the readings' {nodes} nodes, got None")
    return Series(values, extra[:, None] if extra.dim() == 2 else extra, _as_data(graph, nodes))


def _finite_or_gap(name: str, value: ArrayLike) -> Tensor:
    values = read_array(name, value)
    if (bad := values.isinf()).any():
        raise ValueError(
            f"{name} must be finite, or NaN for a gap, got inf at index {bad.nonzero()[0].tolist()}"
        )
    return values if values.is_floating_point() else values.to(torch.get_default_dtype())


def _check_times(readings: ArrayLike, covariates: ArrayLike) -> None:
    if not hasattr(readings, "iloc"):
        return
    times = readings.index
    if hasattr(covariates, "iloc") and not times.equals(covariates.index):
        raise ValueError("readings and covariates must have the same index; align the frames first")
    if times.dtype.kind != "M":
        return
    if not times.is_monotonic_increasing:
        raise ValueError("readings must be in time order; call sort_index() first")
    steps = times[1:] - times[:-1]
    if times.freq is None and steps.max() > _UNEVENNESS * steps.min():
        raise ValueError(
            "readings must come at even steps, but their index skips or repeats times. Make the "
            "absent rows gaps with asfreq(...), or pass to_numpy() to take the rows as they are."
        )


def _mean_and_std(values: Tensor, column: int) -> tuple[float, float]:
    seen = values[~values.isnan()].double()
    if not len(seen):
        name = f"covariate {column - 1}" if column else "readings"
        raise ValueError(f"the training steps of {name} hold nothing but gaps")
    return float(seen.mean()), float(seen.std(correction=0)) or 1.0
