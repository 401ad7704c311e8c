"""The data module for forecasting readings on a graph."""

from numbers import Integral
from typing import Any

import torch
from torch_geometric.data import Data

from torch_nrlrg._input.arrays import ArrayLike
from torch_nrlrg.graph._forms import GraphLike
from torch_nrlrg.lightning._data import ArrayDataModule, split_in_order
from torch_nrlrg.lightning._series import Series
from torch_nrlrg.lightning._windows import Windows, windows_of_nodes


class WindowDataModule(ArrayDataModule):
    """Cuts readings [time, M] into windows and the horizons that follow them.

    Batches are ``(inputs, targets)`` in the caller's units. ``inputs`` is a PyG ``Data`` with the
    graph and ``x`` [N, M, window, 1 + D], the reading and then its covariates. ``targets`` is
    [N, M, horizon]. Gaps stay NaN in both. The steps are split first, so no step lies in two parts.
    Frames are aligned by their labels: with each other, with the graph, and with a trained model.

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
        series = Series.read(readings, covariates, graph)
        parts = dict(
            zip(("train", "val", "test"), split_in_order(len(series.readings), split), strict=True)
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
            graph=series.network,
            split=(1, 0),
            batch_size=batch_size,
            standardize=False,
            num_nodes=num_nodes,
            num_workers=num_workers,
            seed=seed,
        )
        self.datasets = windows  # type: ignore[assignment]
        self._labels, self.scaler.columns = series.labels, series.labels.columns
        if standardize:
            self.scaler.mean, self.scaler.std = series.moments(len(parts["train"]), self.num_nodes)

    def latest(self) -> Data:
        """The last window, as a batch of one: the input for a forecast beyond the readings."""
        windows: Any = self.datasets["train"]
        end = len(windows.series.readings)
        return self._served(windows.inputs(torch.arange(end - self.window, end)[None]))

    def on_before_batch_transfer(self, batch: Any, dataloader_idx: int) -> Any:
        if self._is_example(batch):
            return batch
        return self._served(batch[0]), batch[1][:, self._served_nodes()]

    def _served(self, inputs: Data) -> Data:
        inputs = windows_of_nodes(inputs, torch.from_numpy(self._served_nodes()))
        if self._orders.columns is not None:
            inputs.x = inputs.x[..., self._orders.columns]
        return inputs
