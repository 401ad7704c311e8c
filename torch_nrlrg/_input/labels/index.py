"""The labels along one axis, as a pandas ``Index``. A row or node without a label holds a null.

pandas is imported only inside functions, so that programs without labels never load it.
"""

import re
from numbers import Real
from typing import Any, TypeAlias

import numpy as np

from torch_nrlrg._input.arrays import is_from

Index: TypeAlias = Any  # a pandas.Index that has passed through as_index

ZONE = r"(Z|[+-]\d\d:?\d\d)$"  # at the end of a time in ISO text
_ISO_TIME = re.compile(rf"\d{{4}}[-/]\d\d([-/]\d\d([ T][\d:.]+(?P<zone>{ZONE})?)?)?")
_KINDS = {"i": "numbers", "f": "numbers", "m": "durations"}
_SHOWN = 5  # labels in a message


def as_index(labels: Any) -> Index:
    """From an index, an array or a list, with one type for each kind of label.

    Whole numbers become integers and date objects a ``DatetimeIndex``. Bytes, categories and mixed
    objects become text. Only pandas' default labels stay a ``RangeIndex``.
    """
    import pandas as pd

    index = labels if isinstance(labels, pd.Index) else pd.Index(labels, tupleize_cols=False)
    if isinstance(index, pd.RangeIndex):
        return index if is_positional(index) else pd.Index(index.to_numpy())
    if type(index) not in (pd.Index, pd.CategoricalIndex):
        return index
    if index.dtype.kind in "iuf" and not index.hasnans:
        values = np.array(index)
        whole = values.dtype.kind != "f" or ((abs(values) < 2**63) & (values % 1 == 0)).all()
        return pd.Index(values.astype(np.int64 if whole else np.float64))
    items = with_nulls(index.to_numpy(object), index.isna())
    match pd.api.types.infer_dtype(items):
        case "string" | "empty":
            return _of_objects(items)
        case "integer" | "floating" | "mixed-integer-float":
            return _of_objects(items) if index.hasnans else as_index(np.array(items.tolist()))
        case "decimal":
            items[index.notna()] = [float(n) if n % 1 else int(n) for n in items[index.notna()]]
            return as_index(items)
        case "date" | "datetime" | "datetime64":
            zones = {getattr(item, "tzinfo", None) for item in items if item is not None}
            return pd.to_datetime(items, utc=len(zones) > 1)
        case "timedelta" | "timedelta64" | "period":
            return pd.Index(items.tolist())
    return index if is_from("cftime", "datetime", items[0]) else as_text(_of_objects(items))


def unknown(count: int) -> Index:
    """For rows or nodes that came without labels."""
    return _of_objects(np.full(count, None))


def with_nulls(items: np.ndarray, where: np.ndarray) -> np.ndarray:
    """A copy as objects, with ``None`` in these places."""
    items = items.astype(object)
    items[where] = None
    return items


def either(*candidates: Index | None) -> Index | None:
    """The first that is not ``None``. An ``Index`` has no truth value, so ``or`` cannot do this."""
    return next((labels for labels in candidates if labels is not None), None)


def taken(labels: Index | None, index: np.ndarray | None) -> Index | None:
    return labels if labels is None or index is None else labels.take(index)


def is_default(labels: Index | None) -> bool:
    """Whether these are the 0, 1, 2, ... that pandas gives to an axis which nobody labelled."""
    return is_from("pandas", "RangeIndex", labels)


def is_positional(labels: Index) -> bool:
    """Whether these are 0, 1, 2, ..., and so say no more than positions do."""
    if kind(labels) != "numbers":
        return False
    return bool(((labels == np.arange(len(labels))) | labels.isna()).all())


def kind(labels: Index) -> str:
    """What the labels are, in the words of a message. Labels of one kind compare directly."""
    if labels.dtype.kind == "M":
        return "times without a time zone" if labels.tz is None else "times with a time zone"
    if labels.dtype != object:
        return _KINDS.get(labels.dtype.kind, str(labels.dtype))
    first = next((item for item in labels.values if item is not None), None)
    if first is None or isinstance(first, str):
        return "unknown" if first is None else "text"
    return "numbers" if isinstance(first, Real) else type(first).__name__


def as_array(labels: Index) -> np.ndarray:
    """Numbers, durations or times as NumPy holds them, which is in UTC."""
    return labels.to_numpy(labels.dtype.base)


def as_text(labels: Index) -> Index:
    """Checkpoints hold periods, cftime dates and several levels in this form, so it must stay."""
    if labels.nlevels > 1:
        levels = [
            np.append(as_text(as_index(level)), "nan")[codes]
            for level, codes in zip(labels.levels, labels.codes, strict=True)
        ]
        return _of_objects([f"({', '.join(row)})" for row in zip(*levels, strict=True)])
    if labels.dtype.kind == "M":
        suffix = "" if labels.tz is None else " UTC"
        items = np.datetime_as_string(as_array(labels), "auto").astype(object) + suffix
    else:
        items = np.array([_text_of(item) for item in labels], object)
    return _of_objects(with_nulls(items, labels.isna()))


def as_dates(labels: Index) -> Index | None:
    """Dates, periods or ISO text as a ``DatetimeIndex``; ``None`` for other labels."""
    import pandas as pd

    if isinstance(labels, pd.DatetimeIndex):
        return labels
    if isinstance(labels, pd.PeriodIndex):
        return pd.DatetimeIndex(labels.to_timestamp().values)  # with no claim to a frequency
    if not len(labels) or not (form := _ISO_TIME.fullmatch(str(labels[0]))):
        return None
    try:
        return pd.to_datetime(as_text(labels), format="ISO8601", utc=bool(form["zone"]))
    except ValueError:
        return None


def shown(labels: Index) -> str:
    """The first few, for a message."""
    items = ["?" if item is None else item for item in as_text(labels[:_SHOWN])]
    return f"[{', '.join(items)}{', ...' if len(labels) > _SHOWN else ''}]"


def agree(first: Index, second: Index) -> bool:
    """Whether the two are the same, in order, wherever both have a label."""
    if first is second or len(first) != len(second):
        return first is second
    first, second = _comparable(first, second)
    return first.equals(second) or bool(((first == second) | first.isna() | second.isna()).all())


def find(labels: Index, among: Index) -> np.ndarray:
    """The first position of each label among the others, or -1."""
    labels, among = _comparable(labels, among)
    firsts = np.flatnonzero(~among.duplicated() & among.notna())
    return np.append(firsts, -1)[among.take(firsts).get_indexer(labels)]


def any_among(few: Index, many: Index) -> bool:
    """Cheaper than ``find``, which would hash them all."""
    few, many = _comparable(few, many)
    return bool(many.isin(few.dropna()).any())


def repeats(labels: Index) -> np.ndarray:
    """Which labels occur more than once."""
    return labels.duplicated(keep=False) & labels.notna()


def joined(*parts: Index) -> Index:
    """The parts, one after the other."""
    if len(parts) == 1:
        return parts[0]
    half = len(parts) // 2
    first, second = _comparable(joined(*parts[:half]), joined(*parts[half:]))
    if first.dtype.kind == "M" and first.tz is not None:
        return first.append(second.tz_convert(first.tz))
    if object not in (first.dtype, second.dtype):
        return first.append(second)
    return _of_objects(np.concatenate([first.to_numpy(object), second.to_numpy(object)]))


def _comparable(first: Index, second: Index) -> tuple[Index, Index]:
    """The two as labels of one kind. As text, the header "17" of a CSV file is station 17."""
    import pandas as pd

    pair, kinds = (first, second), {kind(first), kind(second)}
    if len(kinds) == 1 or ("unknown" in kinds and kinds & {"text", "numbers"}):
        return pair
    if kinds == {"durations", "numbers"}:  # older checkpoints hold durations as nanoseconds
        return pd.to_timedelta(first), pd.to_timedelta(second)
    if times := [labels for labels in pair if labels.dtype.kind in "Mm"]:
        if "unknown" in kinds:
            return first.astype(times[0].dtype), second.astype(times[0].dtype)
        dates = as_dates(first), as_dates(second)
        if dates[0] is not None and dates[1] is not None and kind(dates[0]) == kind(dates[1]):
            return dates
    return as_text(first), as_text(second)


def _of_objects(items: Any) -> Index:
    import pandas as pd

    return pd.Index(items, dtype=object, copy=False, tupleize_cols=False)


def _text_of(item: Any) -> str:
    if isinstance(item, tuple):
        return f"({', '.join(str(as_text(as_index([part]))[0]) for part in item)})"
    return item.decode(errors="backslashreplace") if isinstance(item, bytes) else str(item)
