"""Takes a pandas, polars or xarray object apart into its numbers and its labels."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_nrlrg._input.arrays import ArrayLike, as_tensor, is_from
from torch_nrlrg._input.labels.dimensions import (
    Dimension,
    Role,
    cf_mark,
    describe,
    time_dims,
    without_metadata,
)
from torch_nrlrg._input.labels.index import (
    Index,
    as_index,
    as_text,
    is_default,
    is_positional,
    shown,
)
from torch_nrlrg._input.labels.matching import column_order, differences, row_order, same_set

_POLARS_TEXT = ("String", "Categorical", "Enum", "Binary")


@dataclass(frozen=True, eq=False)
class Labelled:
    """Input and its labels. Input without any is held untouched, and has no axes."""

    values: ArrayLike
    axes: tuple[Index | None, ...] = ()
    dims: tuple[Dimension, ...] = ()  # xarray's, whose order means nothing there
    name: Index | None = None  # of the column or row that a series was taken from
    keys: tuple[str, ...] = ()  # the columns of a polars frame that label its rows

    def labels(self, axis: int) -> Index | None:
        """With several levels joined into one text."""
        labels = self.axes[axis] if -len(self.axes) <= axis < len(self.axes) else None
        return labels if labels is None or labels.nlevels == 1 else as_text(labels)

    def names(self, axis: int) -> Index | None:
        """The labels, unless they are only pandas' default."""
        return None if is_default(labels := self.labels(axis)) else labels

    def take(self, axis: int, order: np.ndarray | None) -> "Labelled":
        if order is None:
            return self
        axes = list(self.axes)
        if (labels := axes[axis]) is not None:
            axes[axis] = as_index(labels.take(order))
        values = self.values.index_select(axis, torch.from_numpy(order).to(self.values.device))
        return replace(self, values=values, axes=tuple(axes))

    def aligned(self, axis: int, expected: Index | None, what: str) -> "Labelled":
        """With the named columns along ``axis`` in the expected order."""
        array = self.transposed(axis, expected)
        return array.take(axis, column_order(what, array.labels(axis), expected))

    def with_rows(self, expected: Index | None, what: str) -> "Labelled":
        """With the rows in the expected order, if they are the same ones."""
        array = self.transposed(0, expected)
        return array.take(0, row_order(what, array.labels(0), expected))

    def transposed(self, axis: int, expected: Index | None) -> "Labelled":
        """With the xarray dimension that has these labels at ``axis``."""
        return self._with_best(axis, lambda at: (same_set(self.labels(at), expected),))

    def samples_first(self, other: "Labelled | None" = None) -> "Labelled":
        """With the xarray dimension of samples in front. ``other`` holds the same samples."""

        def rank(at: int) -> tuple[int, ...]:
            axes = range(0 if other is None else len(other.dims) or 1)
            pairs = [self._can_pair(at, other, axis) for axis in axes]
            return any(pairs), self.dims[at].role, any(pairs[:1])

        return self._with_best(0, rank)

    def nodes_second(self, names: Index | None = None, count: int | None = None) -> "Labelled":
        """With the xarray dimension of nodes after that of the samples, which is in front."""
        return self.placed(1, names, count, int, skip=0)

    def placed(
        self,
        axis: int,
        expected: Index | None,
        size: int | None,
        doubt: Callable[[Role], int],
        skip: int | None = None,
    ) -> "Labelled":
        """With the xarray dimension that has these labels at ``axis``.

        Without one, it is that of this size, if given, whose role leaves the least ``doubt``.
        """

        def rank(at: int) -> tuple[int, ...]:
            fits = size in (None, self.values.shape[at])
            may_be = at != skip and (fits or at == axis % len(self.dims))
            return same_set(self.labels(at), expected), may_be, -doubt(self.dims[at].role), fits

        return self._with_best(axis, rank)

    def _can_pair(self, at: int, other: Any, axis: int) -> bool:
        """Whether this xarray dimension and an axis of other input may count the same things."""
        own = self.dims[at]
        if same_set(self.names(at), other.names(axis)):
            return True
        if other.dims:
            theirs = other.dims[axis]
            return own.name == theirs.name or min(own.role, theirs.role) >= Role.TIME
        fits = np.shape(other.values)[:1] == (self.values.shape[at],)
        return fits and (at == 0 or own.role != Role.NODES)

    def _with_best(self, axis: int, rank: Callable[[int], tuple[int, ...]]) -> "Labelled":
        """With the xarray dimension of the highest rank at ``axis``. A tie moves nothing."""
        if not axis < (count := len(self.dims)) > 1:
            return self
        best = max([axis % count, *range(count)], key=rank)
        order = [other for other in range(count) if other != best]
        order.insert(axis % count, best)
        axes, dims = tuple(self.axes[i] for i in order), tuple(self.dims[i] for i in order)
        return replace(self, values=self.values.permute(order), axes=axes, dims=dims)

    def check_length(self, name: str, axis: int, count: int | None, known: Index | None) -> None:
        """Refuse a table of another size here, where the labels at fault can be named."""
        if len(self.axes) < 2 or not count or self.values.shape[axis] == count:
            return
        given, shape = self.labels(axis), list(self.values.shape)
        lacks_nodes, shape[axis] = (name, axis) == ("targets", 1) and shape[axis] < count, count
        message = f"{name} must have shape {shape}, got {list(self.values.shape)}"
        message += "." if given is None else f" labelled {shown(given)}."
        if self.keys and axis:
            message += f" The columns {list(self.keys)} hold dates or text, so they label the rows."
        message += differences(given, known)
        if lacks_nodes and given is not None and known is not None and not is_positional(known):
            message += (
                " Give absent nodes a column of NaN, in pandas with "
                "targets.reindex(columns=head.node_names)."
            )
        raise ValueError(message)


def read_labelled(name: str, value: ArrayLike, width: int | None = None) -> Labelled:
    """Any input as numbers and labels. ``name`` is the argument's; ``width`` is K, if known."""
    if value is None or isinstance(value, (Tensor, np.ndarray)):
        return Labelled(value)
    if is_from("pandas", "DataFrame", value):
        return _from_pandas(name, value)
    if is_from("pandas", "Series", value):
        return Labelled(as_tensor(name, value), (as_index(value.index),), name=_one(value.name))
    if is_from("polars", "DataFrame", value):
        return _from_polars(name, value)
    if is_from("polars", "Series", value):
        return Labelled(as_tensor(name, value), (None,), name=_one(value.name or None))
    if is_from("xarray", "DataArray", value):
        return _from_xarray(name, value)
    if is_from("xarray", "Dataset", value):
        return _from_dataset(name, value, width)
    if isinstance(value, list | tuple) and value and all(map(_has_labels, value)):
        rows = [read_labelled(name, item) for item in value]
        return Labelled(_stacked(name, rows, 0), (None, *rows[0].axes))
    return Labelled(value)


def polars_keys(frame: Any) -> list[str]:
    """The columns of times or text. An empty column of a CSV file is read as text, but is none."""
    return [
        column.name
        for column in frame
        if column.dtype.is_temporal() or column.dtype.base_type().__name__ in _POLARS_TEXT
        if not column.null_count() == len(column) > 0
    ]


def _from_pandas(name: str, frame: Any) -> Labelled:
    types, values = set(frame.dtypes), frame
    if all(t.kind in "iuf" for t in types) and not all(isinstance(t, np.dtype) for t in types):
        values = frame.to_numpy(float, na_value=np.nan)  # NumPy would make an object of each number
    return Labelled(as_tensor(name, values), tuple(map(as_index, frame.axes)))


def _from_polars(name: str, frame: Any) -> Labelled:
    """Polars has no index, so its columns of times or text label the rows."""
    import pandas as pd

    levels, keys = [], polars_keys(frame)
    if len(keys) == frame.width:  # nothing but text, which may spell numbers
        keys = []
    for key in keys:
        level, zone = as_index(frame[key].to_numpy()), getattr(frame[key].dtype, "time_zone", None)
        levels.append(level if zone is None else level.tz_localize("UTC").tz_convert(zone))
    rows = pd.MultiIndex.from_arrays(levels) if len(levels) > 1 else next(iter(levels), None)
    numbers = frame.drop(keys)
    empty = [column.cast(float) for column in numbers if column.null_count() == len(column) > 0]
    values = as_tensor(name, numbers.with_columns(empty))
    return Labelled(values, (rows, as_index(numbers.columns)), keys=tuple(keys))


def _from_xarray(name: str, array: Any) -> Labelled:
    found = {dim: describe(array, dim) for dim in array.dims}
    axes = tuple(labels for _, labels in found.values())
    dims = tuple(Dimension(dim, role) for dim, (role, _) in found.items())
    # Selecting one station leaves its name behind, as a coordinate without a dimension.
    left = [c for c in array.coords.values() if not c.ndim]
    names = [c for c in left if cf_mark(c) == "id"] or [c for c in left if c.dtype.kind in "USO"]
    own = _one(names[0].item()) if len(names) == 1 else None
    return Labelled(as_tensor(name, array), axes, dims, own)


def _from_dataset(name: str, dataset: Any, width: int | None) -> Labelled:
    """The variables become the last axis.

    Those without time, such as latitude, are no readings. They are features, if there is room.
    """
    dataset = without_metadata(dataset)
    times, most = time_dims(dataset), max((item.ndim for item in dataset.values()), default=0)
    timed = [
        key
        for key, item in dataset.items()
        if (times & set(item.dims) if times else item.ndim == most)
    ]
    keys = timed if name in ("targets", "readings") or len(timed) == width else list(dataset)
    dataset = dataset.set_coords(dataset.keys() - keys)[keys]
    columns = [_from_xarray(name, item) for item in dataset.broadcast_like(dataset).values()]
    values, first = _stacked(name, columns, -1), columns[0]
    dims = *first.dims, Dimension("variable", Role.UNKNOWN)
    return Labelled(values, (*first.axes, as_index(keys)), dims, first.name)


def _stacked(name: str, parts: list[Labelled], axis: int) -> Tensor:
    """The parts, each in the order of the first."""
    if not parts or len({part.values.dim() for part in parts}) > 1:
        raise ValueError(f"the parts of {name} must have one shape")
    for own in range(len(parts[0].axes)):
        expected, what = parts[0].labels(own), f"the parts of {name}"
        parts = [
            part.aligned(own, expected, what) if same_set(part.labels(own), expected) else part
            for part in (part.transposed(own, expected) for part in parts)
        ]
    if len({part.values.shape for part in parts}) > 1:
        raise ValueError(f"the parts of {name} must have one shape")
    return torch.stack([part.values for part in parts], axis)


def _has_labels(value: Any) -> bool:
    return hasattr(value, "iloc") or (hasattr(value, "coords") and hasattr(value, "dims"))


def _one(label: Any) -> Index | None:
    return None if label is None else as_index([label])
