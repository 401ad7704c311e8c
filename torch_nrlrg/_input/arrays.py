"""Turn the caller's features, targets and weights into checked float64 tensors."""

import math
import sys
from collections.abc import Sequence
from itertools import chain
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor
from torch.masked import MaskedTensor

from torch_nrlrg._torch.devices import HOST, has_float64, widened

# A tensor, a NumPy array, a pandas, polars or xarray object, or nested lists.
ArrayLike: TypeAlias = Any

_NULL_TYPES = ("NoneType", "NAType", "NaTType", "MaskedConstant")
_PLAIN_NUMBERS = {float, int, bool, np.float64, np.float32, np.int64}


def is_from(library: str, kind: str, value: Any) -> bool:
    """``isinstance``, without importing: whoever holds such an object has imported its library."""
    return isinstance(value, getattr(sys.modules.get(library), kind, ()))


def as_tensor(name: str, value: ArrayLike) -> Tensor:
    """A dense real tensor, which may share memory with ``value``. Masks and nulls become NaN."""
    if not isinstance(value, Tensor):
        value = torch.from_numpy(_as_array(name, value))
    elif isinstance(value, MaskedTensor):
        value = _unmasked(value)
    if value.is_complex():
        raise ValueError(f"{name} must be real, got {value.dtype}")
    return value if value.layout == torch.strided else value.to_dense()


def _as_array(name: str, value: ArrayLike) -> np.ndarray:
    try:
        array = _with_nan_for_gaps(value)
        if value is None or array.dtype.kind not in "biufc":
            raise TypeError("it is None" if value is None else f"its type is {array.dtype}")
        if not array.dtype.isnative:
            array = array.astype(np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"{name} must be an array of numbers, got {type(value).__name__} ({error})"
            + _advice(value)
        ) from None
    # Torch cannot share a reversed array, nor a field of a record array.
    strided = all(stride >= 0 and stride % array.itemsize == 0 for stride in array.strides)
    return array if strided and array.flags.writeable and array.flags.aligned else array.copy()


def _unmasked(tensor: MaskedTensor) -> Tensor:
    data = tensor.get_data().to_dense()
    return (data if data.is_floating_point() else data.double()).masked_fill(
        ~tensor.get_mask().to_dense(), torch.nan
    )


def _with_nan_for_gaps(value: Any) -> np.ndarray:
    """Raises ``TypeError`` or ``ValueError`` if the entries do not make an array."""
    if isinstance(value, list | tuple) and not _holds_plain_numbers(value):
        value = [_with_nan_for_gaps(item) for item in value]  # NumPy would drop their masks
    elif type(value).__name__ in _NULL_TYPES:
        return np.array(np.nan)
    elif isinstance(value, MaskedTensor):
        value = _unmasked(value)
    elif is_from("xarray", "DataArray", value):
        value = _decoded(value)
    array = np.asanyarray(value)
    if np.ma.isMaskedArray(array):
        return np.where(np.ma.getmaskarray(array), np.nan, _numbers(np.ma.filled(array, 0)))
    return _numbers(array) if array.dtype == object else np.asarray(array)


def _decoded(array: Any) -> Any:
    """Have xarray decode netCDF data that was opened raw.

    Only integers count as packed: floats that were unpacked by hand still have the attributes.
    """
    keys = ["_FillValue", "missing_value"]
    if array.dtype.kind in "iu":
        keys += ["scale_factor", "add_offset", "_Unsigned"]
    if not (attributes := {key: array.attrs[key] for key in keys if key in array.attrs}):
        return array
    xarray = sys.modules["xarray"]
    return xarray.decode_cf(xarray.Dataset({"raw": (array.dims, array.data, attributes)}))["raw"]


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


def _advice(value: ArrayLike) -> str:
    if is_from("torch_geometric.data", "Data", value):
        return "; a backbone turns a graph into features, as module.features(inputs) does"
    if not is_from("pandas", "DataFrame", value):
        return ""
    names = [name for name, column in value.items() if not _holds_numbers(column)]
    return f"; convert the columns {names} to numbers, drop them, or move them to the index"


def _holds_numbers(column: ArrayLike) -> bool:
    try:
        return _with_nan_for_gaps(column).dtype.kind in "biufc"
    except (TypeError, ValueError):
        return False


def output_dtype(features: Tensor) -> torch.dtype:
    """That of the features. Under autocast, where the user did not choose it, float32 or wider."""
    if not features.is_floating_point():
        return torch.get_default_dtype()
    is_cast = not features.is_meta and torch.is_autocast_enabled(features.device.type)
    return torch.promote_types(features.dtype, torch.float32) if is_cast else features.dtype


def device_of_results(features: ArrayLike, default: torch.device) -> torch.device:
    """Results stay with the state, unless the features are on a device that could not hold it."""
    is_apart = isinstance(features, Tensor) and not has_float64(features.device)
    return features.device if is_apart else default


def check_width(features: Tensor, width: int) -> None:
    if features.dim() == 0 or features.shape[-1] != width:
        raise ValueError(f"features must have shape [..., {width}], got {list(features.shape)}")


def all_finite(tensor: Tensor) -> bool:
    # The sum is several times cheaper than the elementwise test, and settles the usual case.
    tensor = tensor.detach()
    return math.isfinite(tensor.sum()) or bool(tensor.isfinite().all())


def _refuse(name: str, expected: str, tensor: Tensor, bad: Tensor) -> None:
    if bad.any():
        where = bad.nonzero()[0].tolist()
        raise ValueError(
            f"{name} must be {expected}, got {tensor[tuple(where)].item()} at index {where} "
            f"({int(bad.sum())} such values)"
        )


def read_features(value: ArrayLike, width: int | None, device: torch.device | None) -> Tensor:
    """[N, K] in float64."""
    features = as_tensor("features", value)
    if features.dim() != 2 or width not in (None, features.shape[1]):
        hint = "; pass one sample as features[None]" if features.shape == (width,) else ""
        raise ValueError(
            f"features must have shape [N, {width or 'K'}], got {list(features.shape)}{hint}"
        )
    features = widened(features, device)
    if not all_finite(features):
        _refuse("features", "finite (only targets may have gaps)", features, ~features.isfinite())
    return features


def read_targets(value: ArrayLike, device: torch.device) -> tuple[Tensor, bool]:
    """In float64, where NaN marks a gap, and whether there may be one."""
    targets = widened(as_tensor("targets", value), device)
    may_have_gaps = not math.isfinite(targets.detach().sum())
    if may_have_gaps and not math.isfinite(targets.detach().nansum()):  # far cheaper than isinf
        _refuse("targets", "finite, or NaN for a gap", targets, targets.isinf())
    return targets, may_have_gaps


def read_weights(value: ArrayLike | None, count: int, device: torch.device) -> Tensor | None:
    if value is None:
        return None
    weights = widened(as_tensor("sample_weight", value), device)
    if weights.shape != (count,):
        raise ValueError(f"sample_weight must have shape [{count}], got {list(weights.shape)}")
    _refuse("sample_weight", "finite and >= 0", weights, ~(weights.isfinite() & (weights >= 0)))
    return weights


def read_node_weight(value: ArrayLike, num_nodes: int) -> np.ndarray:
    """A copy [M, C], or [M, 1] if all channels have the same."""
    weights = widened(as_tensor("node_weight", value).detach(), HOST)
    if weights.shape[:1] != (num_nodes,) or weights.dim() > 2 or 0 in weights.shape:
        raise ValueError(
            f"node_weight must have shape [{num_nodes}] or [{num_nodes}, C], "
            f"got {list(weights.shape)}"
        )
    _refuse("node_weight", "finite and > 0", weights, ~(weights.isfinite() & (weights > 0)))
    weights = weights.reshape(num_nodes, -1)
    return (weights[:, :1] if (weights == weights[:, :1]).all() else weights).numpy().copy()


def remaining_nodes(index: ArrayLike, num_nodes: int) -> Tensor:
    """The nodes that ``index``, numbers or a mask, does not name."""
    index = as_tensor("index", sorted(index) if isinstance(index, set) else index).cpu()
    keep = torch.ones(num_nodes, dtype=torch.bool, device="cpu")
    if index.dtype == torch.bool:
        if index.shape != (num_nodes,):
            raise ValueError(f"a mask must have shape [{num_nodes}], got {list(index.shape)}")
        keep[index] = False
    elif index.numel():
        if index.is_floating_point():
            raise ValueError(f"index must be integers or a boolean mask, got {index.dtype}")
        index = index.flatten().long()
        outside = (index < -num_nodes) | (index >= num_nodes)
        _refuse("index", f"among the {num_nodes} nodes, counted from 0", index, outside)
        keep[index] = False
        if len(index) > (~keep).sum():
            raise ValueError(
                "index must name each node once, got repeats; a mask of 0 and 1 must be boolean"
            )
    if not keep.any():
        raise ValueError(f"at least one node must remain, got an index of all {num_nodes}")
    return keep.nonzero()[:, 0]
