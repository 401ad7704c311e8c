"""Any container as a NumPy array, in which a masked or null entry is NaN."""

from collections.abc import Sequence
from itertools import chain
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.masked import MaskedTensor

from torch_nrlrg._input.libraries import is_from

_FILL_ATTRIBUTES = ("_FillValue", "missing_value")  # of netCDF data that xarray has not decoded
_PACKING_ATTRIBUTES = {"scale_factor", "add_offset"}  # likewise
_NULL_TYPES = ("NoneType", "NAType", "NaTType", "MaskedConstant")
_PLAIN_NUMBERS = {float, int, bool, np.float64, np.float32, np.int64}


def unmasked(tensor: MaskedTensor) -> Tensor:
    data = tensor.get_data().to_dense()
    return (data if data.is_floating_point() else data.double()).masked_fill(
        ~tensor.get_mask().to_dense(), torch.nan
    )


def with_nan_for_gaps(value: Any) -> np.ndarray:
    """Raises ``TypeError`` or ``ValueError`` if the entries do not make an array."""
    if isinstance(value, list | tuple) and not _holds_plain_numbers(value):
        value = [with_nan_for_gaps(item) for item in value]  # NumPy would drop their masks
    elif type(value).__name__ in _NULL_TYPES:
        return np.array(np.nan)
    elif isinstance(value, MaskedTensor):
        value = unmasked(value)
    array = np.asanyarray(value)
    if np.ma.isMaskedArray(array):
        return np.where(np.ma.getmaskarray(array), np.nan, _numbers(np.ma.filled(array, 0)))
    array = np.asarray(array)
    if array.dtype == object:
        array = _numbers(array)
    if is_from("xarray", "DataArray", value):
        for fill in (value.attrs[name] for name in _FILL_ATTRIBUTES if name in value.attrs):
            array = np.where(np.isin(array, np.asarray(fill).astype(array.dtype)), np.nan, array)
        if value.attrs.keys() & _PACKING_ATTRIBUTES:  # the fill value is one of the packed numbers
            scale, offset = value.attrs.get("scale_factor", 1), value.attrs.get("add_offset", 0)
            array = array.astype(np.float64) * scale + offset
    return array


def _holds_plain_numbers(items: Sequence[Any]) -> bool:
    if items and set(map(type, items)) <= {list, tuple}:
        return _holds_plain_numbers(list(chain.from_iterable(items)))
    return _PLAIN_NUMBERS.issuperset(map(type, items))


def _numbers(array: np.ndarray) -> np.ndarray:
    try:
        return array.astype(np.float64)
    except TypeError:  # of all nulls, NumPy knows only None
        kinds = map(type, array.flat)
        is_null = np.array([kind.__name__ in _NULL_TYPES for kind in kinds]).reshape(array.shape)
        return np.where(is_null, np.nan, array).astype(np.float64)
