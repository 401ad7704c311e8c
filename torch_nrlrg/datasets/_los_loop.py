"""Traffic speeds in Los Angeles."""

from io import BytesIO
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor
from torch_geometric.data import Data

from torch_nrlrg.datasets._downloaded_dataset import DownloadedDataset

_COMMIT = "219a2346f5bf68d54d91a948e7a41a08f9edc46b"


class LosLoopDataset(DownloadedDataset):
    """Speeds at 207 sensors on Los Angeles highways, one ``Data`` per five minutes.

    An item has ``x`` [207, 1], ``pos``, ``edge_index`` and ``edge_weight``. Published with T-GCN:
    cite Zhao et al., arXiv:1811.05320.

    Args:
        root: The files are read from ``root/traffic``, and downloaded there if they are missing.
        transform: Applied to each item on access.

    Attributes:
        speed: [2016, 207], float64, without gaps; of the whole data set, also in a slice of it.
        adjacency: [207, 207], dense and symmetric. The file's unit diagonal is set to zero.
        coordinates: [207, 2], latitude and longitude in degrees.
        station_ids: The sensors' identifiers.
    """

    url: ClassVar[str] = f"https://raw.githubusercontent.com/lehaifeng/T-GCN/{_COMMIT}"
    _folder = "traffic"
    _checksums: ClassVar[dict[str, str]] = {
        "data/los_speed.csv": "7b732d86ae32b2930595becba28aff39dacbfb2197e250fc0332e1744ce2cbf4",
        "data/los_adj.csv": "7a6eb41e10677992b5af50f5ab187c6c05c5c3a92cb973950cfddbf857361e76",
        "STGC-GNN/data/METR-LA/graph_sensor_locations.csv": (
            "eb8ea96e07358b45d0e4ba3b89c2673fa20c54af50150249e627389e749ade6f"
        ),
    }

    adjacency: Tensor
    station_ids: list[str]

    @property
    def speed(self) -> Tensor:
        return self._readings

    def get(self, idx: int) -> Data:
        item = super().get(idx)
        item.edge_index = self.adjacency.nonzero().T.contiguous()
        item.edge_weight = self.adjacency[tuple(item.edge_index)].float()
        return item

    def _load(self) -> tuple[Tensor, Tensor]:
        files = self._read_files()
        speeds, locations = files["los_speed.csv"], files["graph_sensor_locations.csv"]
        self.station_ids = speeds.splitlines()[0].decode().split(",")
        self.adjacency = _table(files["los_adj.csv"], header=False).fill_diagonal_(0)
        return _table(speeds, header=True), _table(locations, header=True)[:, 2:].contiguous()


def _table(content: bytes, *, header: bool) -> Tensor:
    return torch.from_numpy(np.loadtxt(BytesIO(content), delimiter=",", skiprows=int(header)))
