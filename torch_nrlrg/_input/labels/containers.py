"""Take a pandas, polars or xarray object apart into its numbers and its labels."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_nrlrg._input.arrays import ArrayLike, as_tensor
from torch_nrlrg._input.labels.axis import Labels
from torch_nrlrg._input.labels.matching import Others, differences, order_for, same_set
from torch_nrlrg._input.libraries import is_from


@dataclass(frozen=True)
class Labelled:
    """Input and its labels. Input without any is held untouched, and has no axes."""

    values: ArrayLike
    axes: tuple[Any, ...] = ()  # each as Labels.read takes it, or None; read only when needed
    dims: tuple[Any, ...] = ()  # xarray's names of the axes, whose order means nothing there
    name: Any = None  # of the column or row that a series was taken from

    def labels(self, axis: int) -> Labels | None:
        if not -len(self.axes) <= axis < len(self.axes) or self.axes[axis] is None:
            return None
        return Labels.read(self.axes[axis])

    def name_as_label(self) -> Labels | None:
        return None if self.name is None else Labels.read([self.name])

    def take(self, axis: int, order: np.ndarray | None) -> "Labelled":
        if order is None:
            return self
        axes, labels = list(self.axes), self.labels(axis)
        if labels is not None:
            axes[axis] = labels.take(order)
        values = self.values.index_select(axis, torch.from_numpy(order).to(self.values.device))
        return replace(self, values=values, axes=tuple(axes))

    def aligned(self, axis: int, expected: Labels | None, what: str, others: Others) -> "Labelled":
        if expected is None or not self.axes:
            return self
        array = self.transposed(axis, expected)
        return array.take(axis, order_for(what, array.labels(axis), expected, others))

    def check_columns(self, name: str, axis: int, count: int | None, known: Labels | None) -> None:
        """Refuse a table of another width here, where the columns at fault can be named."""
        if len(self.axes) < 2 or not count or self.values.shape[axis] == count:
            return
        given, rows = self.labels(axis), self.axes[0]
        shape = list(self.values.shape)
        shape[axis] = count
        message = f"{name} must have shape {shape}, got {list(self.values.shape)}"
        message += f" labelled {given}." if given else "."
        levels = rows if isinstance(rows, tuple) else (rows,)
        if keys := [level.name for level in levels if is_from("polars", "Series", level)]:
            message += f" The columns {keys} hold dates or text, so they label the rows."
        message += differences(given, known)
        lacks_nodes = name == "targets" and given and len(given) < count
        if lacks_nodes and known is not None and not known.counts:
            message += (
                " Give absent nodes a column of NaN, in pandas with "
                "targets.reindex(columns=head.node_names)."
            )
        raise ValueError(message)

    def transposed(self, axis: int, expected: Labels | None) -> "Labelled":
        """With the xarray dimension that has these labels at ``axis``."""
        if axis < len(self.dims) > 1 and not same_set(self.labels(axis), expected):
            for source in range(len(self.dims)):
                if same_set(self.labels(source), expected):
                    return self.moved(source, axis)
        return self

    def moved(self, source: int, axis: int) -> "Labelled":
        order = [other for other in range(len(self.dims)) if other != source]
        order.insert(axis % len(self.dims), source)
        axes, dims = (tuple(items[i] for i in order) for items in (self.axes, self.dims))
        return replace(self, values=self.values.permute(order), axes=axes, dims=dims)


def split(name: str, value: ArrayLike, width: int | None = None) -> Labelled:
    """A polars frame of ``width`` columns needs them all as numbers, its dates included."""
    if value is None or isinstance(value, (Tensor, np.ndarray)):
        return Labelled(value)
    if is_from("pandas", "DataFrame", value):
        return Labelled(as_tensor(name, value), (_levels(value.index), _levels(value.columns)))
    if is_from("pandas", "Series", value):
        return Labelled(as_tensor(name, value), (_levels(value.index),), name=value.name)
    if is_from("polars", "DataFrame", value):
        return _from_polars(name, value, width)
    if is_from("polars", "Series", value):
        return Labelled(as_tensor(name, value), (None,), name=value.name or None)
    if is_from("xarray", "Dataset", value):
        columns = [split(name, variable) for variable in value.broadcast_like(value).values()]
        return _stacked(name, columns, list(value.data_vars), last=True)
    if is_from("xarray", "DataArray", value):
        return _from_xarray(name, value)
    if isinstance(value, list | tuple) and value and all(map(_has_labels, value)):
        return _stacked(name, [split(name, item) for item in value], None, last=False)
    return Labelled(value)


def _has_labels(value: Any) -> bool:
    return hasattr(value, "iloc") or (hasattr(value, "coords") and hasattr(value, "dims"))


def _levels(index: Any) -> Any:
    if index is None or index.nlevels == 1:
        return index
    return tuple(index.get_level_values(level) for level in range(index.nlevels))


def _from_polars(name: str, frame: Any, width: int | None) -> Labelled:
    """Polars has no index, so the columns of dates or text label the rows."""
    # A CSV file's column without any entry is read as text.
    empty = [column for column in frame if column.null_count() == len(column) > 0]
    frame = frame.with_columns(column.cast(float) for column in empty)
    keys = [
        column
        for column, dtype in frame.schema.items()
        if dtype.base_type().__name__ in ("Date", "Datetime", "String", "Categorical", "Enum")
    ]
    rows = tuple(frame[column] for column in keys)
    numbers = frame if frame.width in (width, len(keys)) else frame.drop(keys)
    index = rows[0] if len(rows) == 1 else rows or None
    return Labelled(as_tensor(name, numbers), (index, numbers.columns))


def _from_xarray(name: str, array: Any) -> Labelled:
    axes = tuple(_levels(array.indexes.get(dim)) for dim in array.dims)
    # Selecting one station leaves its name behind, as a coordinate without a dimension.
    names = [c.item() for c in array.coords.values() if not c.ndim and c.dtype.kind in "UO"]
    return Labelled(as_tensor(name, array), axes, array.dims, names[0] if len(names) == 1 else None)


def _stacked(name: str, parts: list[Labelled], labels: Any, *, last: bool) -> Labelled:
    if not parts or len({part.values.dim() for part in parts}) > 1:
        raise ValueError(f"the parts of {name} must have one shape")
    first = parts[0]
    for axis in range(len(first.axes)):
        expected = first.labels(axis)
        parts = [part.aligned(axis, expected, f"the parts of {name}", "accept") for part in parts]
    if len({part.values.shape for part in parts}) > 1:
        raise ValueError(f"the parts of {name} must have one shape")
    values = torch.stack([part.values for part in parts], -1 if last else 0)
    if last:
        return Labelled(values, (*first.axes, labels), (*first.dims, "variable"))
    return Labelled(values, (labels, *first.axes))
