"""What the paper's two data sets share: MATLAB files that their licence does not let us ship."""

from collections.abc import Callable
from io import BytesIO
from os import PathLike
from pathlib import Path
from typing import ClassVar

import torch
from scipy.io import loadmat
from torch import Tensor
from torch_geometric.data import Data, Dataset

from torch_nrlrg.datasets._download import read_verified

_COMMIT = "8a57e13d21ddcdf76567b14286cef890e605c15b"


class PaperDataset(Dataset):
    """One ``Data`` per time step: ``x`` [stations, 1] and ``pos`` [stations, 2], with no edges."""

    url: ClassVar[str] = f"https://raw.githubusercontent.com/arunvenkitaraman/KRG/{_COMMIT}"
    _folder: ClassVar[str]
    _checksums: ClassVar[dict[str, str]]

    coordinates: Tensor
    _readings: Tensor

    def __init__(
        self, root: str | PathLike[str], transform: Callable[[Data], Data] | None = None
    ) -> None:
        # PyG's own download step is not used: it checks neither the files nor how they arrive.
        super().__init__(str(Path(root)), transform)
        self._files = read_verified(Path(self.raw_dir), self._checksums, self.url)
        self._readings, self.coordinates = self._parse()

    @property
    def raw_dir(self) -> str:
        return str(Path(self.root, self._folder))

    @property
    def raw_file_names(self) -> list[str]:
        return list(self._checksums)

    def len(self) -> int:
        return self._readings.shape[0]

    def get(self, idx: int) -> Data:
        return Data(
            x=self._readings[idx, :, None].to(torch.float32, copy=True),
            pos=self.coordinates.clone(),
        )

    def _parse(self) -> tuple[Tensor, Tensor]:
        """The readings [steps, stations], and latitudes and longitudes in degrees."""
        raise NotImplementedError

    def _matrix(self, file: str, name: str) -> Tensor:
        return torch.from_numpy(loadmat(BytesIO(self._files[file]))[name]).double().contiguous()
