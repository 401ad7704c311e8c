"""Whether two axes' labels differ by one shift, be it a forecast's or a time zone's."""

import re

import numpy as np

from torch_nrlrg._input.labels.axis import Labels

_CLOCK_CHANGE = np.timedelta64(1, "h")  # between summer and winter time
_FARTHEST_ZONE = np.timedelta64(14, "h")  # from UTC
_ROUNDING = 1e-6  # of a shift between fractional labels, relative to it
_ISO_TIME = re.compile(r"\d{4}-\d\d(-\d\d([ T][\d:.]+)?)?")


def as_times(labels: Labels) -> np.ndarray | None:
    """Dates that were read from a file are often still text."""
    if labels.are_times:
        return labels.values
    if labels.kind != "text" or not all(map(_ISO_TIME.fullmatch, labels.values)):
        return None
    try:
        return labels.values.astype("datetime64[us]")
    except ValueError:
        return None


def differ_in_zone(first: Labels, second: Labels) -> bool:
    return first.are_times and second.are_times and first.zoned != second.zoned


def order_across_zones(given: Labels, expected: Labels) -> np.ndarray | None:
    """Pairs times with a zone and times without, if they can only be the same ones."""
    if not (len(given) and given.known.all() and expected.known.all()):
        return None
    mine, theirs = np.argsort(given.values), np.argsort(expected.values)
    offsets = given.values[mine] - expected.values[theirs]
    farthest = abs(offsets).max()
    # An offset as long as a step could as well be a shift by some rows.
    unmistakable = (farthest < np.diff(expected.values[theirs])).all()
    if unmistakable and farthest <= _FARTHEST_ZONE and np.ptp(offsets) <= _CLOCK_CHANGE:
        return mine[np.argsort(theirs)]
    return None


def is_shift(first: Labels, second: Labels) -> bool:
    """Whether each row of ``second`` lies equally far from its row of ``first``, by any measure."""
    positions = second.find_in(first)[0]
    shared = np.flatnonzero(positions >= 0)
    if len(shared) > 1 and _is_one_step(positions[shared] - shared):
        return True
    a, b = as_times(first), as_times(second)
    if a is not None and b is not None:
        return _by_rank(a, b) or _by_calendar(a, b, first.zoned or second.zoned)
    if first.kind == second.kind == "numbers":
        steps = second.values - first.values
        return np.ptp(steps) < _ROUNDING * abs(steps[0]) or _by_rank(first.values, second.values)
    return _by_rank(first.text(), second.text())


def _is_one_step(steps: np.ndarray) -> bool:
    return bool(steps[0]) and bool((steps == steps[0]).all())


def _by_rank(first: np.ndarray, second: np.ndarray) -> bool:
    """Among the labels of both, which serves calendars that we do not know, with their holidays."""
    ranks = np.unique(np.concatenate([first, second]), return_inverse=True)[1]
    return _is_one_step(ranks[len(first) :] - ranks[: len(first)])


def _by_calendar(first: np.ndarray, second: np.ndarray, zoned: bool) -> bool:
    steps = second - first
    if np.isnat(steps).any() or not steps.all():
        return False
    if _is_one_step(steps):
        return True
    if zoned:  # whole days of local time, of which some have 23 or 25 hours
        if np.ptp(steps) <= 2 * _CLOCK_CHANGE < np.diff(np.sort(first)).min():
            return True
        # East of Greenwich, a local midnight falls on the day before in UTC.
        if _by_dates(first + _FARTHEST_ZONE, second + _FARTHEST_ZONE):
            return True
    return _by_dates(first, second)


def _by_dates(first: np.ndarray, second: np.ndarray) -> bool:
    days = first.astype("datetime64[D]"), second.astype("datetime64[D]")
    months = second.astype("datetime64[M]") - first.astype("datetime64[M]")
    by_weekdays = np.is_busday(days).all() and _is_one_step(np.busday_count(*days))
    return (by_weekdays or _is_one_step(months)) and in_same_order(first, second)


def in_same_order(first: np.ndarray, second: np.ndarray) -> bool:
    return np.array_equal(np.argsort(first, kind="stable"), np.argsort(second, kind="stable"))
