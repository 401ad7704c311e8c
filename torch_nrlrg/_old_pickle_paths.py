"""Pickles name a class by its module, so the modules that classes have left stay importable."""

import sys
from importlib import import_module
from types import ModuleType
from typing import Any

# Each former module, and where its names are now. Only add to this table.
_MOVED = {
    "_implicit": {"Solution": "_differentiable.implicit_gradient"},
    "_inputs": {"Layout": "_input.batch"},
    "lightning._weather": {"WeatherDataModule": "lightning._weather_data_module"},
    "tuning": {},
    "tuning.grid": {"Tuning": "_tuning.grid"},
}


class _FormerModule(ModuleType):
    def __getattr__(self, name: str) -> Any:
        homes = _MOVED[self.__name__.removeprefix("torch_nrlrg.")]
        if name not in homes:
            raise AttributeError(f"module {self.__name__!r} has no attribute {name!r}")
        return getattr(import_module(f"torch_nrlrg.{homes[name]}"), name)


sys.modules.update({f"torch_nrlrg.{old}": _FormerModule(f"torch_nrlrg.{old}") for old in _MOVED})
