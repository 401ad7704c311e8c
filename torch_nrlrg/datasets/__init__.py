"""Real data, as tensors and as PyG datasets."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from torch_nrlrg.datasets._weather import Weather, load_us_weather

if TYPE_CHECKING:
    from torch_nrlrg.datasets._etex import ETEXDataset
    from torch_nrlrg.datasets._sweden import SwedishTemperatureDataset
    from torch_nrlrg.datasets._weather_snapshots import USWeatherDataset

__all__ = [
    "ETEXDataset",
    "SwedishTemperatureDataset",
    "USWeatherDataset",
    "Weather",
    "load_us_weather",
]

# PyG takes seconds to import, so its datasets load on first use.
_PYG_MODULES = {
    "ETEXDataset": "_etex",
    "SwedishTemperatureDataset": "_sweden",
    "USWeatherDataset": "_weather_snapshots",
}


def __getattr__(name: str) -> Any:
    if name not in _PYG_MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_PYG_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
