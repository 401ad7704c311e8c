"""A summer of daily ozone in the US Midwest."""

from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from torch_nrlrg.datasets._downloaded_dataset import DownloadedDataset
from torch_nrlrg.datasets._r_files import r_file_reader, with_quiet_gaps

_COMMIT = "602651dedbd003915c017f87876a523d775892e3"


class OzoneDataset(DownloadedDataset):
    """Ozone at 153 sites in the summer of 1987, one ``Data(x, pos)`` per day.

    This is ``ozone2`` of the R package fields, by Nychka et al. It needs the extra ``rdata``.

    Args:
        root: The file is read from ``root/ozone``, and downloaded there if it is missing.
        transform: Applied to each item on access.

    Attributes:
        concentration: [89, 153], ppb, float64; NaN where there is no reading. It is that of the
            whole data set, also in a slice of it.
        coordinates: [153, 2], latitude and longitude in degrees.
        station_ids: The sites' identifiers.
        dates: Each row's day, as YYYY-MM-DD.
    """

    url: ClassVar[str] = f"https://raw.githubusercontent.com/cran/fields/{_COMMIT}"
    _folder = "ozone"
    _checksums: ClassVar[dict[str, str]] = {
        "data/ozone2.rda": "400742f08af5a0e59127f13982fec1a0e2a9beda1b227b31e65de5bfc205576d"
    }

    station_ids: list[str]
    dates: list[str]

    @property
    def concentration(self) -> Tensor:
        return self._readings

    def _load(self) -> tuple[Tensor, Tensor]:
        read = r_file_reader(type(self).__name__)
        ozone = read(self._read_files()["ozone2.rda"])["ozone2"]
        self.station_ids = ozone["station.id"].tolist()
        self.dates = [f"19{day[:2]}-{day[2:4]}-{day[4:]}" for day in ozone["dates"]]
        readings, positions = (torch.tensor(np.asarray(ozone[name])) for name in ("y", "lon.lat"))
        return with_quiet_gaps(readings).contiguous(), positions.flip(1).contiguous()
