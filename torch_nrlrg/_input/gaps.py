"""Any container as a NumPy array, in which a masked or null entry is NaN."""

from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.masked import MaskedTensor

from torch_nrlrg._input.libraries import is_from

_FILL_ATTRIBUTES = ("_FillValue", "missing_value")  # of netCDF data that xarray has not decoded
_NULL_TYPES = ("NoneType", "NAType", "NaTType", "MaskedConstant")
_PLAIN_NUMBERS = {float, int, bool}


def unmasked(tensor: MaskedTensor) -> Tensor:
    data = tensor.get_data().to_dense()
    return (data if data.is_floating_point() else data.double()).masked_fill(
        ~tensor.get_mask().to_dense(), torch.nan
    )


def with_nan_for_gaps(value: Any) -> np.ndarray:
    """Raises ``TypeError`` or ``ValueError`` if the entries do not make an array."""
    if isinstance(value, list | tuple) and not _PLAIN_NUMBERS.issuperset(map(type, value)):
        # NumPy would drop the masks of the rows.
        value = [
            item if type(item) in _PLAIN_NUMBERS else with_nan_for_gaps(item) for item in value
        ]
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
    return array


def _numbers(array: np.ndarray) -> np.ndarray:
    if array.dtype == object:
        kinds = np.frompyfunc(type, 1, 1)(array.ravel())
        nulls = {kind for kind in set(kinds) if kind.__name__ in _NULL_TYPES}
        if nulls:
            is_null = np.fromiter(map(nulls.__contains__, kinds), bool, len(kinds))
            array = np.where(is_null.reshape(array.shape), np.nan, array)
    return array.astype(np.float64)
