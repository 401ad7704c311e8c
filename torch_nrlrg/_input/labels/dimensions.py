"""Tells what xarray's dimensions and variables are, by their names and CF attributes."""

from enum import IntEnum
from typing import Any, NamedTuple

from torch_nrlrg._input.labels.index import Index, as_index, either, kind
from torch_nrlrg._input.labels.times import is_time


class Role(IntEnum):
    """What a dimension counts. The higher the value, the likelier it is the axis of samples."""

    NODES = -2
    UNKNOWN = 0
    DURATION = 1  # such as a lag or a lead time
    TIME = 3
    SAMPLES = 4  # beside these, a time is that within a window


class Dimension(NamedTuple):
    name: Any
    role: Role


_ROLES = {
    **dict.fromkeys(("station", "site", "sensor", "node", "location"), Role.NODES),
    **dict.fromkeys(("time", "valid_time", "date", "datetime", "timestamp"), Role.TIME),
    **dict.fromkeys(("sample", "batch"), Role.SAMPLES),
}
# What the CF conventions' attributes mark a variable as. The first that applies decides.
_MARKS = {
    "cf_role": {"timeseries_id": "id"},
    "standard_name": {"time": "time", "latitude": "lat", "longitude": "lon"}
    | {"projection_x_coordinate": "x", "projection_y_coordinate": "y"},
    "units": {"degrees_north": "lat", "degrees_east": "lon"},
    "axis": {"T": "time", "X": "x", "Y": "y", "Z": "z"},
}


def cf_mark(variable: Any) -> str | None:
    """What its attributes say that a variable is, as one of the values in ``_MARKS``."""
    marks = (values.get(str(variable.attrs.get(key))) for key, values in _MARKS.items())
    return next(filter(None, marks), None)


def describe(data: Any, dim: Any) -> tuple[Role, Index | None]:
    """The role and the labels of a dimension of a ``DataArray`` or ``Dataset``."""
    along = {cf_mark(c) or key: c for key, c in data.coords.items() if c.dims == (dim,)}
    labels = as_index(data.indexes[dim]) if dim in data.indexes else None
    if "id" in along:  # beside these, the dimension's own numbers only count one file's stations
        is_named = labels is not None and kind(labels) != "numbers"
        return Role.NODES, labels if is_named else as_index(along["id"].values)
    role = _ROLES.get(str(dim).lower().removesuffix("s"), Role.UNKNOWN)
    if role != Role.NODES and "time" in along:
        return max(role, Role.TIME), either(labels, as_index(along["time"].values))
    if role == Role.UNKNOWN and is_time(labels):
        return Role.DURATION if kind(labels) == "durations" else Role.TIME, labels
    if role == Role.UNKNOWN and along.keys() & {"lat", "latitude"}:
        return Role.NODES, labels
    return role, labels


def without_metadata(dataset: Any) -> Any:
    """The data set, with identifiers, cell bounds and map projections among its coordinates."""
    variables = dataset.variables.values()
    named = {item.attrs.get(key) for item in variables for key in ("bounds", "grid_mapping")}
    return dataset.set_coords(
        [key for key, item in dataset.items() if key in named or cf_mark(item) in ("id", "time")]
    )


def time_dims(dataset: Any) -> set[Any]:
    return {dim for dim in dataset.dims if describe(dataset, dim)[0] >= Role.TIME}
