"""Reads a table of stations: which column names them, and which hold their position."""

import re
from collections.abc import Iterable, Mapping
from typing import Any, Literal

import numpy as np
from torch import Tensor

from torch_nrlrg._input.arrays import ArrayLike, as_tensor, is_from
from torch_nrlrg._input.labels.containers import Labelled, polars_keys, read_labelled
from torch_nrlrg._input.labels.dimensions import cf_mark, describe, time_dims, without_metadata
from torch_nrlrg._input.labels.index import as_index
from torch_nrlrg._torch.devices import HOST, widened
from torch_nrlrg.errors import warn
from torch_nrlrg.graph._stations.coordinates import USE_EUCLIDEAN, Metric

_LATITUDE, _LONGITUDE = {"lat", "latitude"}, {"lon", "long", "lng", "longitude"}
_PROJECTED = {"x", "y", "easting", "northing"}
_ID = {"id", "station", "stationid", "stn", "site", "sensor", "node", "wmo"}
_NUMBER = {"no", "nr", "num", "number", "code"}  # as in "site_no"; alone, "NO" is a gas


def read_stations(
    value: ArrayLike, metric: Metric | None, vector: Literal["row", "column"] | None
) -> tuple[Labelled, bool]:
    """A float64 copy on the host with a row for each station, and whether it came as a vector.

    Args:
        value: Coordinates or covariates, in any container.
        metric: That of coordinates, or ``None`` for covariates.
        vector: What a vector is taken for. ``None`` leaves it to the check of shapes.
    """
    name, geodesic = "coordinates" if metric else "covariates", metric == "geodesic"
    table = _as_pandas(name, value, metric)
    if not hasattr(table, "iloc") or (table.ndim == 1 and not vector):
        values = _copy(name, table)
        if (is_vector := values.dim() < 2) and vector:
            values = values.reshape((1, -1) if vector == "row" else (-1, 1))
        return Labelled(values), is_vector
    if (is_vector := table.ndim == 1) and vector == "row":
        table = table.to_frame().T.infer_objects()
    elif is_vector:
        table = table.rename(None).to_frame()
    elif geodesic and len(table) == 2 and None not in _position(table.index):
        table = table.T
    table = _named_and_trimmed(table, metric)
    if geodesic:
        table = _latitude_first(table)
    columns = None if geodesic else as_index(table.columns)
    return Labelled(_copy(name, table), (as_index(table.index), columns)), is_vector


def _named_and_trimmed(table: Any, metric: Metric | None) -> Any:
    """With the stations' names as its index, and only the columns that are to be read."""
    position = _position(table) if metric == "geodesic" else [None]
    found = None not in position
    if all(dtype.name == "category" for dtype in table.dtypes):  # so they hold the numbers too
        table = table.astype(object)
    text = [key for key, column in table.items() if key not in position and _is_text(column, found)]
    numbered = table.index.name is None and table.index.dtype.kind in "iu"
    ids = [key for key in table if _words(key) & _ID and _words(key) <= _ID | _NUMBER]
    if not metric:  # a covariate may be the kind of "site" or "sensor"
        ids = [key for key in ids if numbered and table[key].is_unique]
    if not ids and (len(table) > 1 or len(text) == 1):  # one row cannot show what is unique
        ids = [key for key in text if table[key].is_unique and (metric or numbered)][:1]
    if ids and numbered:
        table = table.set_axis(table[max(ids, key=lambda key: table[key].is_unique)])
    # Other text describes a station, but among covariates it is left for an error to name.
    return table[position] if found else table.drop(columns=ids + text if metric else ids)


def _as_pandas(name: str, value: ArrayLike, metric: Metric | None) -> Any:
    """A frame or a series, if the value has labels."""
    if isinstance(value, np.ndarray | np.void) and value.dtype.names:
        return _from_columns({field: value[field] for field in value.dtype.names})
    if isinstance(value, Tensor | np.ndarray) or hasattr(value, "iloc"):
        return value
    if is_from("xarray", "Dataset", value):
        return _from_dataset(name, value, metric)
    is_array = is_from("xarray", "DataArray", value)
    if is_array and metric == "geodesic" and None not in _position(_by_mark(value.coords)):
        return _from_dataset(name, value.coords.to_dataset(), metric)  # its values are readings
    if isinstance(value, Mapping):
        return _from_columns(value)
    if is_from("polars", "DataFrame", value):
        frame = _from_columns({column.name: column.to_numpy() for column in value})
        return frame.astype({key: "category" for key in polars_keys(value) if key in frame})
    table = read_labelled(name, value).placed(0, None, None, int)
    if len(table.axes) not in (1, 2):
        return table.values
    import pandas as pd

    if len(table.axes) == 2:
        return pd.DataFrame(table.values.numpy(), *table.axes)
    own = None if table.name is None else table.name[0]
    return pd.Series(table.values.numpy(), *table.axes, name=own)


def _from_dataset(name: str, dataset: Any, metric: Metric | None) -> Any:
    """The variables with one value for each station. Positions may be among the coordinates."""
    dataset = without_metadata(dataset)
    marks = {key: cf_mark(dataset[key]) for key in dataset.variables}
    columns = dict(dataset.drop_dims(time_dims(dataset)) or dataset)
    if metric == "euclidean" and {"x", "y"} <= set(marks.values()):
        columns = {key: dataset[key] for key, mark in marks.items() if mark in ("x", "y", "z")}
    elif metric == "geodesic":
        named = _by_mark(dataset.variables)
        if None not in (position := _position(named)):
            alike = dataset[named[position[0]]].dims
            columns = {
                own: dataset[key] for own, key in named.items() if dataset[key].dims == alike
            }
    dims = {dim for item in columns.values() for dim in item.dims}
    if len(dims) > 1:
        raise ValueError(
            f"{name} must have one value for each station, got the variables {list(columns)} along "
            f"{sorted(map(str, dims))}: select the ones that are meant, as dataset[[...]] does"
        )
    table = _from_columns({key: _column(name, item) for key, item in columns.items()})
    labels = describe(dataset, *dims)[1] if dims else None
    # With a name, an index of numbers is not taken for a mere count of the rows.
    return table if labels is None else table.set_axis(labels.set_names([*dims] * labels.nlevels))


def _by_mark(variables: Mapping[Any, Any]) -> dict[Any, Any]:
    """Their keys, by "lat" or "lon" where CF attributes say so, and otherwise by themselves."""
    marks = ((key, cf_mark(item)) for key, item in variables.items())
    return {mark if mark in ("lat", "lon") else key: key for key, mark in marks}


def _column(name: str, variable: Any) -> np.ndarray:
    is_number = variable.dtype.kind in "iuf"  # which may be packed, or have a fill value
    return as_tensor(name, variable).numpy() if is_number else variable.values


def _from_columns(columns: Mapping[Any, Any]) -> Any:
    import pandas as pd

    if (latitude := _position(columns)[0]) is not None:  # other entries may be of any shape
        shape = np.shape(columns[latitude])
        columns = {key: item for key, item in columns.items() if np.shape(item) in (shape, ())}
    if any(map(np.ndim, columns.values())):
        return pd.DataFrame(dict(columns))
    return pd.Series({key: np.asarray(item).item() for key, item in columns.items()})


def _position(columns: Iterable[Any]) -> list[Any]:
    """The columns of latitude and longitude, each ``None`` unless one name fits best."""

    def best(words: set[str]) -> Any:
        # "long" is also an ordinary word, as in "long_name".
        ranks = {c: (len(own), "long" in own) for c in columns if (own := _words(c)) & words}
        found = [column for column, rank in ranks.items() if rank == min(ranks.values())]
        return found[0] if len(found) == 1 else None

    latitude, longitude = best(_LATITUDE), best(_LONGITUDE)
    return [None, None] if latitude == longitude else [latitude, longitude]  # as in "lat;lon"


def _latitude_first(table: Any) -> Any:
    """Of two columns, one name is enough to tell which is which."""
    if table.shape[1] != 2:
        return table
    position = _position(table)
    if position == [None, None] and all(_words(column) & _PROJECTED for column in table):
        warn(
            f"The coordinates {list(table)} are taken for latitude and longitude, in this order. "
            f"If they are degrees, name them lat and lon. {USE_EUCLIDEAN}"
        )
    swapped = position[0] == table.columns[1] or position[1] == table.columns[0]
    return table.iloc[:, ::-1] if swapped else table


def _is_text(column: Any, digits_too: bool) -> bool:
    """Without ``digits_too``, text that holds any number is taken for numbers, flawed or not."""
    import pandas as pd

    if column.dtype.kind in "biuf":
        return False
    if column.dtype.name == "category":
        return True
    items = column.to_numpy(object)  # pandas infers nothing of Arrow's types
    if pd.api.types.infer_dtype(items) not in ("string", "bytes"):
        return False
    return digits_too or bool(pd.isna(pd.to_numeric(items, errors="coerce")).all())


def _words(label: Any) -> set[str]:
    return set(re.findall("[a-z]+", str(label).lower()))


def _copy(name: str, values: ArrayLike) -> Tensor:
    return widened(as_tensor(name, values).detach(), HOST).clone()
