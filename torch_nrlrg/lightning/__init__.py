"""Training with Lightning: a module, data modules, callbacks and metrics."""

from torch_nrlrg.lightning._data import ArrayDataModule
from torch_nrlrg.lightning._grow import GrowGraph
from torch_nrlrg.lightning._metrics import NMSE, RMSE
from torch_nrlrg.lightning._module import LRGModule
from torch_nrlrg.lightning._refit import RefitHead
from torch_nrlrg.lightning._traffic_data_module import TrafficDataModule
from torch_nrlrg.lightning._weather_data_module import WeatherDataModule
from torch_nrlrg.lightning._window_data_module import WindowDataModule

__all__ = [
    "NMSE",
    "RMSE",
    "ArrayDataModule",
    "GrowGraph",
    "LRGModule",
    "RefitHead",
    "TrafficDataModule",
    "WeatherDataModule",
    "WindowDataModule",
]
