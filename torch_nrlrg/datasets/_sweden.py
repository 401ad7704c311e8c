"""The paper's temperature data."""

from typing import ClassVar

from torch import Tensor

from torch_nrlrg.datasets._paper_dataset import PaperDataset, read_matrix


class SwedishTemperatureDataset(PaperDataset):
    """Temperature in 45 Swedish cities on 95 days, one ``Data(x, pos)`` per day.

    Measured by SMHI and published by Arun Venkitaraman, who asks users to cite arXiv:1706.02191.

    Args:
        root: The files are read from ``root/sweden``, and downloaded there if they are missing.
        transform: Applied to each item on access.

    Attributes:
        temperature: [95, 45], °C, float64; of the whole data set, also in a slice of it.
        coordinates: [45, 2], latitude and longitude in degrees.
    """

    _folder = "sweden"
    _checksums: ClassVar[dict[str, str]] = {
        "city45data.mat": "7c82c3554c7c4eb63772b5e637a98c7c8d8b75432acdcd722ec04f4c0c99b77b",
        "smhi_temp_17.mat": "d7d72fc1b06836b6d559160c53851c90af00a8efd0a366a215d25abfa635ade0",
    }

    @property
    def temperature(self) -> Tensor:
        return self._readings

    def _load(self) -> tuple[Tensor, Tensor]:
        files = self._read_files()
        # The file's distance matrix mixes miles with kilometres, so only the positions are read.
        coordinates = read_matrix(files["city45data.mat"], "coord45")
        return read_matrix(files["smhi_temp_17.mat"], "temp_17"), coordinates
