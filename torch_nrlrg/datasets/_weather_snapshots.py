"""The weather data as a PyG dataset."""

import torch
from torch import Tensor
from torch_geometric.data import Data, Dataset

from torch_nrlrg.datasets._weather import load_us_weather
from torch_nrlrg.graph import knn_graph


class USWeatherDataset(Dataset):
    """One ``Data`` a day: some stations' temperatures as a graph, and the others' as targets.

    A snapshot has ``x`` [inputs, 1] in °C, ``pos`` [inputs, 2] in degrees, ``edge_index`` and
    ``edge_weight`` of the input stations, and ``y`` [M] in °C.

    Args:
        num_inputs: Stations to use as inputs, drawn from those without gaps.
        horizon: Days by which the targets lie ahead of the inputs.
        complete_only: Leave out the four stations with gaps; otherwise ``y`` holds some NaN.
        neighbours: Per station, in both graphs.
        seed: Draws the input stations and the order of the others.

    Attributes:
        weather: All stations' readings, positions and names.
        input_stations: [inputs], columns of ``weather.temperature``; ``output_stations`` [M] too.
        inputs: [days, inputs], and ``targets`` [days, M]: the snapshots' values as tensors.
        output_graph: The graph for the head, as a ``Data`` with ``pos``.
    """

    def __init__(
        self,
        num_inputs: int = 30,
        *,
        horizon: int = 0,
        complete_only: bool = True,
        neighbours: int = 8,
        seed: int = 0,
    ) -> None:
        super().__init__()
        self.weather = load_us_weather(complete_only=complete_only)
        temperature = self.weather.temperature
        days, stations = temperature.shape
        order = torch.randperm(stations, generator=torch.Generator().manual_seed(seed))
        complete = order[temperature.isfinite().all(0)[order]]
        if not 2 <= num_inputs <= len(complete) - 2:
            raise ValueError(f"num_inputs must be from 2 to {len(complete) - 2}, got {num_inputs}")
        if not 0 <= horizon < days:
            raise ValueError(f"horizon must be from 0 to {days - 1} days, got {horizon}")
        self.input_stations = complete[:num_inputs]
        self.output_stations = order[~torch.isin(order, self.input_stations)]
        self.inputs = temperature[: days - horizon, self.input_stations]
        self.targets = temperature[horizon:, self.output_stations]
        self._input_graph = _graph(self.weather.coordinates[self.input_stations], neighbours)
        self.output_graph = _graph(self.weather.coordinates[self.output_stations], neighbours)

    def len(self) -> int:
        return self.inputs.shape[0]

    def get(self, idx: int) -> Data:
        graph = self._input_graph
        return Data(
            x=self.inputs[idx, :, None].clone(),
            y=self.targets[idx].clone(),
            pos=graph.pos.float(),
            edge_index=graph.edge_index.clone(),
            edge_weight=graph.edge_weight.float(),
        )


def _graph(coordinates: Tensor, neighbours: int) -> Data:
    adjacency = knn_graph(coordinates, neighbours, metric="geodesic").adjacency
    return Data(
        edge_index=adjacency.indices(),
        edge_weight=adjacency.values(),
        pos=coordinates,
        num_nodes=len(coordinates),
    )
