"""Four years of daily weather in the central United States."""

from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from torch_nrlrg.datasets._downloaded_dataset import DownloadedDataset
from torch_nrlrg.datasets._r_files import r_file_reader, with_quiet_gaps

_COMMIT = "25d6ac6ffe7612a68b3c13ffa2106a3fccf804f6"
_VARIABLES = ("Tmax", "Tmin", "TDP", "Precip")


class NOAAWeatherDataset(DownloadedDataset):
    """Weather at 137 US stations from 1990 to 1993, one ``Data(x, pos)`` per day.

    Measured by NOAA, and published with "Spatio-Temporal Statistics with R" by Wikle,
    Zammit-Mangion and Cressie. It needs the extra ``rdata``, which takes some seconds to read it.

    Args:
        root: The file is read from ``root/noaa``, and downloaded there if it is missing.
        transform: Applied to each item on access.

    Attributes:
        max_temperature: [1461, 137], °F, float64; NaN where there is no reading. It is that of
            the whole data set, also in a slice of it.
        min_temperature: Likewise.
        dew_point: Likewise; 35 stations have none.
        precipitation: Likewise, in the file's unit. These four are the columns of an item's ``x``.
        coordinates: [137, 2], latitude and longitude in degrees.
        station_ids: In increasing order.
        dates: Every day, as YYYY-MM-DD.
    """

    url: ClassVar[str] = f"https://raw.githubusercontent.com/andrewzm/STRbook/{_COMMIT}"
    _folder = "noaa"
    _checksums: ClassVar[dict[str, str]] = {
        "data/NOAA_df_1990.rda": "0c2860e02eb784692a08103f21b911a07d2240193bc85aa9e5fb5e77820707ef"
    }

    station_ids: list[str]
    dates: list[str]

    @property
    def max_temperature(self) -> Tensor:
        return self._variable("Tmax")

    @property
    def min_temperature(self) -> Tensor:
        return self._variable("Tmin")

    @property
    def dew_point(self) -> Tensor:
        return self._variable("TDP")

    @property
    def precipitation(self) -> Tensor:
        return self._variable("Precip")

    def _variable(self, name: str) -> Tensor:
        return self._readings[..., _VARIABLES.index(name)]

    def _load(self) -> tuple[Tensor, Tensor]:
        read = r_file_reader(type(self).__name__)
        table = read(self._read_files()["NOAA_df_1990.rda"])["NOAA_df_1990"]  # a row per reading
        ids, first_rows, stations = np.unique(
            table["id"].to_numpy(np.int64), return_index=True, return_inverse=True
        )
        days, values = table["date"].to_numpy(np.int64), table["z"].to_numpy(np.float64)
        calendar = np.arange(days.min(), days.max() + 1)
        readings = np.full((len(_VARIABLES), len(calendar), len(ids)), np.nan)
        for variable, name in zip(readings, _VARIABLES, strict=True):
            rows = (table["proc"] == name).to_numpy(bool)
            variable[days[rows] - calendar[0], stations[rows]] = values[rows]
        self.station_ids = ids.astype(str).tolist()
        self.dates = calendar.astype("datetime64[D]").astype(str).tolist()
        coordinates = torch.tensor(table[["lat", "lon"]].to_numpy(np.float64)[first_rows])
        return with_quiet_gaps(torch.from_numpy(readings)).permute(
            1, 2, 0
        ), coordinates.contiguous()
