"""The paper's tracer data."""

from typing import ClassVar

import torch
from torch import Tensor

from torch_nrlrg.datasets._paper_dataset import PaperDataset, read_matrix

_UNQUANTIFIED = -0.88  # the other negative code, -0.99, stands for no sample


class ETEXDataset(PaperDataset):
    """The European Tracer Experiment at 168 stations, one ``Data(x, pos)`` per three hours.

    The first 30 samples follow the first release, and the last 30 the second. Measured for the
    European Commission's Joint Research Centre and published in this form by Arun Venkitaraman,
    who asks users to cite arXiv:1706.02191.

    Args:
        root: The files are read from ``root/etex``, and downloaded there if they are missing.
        transform: Applied to each item on access.

    Attributes:
        concentration: [60, 168], ng/m³, float64; NaN where no value was measured. It is that of
            the whole data set, also in a slice of it.
        unquantified: [60, 168], true for the gaps in which tracer was seen but not measured.
        coordinates: [168, 2], latitude and longitude in decimal degrees.
    """

    _folder = "etex"
    _checksums: ClassVar[dict[str, str]] = {
        "A_etex.mat": "f84c4f0259e0b03fe8596bc280b7e7704f445fb35ba8f20bb364c385d8ef9a3a",
        "etex_1.mat": "308160017e2353022d72df254f6c3488ccd70893e9256c950cfb053ad3e367d1",
        "etex_2.mat": "55e886414fe41ac9dceff1c861c92ec70dd0ab6699f49138d41be84621b18a9a",
    }

    unquantified: Tensor

    @property
    def concentration(self) -> Tensor:
        return self._readings

    def _load(self) -> tuple[Tensor, Tensor]:
        files = self._read_files()
        releases = [
            read_matrix(files["etex_1.mat"], "pmch"),
            read_matrix(files["etex_2.mat"], "pmcp"),
        ]
        coded = torch.cat([release.T for release in releases])
        self.unquantified = coded == _UNQUANTIFIED
        # The file's distance matrix contradicts its positions, so only the positions are read.
        coordinates = _decimal_degrees(read_matrix(files["A_etex.mat"], "latlon"))
        return coded.masked_fill(coded < 0, torch.nan), coordinates


def _decimal_degrees(degrees_dot_minutes: Tensor) -> Tensor:
    """The sign covers the minutes too: -4.25 is 4°25' west, or -4.417."""
    return degrees_dot_minutes.trunc() + degrees_dot_minutes.frac() * 100 / 60
