"""Data sets whose licence does not let us ship their files."""

from collections.abc import Callable
from os import PathLike
from pathlib import Path
from typing import ClassVar

import torch
from torch import Tensor
from torch_geometric.data import Data, Dataset

from torch_nrlrg.datasets._download import read_verified


class DownloadedDataset(Dataset):
    """One ``Data`` per time step, with ``x`` [stations, variables] and ``pos`` [stations, 2]."""

    url: ClassVar[str]
    _folder: ClassVar[str]
    _checksums: ClassVar[dict[str, str]]  # by each file's path under ``url``

    coordinates: Tensor
    _readings: Tensor

    def __init__(
        self, root: str | PathLike[str], transform: Callable[[Data], Data] | None = None
    ) -> None:
        # PyG's own download step is not used: it checks neither the files nor how they arrive.
        super().__init__(str(Path(root)), transform)
        self._readings, self.coordinates = self._load()

    @property
    def raw_dir(self) -> str:
        return str(Path(self.root, self._folder))

    @property
    def raw_file_names(self) -> list[str]:
        return [Path(path).name for path in self._checksums]

    def len(self) -> int:
        return self._readings.shape[0]

    def get(self, idx: int) -> Data:
        return Data(
            x=self._readings[idx].reshape(len(self.coordinates), -1).to(torch.float32, copy=True),
            pos=self.coordinates.clone(),
        )

    def _read_files(self) -> dict[str, bytes]:
        return read_verified(Path(self.raw_dir), self._checksums, self.url)

    def _load(self) -> tuple[Tensor, Tensor]:
        """The readings [steps, stations, ...], and latitudes and longitudes in degrees."""
        raise NotImplementedError
