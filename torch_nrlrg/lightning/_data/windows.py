"""The data module for forecasting readings on a graph."""

from numbers import Integral
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader
from torch_geometric.data import Data

from torch_nrlrg._input.arrays import ArrayLike
from torch_nrlrg._input.labels.index import taken
from torch_nrlrg.graph._adjacency.forms import GraphLike
from torch_nrlrg.head import NRLRGHead
from torch_nrlrg.lightning._batches import windows_of_nodes
from torch_nrlrg.lightning._data.arrays import ArrayDataModule, split_in_order
from torch_nrlrg.lightning._data.labels import DataLabels, InputLabels
from torch_nrlrg.lightning._data.network import Network
from torch_nrlrg.lightning._data.series import Series, Windows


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
            A frame whose columns are the stations is one covariate for each.
        split: The shares of the steps for training and validation. The rest are for testing.
        batch_size: Windows in a training step, over all processes together.
        standardize: Fit ``scaler`` to the training steps of the first ``num_nodes`` nodes.
        num_nodes: Under a trainer, serve only this many nodes, the first, in inputs and targets.
        num_workers: Processes for each loader.
        seed: Draws the order of the batches.
    """

    _edges_in_order = False  # the graph is in the served model's order, though the readings are not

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
            only_latest = window <= len(steps) == len(series.readings)
            if 0 < len(steps) < window + horizon and not only_latest:
                raise ValueError(
                    f"split={split} leaves {len(steps)} of {len(series.readings)} steps for "
                    f"{name!r}, but a window and its horizon take {window + horizon}. For "
                    f"latest() alone, {window} steps with split=(1, 0) are enough."
                )
            windows[name] = Windows(series, steps, self.window, self.horizon)
        super().__init__(
            Windows(series, parts["train"], self.window, 0),  # never empty, and replaced below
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
        inputs = self._served(windows.inputs(torch.arange(end - self.window, end)[None]))
        columns = taken(self._labels.columns, self._orders.columns)
        labels = DataLabels(columns, taken(self._labels.nodes, self._served_nodes()))
        return InputLabels(labels, self._served_network()).attach(inputs)

    def train_dataloader(self) -> DataLoader:
        if not self.datasets["train"]:
            raise ValueError(
                f"training takes at least {self.window + self.horizon} steps, a window and its "
                "horizon; these readings are only enough for latest()"
            )
        return super().train_dataloader()

    def _served_batch(self, inputs: Any, targets: Tensor) -> tuple[Any, Tensor]:
        return self._served(inputs), targets[:, self._served_nodes()]

    def _serve(self, module: nn.Module, head: NRLRGHead) -> None:
        super()._serve(module, head)
        network = None if self._orders.nodes is None else self._network
        self._edges_in_order = network is not None and network.is_in_order_of(head)

    def _served_network(self) -> Network | None:
        if self._edges_in_order:
            return self._network and self._network.of_nodes(np.arange(self.num_nodes))
        return super()._served_network()

    def _served(self, inputs: Data) -> Data:
        nodes = torch.from_numpy(self._served_nodes())
        inputs = windows_of_nodes(inputs, nodes, self._edges_in_order)
        if self._orders.columns is not None:
            inputs.x = inputs.x[..., self._orders.columns]
        return inputs
