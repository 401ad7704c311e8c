"""The labels along one axis, in a form that belongs to no library."""

import datetime
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import reduce
from io import BytesIO
from numbers import Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_nrlrg._input.libraries import is_from
from torch_nrlrg._torch.growing_array import GrowingArray

_SHOWN = 5  # labels in a message


@dataclass(frozen=True, eq=False)
class Labels:
    """Numbers, times or text. A slot is not ``known`` if its row or node came without a label."""

    _values: GrowingArray
    _known: GrowingArray
    zoned: bool = False  # the values are times that had a zone, and are now in UTC
    automatic: bool = False  # 0, 1, 2, ..., which pandas gives to an axis that nobody labelled

    @classmethod
    def of(
        cls, values: np.ndarray, known: np.ndarray | None = None, zoned: bool = False
    ) -> "Labels":
        known = np.ones(len(values), bool) if known is None else known
        return cls(GrowingArray(values), GrowingArray(known), zoned)

    @classmethod
    def unknown(cls, count: int) -> "Labels":
        return cls.of(np.zeros(count, np.int64), np.zeros(count, bool))

    @classmethod
    def read(cls, index: Any) -> "Labels":
        """From a pandas index, a polars series or a list, or a tuple of them for levels."""
        if isinstance(index, Labels):
            return index
        if isinstance(index, tuple):
            levels = (cls.read(level).text() for level in index)
            joined = reduce(lambda a, b: np.char.add(np.char.add(a, ", "), b), levels)
            return cls.of(np.char.add(np.char.add("(", joined), ")"))
        dtype = getattr(index, "dtype", None)
        if getattr(dtype, "tz", None) is not None:
            return cls.of(_canonical(index.tz_convert(None).to_numpy()), zoned=True)
        if isinstance(index, list):
            values = np.fromiter(index, object, len(index))
        else:
            values = np.array(index.to_numpy())
        zoned = getattr(dtype, "time_zone", None) is not None  # polars has converted to UTC
        if values.dtype == object:
            values, zoned = _from_objects(values.tolist())
        labels = cls.of(_canonical(values), zoned=zoned)
        return replace(labels, automatic=is_from("pandas", "RangeIndex", index) and labels.counts)

    @property
    def values(self) -> np.ndarray:
        return self._values.values

    @property
    def known(self) -> np.ndarray:
        return self._known.values

    @property
    def kind(self) -> str:
        if self.values.dtype.kind == "M":
            return "times with a time zone" if self.zoned else "times without a time zone"
        return "text" if self.values.dtype.kind == "U" else "numbers"

    @property
    def are_times(self) -> bool:
        return self.values.dtype.kind == "M"

    @property
    def counts(self) -> bool:
        """Whether these are 0, 1, 2, ..., and so say no more than positions do."""
        numbers = self.values.dtype.kind == "i"
        return numbers and bool(((self.values == np.arange(len(self))) | ~self.known).all())

    def __len__(self) -> int:
        return len(self.values)

    def __str__(self) -> str:
        shown = self.take(np.arange(min(len(self), _SHOWN)))
        text = ", ".join(np.where(shown.known, shown.text(), "?"))
        return f"[{text}{', ...' if len(self) > _SHOWN else ''}]"

    def tolist(self) -> list[Any]:
        pairs = zip(self.values.tolist(), self.known, strict=True)
        return [value if known else None for value, known in pairs]

    def text(self) -> np.ndarray:
        if self.are_times:
            return np.char.add(np.datetime_as_string(self.values, "auto"), " UTC" * self.zoned)
        return self.values.astype(str, copy=False)

    def take(self, index: np.ndarray) -> "Labels":
        return Labels.of(self.values[index], self.known[index], self.zoned)

    def followed_by(self, other: "Labels") -> "Labels":
        """At a cost in the length of ``other``, if it is of the same kind."""
        mine, theirs, zoned = self._values, other.values, self.zoned
        if not other.known.any():
            theirs = np.zeros(len(other), self.values.dtype)
        elif self.kind != other.kind and not self.known.any():
            mine, zoned = GrowingArray(np.zeros(len(self), theirs.dtype)), other.zoned
        elif self.kind != other.kind:
            mine = mine if self.kind == "text" else GrowingArray(self.text())
            theirs, zoned = other.text(), False
        return Labels(mine.appended(theirs), self._known.appended(other.known), zoned)

    def agrees_with(self, other: "Labels") -> bool:
        """Whether the two are the same, in order, wherever both are known."""
        if len(self) != len(other):
            return False
        a, b = self._comparable(other)
        return bool(((a == b) | ((a != a) & (b != b)) | ~self.known | ~other.known).all())

    def find_in(self, other: "Labels") -> tuple[np.ndarray, np.ndarray]:
        """For each label, its first position in ``other`` or -1, and how often it is there."""
        mine, theirs = self._comparable(other)
        order = np.flatnonzero(other.known)
        order = order[np.argsort(theirs[order], kind="stable")]
        dtype = np.result_type(mine, theirs)
        mine, theirs = mine.astype(dtype, copy=False), theirs[order].astype(dtype, copy=False)
        first = theirs.searchsorted(mine)
        counts = (theirs.searchsorted(mine, "right") - first) * self.known
        return np.where(counts > 0, np.append(order, -1)[first], -1), counts

    def has_any_of(self, few: "Labels") -> bool:
        """Without sorting these labels."""
        mine, theirs = self._comparable(few)
        return bool((np.isin(mine, theirs[few.known]) & self.known).any())

    def _comparable(self, other: "Labels") -> tuple[np.ndarray, np.ndarray]:
        # As text, the header "17" of a CSV file is the station 17 of another table.
        same = self.kind == other.kind
        return (self.values, other.values) if same else (self.text(), other.text())


def labels_entry(labels: Labels | None) -> Tensor | None:
    """For a checkpoint: the bytes of three .npy arrays, for the values, ``known`` and ``zoned``."""
    if labels is None:
        return None
    file = BytesIO()
    for array in labels.values, labels.known, np.array(labels.zoned):
        np.save(file, array, allow_pickle=False)
    return torch.frombuffer(bytearray(file.getvalue()), dtype=torch.uint8)


def load_labels(saved: Mapping[str, Tensor], key: str, count: int) -> Labels | None:
    if not saved[key].numel():
        return None
    try:
        file = BytesIO(saved[key].cpu().numpy().tobytes())
        values, known, zoned = (
            np.lib.format.read_array(file, allow_pickle=False) for _ in range(3)
        )
    except ValueError as error:
        raise ValueError(f"{key} does not hold labels ({error})") from None
    if not values.shape == known.shape == (count,):
        raise ValueError(f"{key} must hold {count} labels, got {values.size}")
    return Labels.of(values, known, bool(zoned))


def _canonical(values: np.ndarray) -> np.ndarray:
    kind = values.dtype.kind
    if kind == "M":  # microseconds reach every year, where nanoseconds end in 1678 and 2262
        coarse = values.astype("datetime64[us]")
        return coarse if ((coarse == values) | np.isnat(values)).all() else values
    if kind == "m":
        return values.astype("timedelta64[ns]").astype(np.int64)
    if kind in "iu" or (kind == "f" and ((abs(values) < 2**63) & (values == values.round())).all()):
        return values.astype(np.int64)
    return values.astype(np.float64 if kind == "f" else str, copy=False)


def _from_objects(items: list[Any]) -> tuple[np.ndarray, bool]:
    kinds = set(map(type, items))
    if kinds == {str}:
        return np.array(items), False
    if all(issubclass(kind, Real) for kind in kinds):
        return np.array(items), False
    if all(issubclass(kind, datetime.date | np.datetime64) for kind in kinds):
        zones = {getattr(item, "tzinfo", None) is not None for item in items}
        if len(zones) == 1:
            return np.array([_as_time(item) for item in items]), zones.pop()
    return np.array([_as_text(item) for item in items]), False


def _as_time(item: Any) -> np.datetime64:
    if hasattr(item, "to_datetime64"):  # pandas' times, which may have nanoseconds
        return item.to_datetime64()
    if getattr(item, "tzinfo", None) is not None:
        item = item.astimezone(datetime.UTC).replace(tzinfo=None)
    return np.datetime64(item, "us")


def _as_text(item: Any) -> str:
    if isinstance(item, tuple):
        return f"({', '.join(map(_as_text, item))})"
    return str(Labels.read([item]).text()[0] if isinstance(item, datetime.date) else item)
