"""The caller's readings, covariates and graph as one series, and the windows cut from it."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch_geometric.data import Data

from torch_nrlrg._head.stray_values import warn_of_stray_readings
from torch_nrlrg._input.arrays import ArrayLike
from torch_nrlrg._input.labels.containers import Labelled, read_labelled
from torch_nrlrg._input.labels.index import as_index, joined
from torch_nrlrg._input.labels.matching import same_set
from torch_nrlrg._input.labels.times import time_axis_fault
from torch_nrlrg.graph._adjacency.forms import GraphLike
from torch_nrlrg.lightning._batches import windows_on_graph
from torch_nrlrg.lightning._data.labels import DataLabels, InputLabels
from torch_nrlrg.lightning._data.network import Network
from torch_nrlrg.lightning._data.rows import BatchedDataset, read_array


@dataclass(frozen=True, eq=False)
class Series:
    """Readings at even steps, with covariates and a graph in the same order."""

    readings: Tensor  # [time, M]
    covariates: Tensor  # [time, M or 1, D], where D may be 0
    network: Network
    labels: DataLabels

    @classmethod
    def read(cls, readings: ArrayLike, covariates: ArrayLike, graph: GraphLike) -> "Series":
        table = _table("readings", readings)
        if table.dims and table.values.shape[2:] == (1,):  # a Dataset of one variable
            table = Labelled(table.values[..., 0], table.axes[:2], table.dims[:2])
        if table.values.dim() != 2 or not table.values.numel():
            raise ValueError(f"readings must have shape [time, M], got {list(table.values.shape)}")
        if table.axes and (fault := time_axis_fault(table.axes[0], even=True)):
            raise ValueError(f"readings {fault}")
        steps, nodes = table.values.shape
        if graph is None:
            raise ValueError(f"graph must be the graph of the readings' {nodes} nodes, got None")
        network = Network.read(graph, (steps, nodes), table.names(1))
        warn_of_stray_readings(table.values, table.labels(0), table.names(1))
        extra = _table("covariates", torch.empty(steps, 0) if covariates is None else covariates)
        extra = _aligned(extra, table)
        if (columns := extra.names(-1)) is not None:
            columns = joined(as_index(["the reading"]), columns)
        values = extra.values[:, None] if extra.values.dim() == 2 else extra.values
        return cls(table.values, values, network, DataLabels(columns, table.names(1)))

    def moments(self, steps: int, nodes: int) -> tuple[Tensor, Tensor]:
        """The mean and standard deviation [1 + D] over the first steps and nodes, gaps aside."""
        means, deviations = [], []
        columns = self.readings[:steps, :nodes], *self.covariates[:steps, :nodes].unbind(-1)
        for number, values in enumerate(columns):
            seen = values[~values.isnan()].double()
            if not len(seen):
                name = f"covariate {number - 1}" if number else "readings"
                raise ValueError(f"the training steps of {name} hold nothing but gaps")
            means.append(seen.mean())
            deviations.append(
                seen.std(correction=0) if seen.max() > seen.min() else seen.new_ones(())
            )
        return torch.stack(means), torch.stack(deviations)


class Windows(BatchedDataset):
    """Each window that lies within ``steps``, with its horizon as targets [M, horizon]."""

    def __init__(self, series: Series, steps: range, window: int, horizon: int) -> None:
        self.series, self.window, self.graph = series, window, series.network.as_data()
        self.offsets = torch.arange(window + horizon)
        self.starts = range(steps.start, steps.stop - window - horizon + 1)

    def __len__(self) -> int:
        return len(self.starts)

    def __getitem__(self, index: int) -> tuple[Data, Tensor]:
        return self._cut(self.starts[index] + self.offsets)

    def batch(self, indices: Sequence[int]) -> tuple[Data, Tensor]:
        starts = torch.tensor([self.starts[index] for index in indices])
        return self._cut(starts[:, None] + self.offsets)

    def inputs(self, steps: Tensor) -> Data:
        """The windows of steps [..., T], as ``x`` [..., M, T, 1 + D]."""
        readings = self.series.readings[steps].unsqueeze(-1)
        covariates = self.series.covariates[steps].expand(*readings.shape[:-1], -1)
        x = torch.cat([readings.transpose(-3, -2), covariates.transpose(-3, -2)], -1)
        return windows_on_graph(x, self.graph.edge_index, self.graph.edge_weight)

    def _cut(self, steps: Tensor) -> tuple[Data, Tensor]:
        targets = self.series.readings[steps[..., self.window :]].mT.contiguous()
        inputs = self.inputs(steps[..., : self.window])
        return InputLabels(self.series.labels).attach(inputs), targets


def _table(name: str, value: ArrayLike) -> Labelled:
    """With time as the first axis, wherever xarray has it."""
    table = Labelled(value) if isinstance(value, str | os.PathLike) else read_labelled(name, value)
    values = read_array(name, table.values)
    if (bad := values.isinf()).any():
        raise ValueError(
            f"{name} must be finite, or NaN for a gap, got inf at index {bad.nonzero()[0].tolist()}"
        )
    if not values.is_floating_point():
        values = values.to(torch.get_default_dtype())
    return replace(table, values=values).samples_first().nodes_second()


def _aligned(covariates: Labelled, readings: Labelled) -> Labelled:
    times, stations = readings.names(0), readings.names(1)
    covariates = covariates.transposed(0, times)
    if times is not None and (own := covariates.names(0)) is not None and not same_set(own, times):
        raise ValueError("readings and covariates must have the same index; align the frames first")
    covariates = covariates.with_rows(times, "the covariates' rows")
    per_station = same_set(covariates.names(1), stations) or covariates.dims == readings.dims != ()
    if len(covariates.axes) == 2 and per_station:
        covariates = Labelled(covariates.values[..., None], (*covariates.axes, None))
    if covariates.values.dim() == 3:
        covariates = covariates.aligned(1, stations, "the covariates' nodes")
    steps, nodes = readings.values.shape
    if covariates.values.shape[:-1] not in ((steps,), (steps, nodes)):
        raise ValueError(
            f"covariates must have shape [{steps}, D] or [{steps}, {nodes}, D], "
            f"got {list(covariates.values.shape)}"
        )
    return covariates
