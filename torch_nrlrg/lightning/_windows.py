"""Windows and horizons, cut from a series a batch at a time."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.utils.data import Dataset
from torch_geometric.data import Data


@dataclass(frozen=True, eq=False)
class Series:
    """Readings on a graph. It holds each value once, however many windows it falls into."""

    readings: Tensor  # [time, M]
    covariates: Tensor  # [time, M or 1, D], where D may be 0
    graph: Data

    def inputs(self, steps: Tensor) -> Data:
        """The windows of steps [..., T], as ``x`` [..., M, T, 1 + D]."""
        readings = self.readings[steps].unsqueeze(-1)
        covariates = self.covariates[steps].expand(*readings.shape[:-1], -1)
        return Data(
            torch.cat([readings.transpose(-3, -2), covariates.transpose(-3, -2)], -1),
            self.graph.edge_index,
            edge_weight=self.graph.edge_weight,
            num_nodes=self.graph.num_nodes,
        )


class Windows(Dataset):
    """Each window that lies within ``steps``, with its horizon as targets [M, horizon]."""

    def __init__(self, series: Series, steps: range, window: int, horizon: int) -> None:
        self.series, self.window = series, window
        self.offsets = torch.arange(window + horizon)
        self.starts = range(steps.start, steps.stop - window - horizon + 1)

    def __len__(self) -> int:
        return len(self.starts)

    def __getitem__(self, index: int) -> tuple[Data, Tensor]:
        return self._cut(self.starts[index] + self.offsets)

    def __getitems__(self, indices: Sequence[int]) -> tuple[Data, Tensor]:
        starts = torch.tensor([self.starts[index] for index in indices])
        return self._cut(starts[:, None] + self.offsets)

    def _cut(self, steps: Tensor) -> tuple[Data, Tensor]:
        targets = self.series.readings[steps[..., self.window :]].mT.contiguous()
        return self.series.inputs(steps[..., : self.window]), targets


def of_first_nodes(inputs: Data, count: int) -> Data:
    """The windows of the first ``count`` nodes, and the edges among them."""
    if count == inputs.num_nodes:
        return inputs
    kept = (inputs.edge_index < count).all(0)
    return Data(
        inputs.x[..., :count, :, :],
        inputs.edge_index[:, kept],
        edge_weight=inputs.edge_weight[kept],
        num_nodes=count,
    )
