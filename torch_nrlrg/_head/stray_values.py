"""Warns of readings and covariates that are valid numbers, but lie far outside all others."""

import numpy as np
import torch
from torch import Tensor

from torch_nrlrg._input.labels.index import Index, as_text, is_positional
from torch_nrlrg.errors import warn
from torch_nrlrg.graph._stations.positions import Positions

# Codes for a missing reading, which may be many. 99 and 999 are left out as likely readings.
_MISSING_CODES = (
    *(-99, -99.9, -99.99, -999, -999.9, -999.99, -9999, -9999.9, -99999, -999999, -32767, -32768),
    *(999.9, 9999, 9999.9, 99999, 999999, 32767, 65535, 1e20, -1e20, 9.96921e36, -9.96921e36),
)
_CODE_ROUNDING = 2e-7  # a code may have passed through float32
_FAR_RANGES = 3.0  # a value this many ranges beyond all others is no longer one of their kind
_TAIL = 0.01  # of the readings, at each end: the most that may be stray without being codes
_FAR_TAILS = 20.0  # a storm or a plume has a long tail leading up to it
_LEAST_READINGS = 20
_LEAST_STATIONS = 5  # fewer say little of a covariate's range


def warn_of_stray_readings(
    targets: Tensor,
    rows: Index | None,
    nodes: Index | None,
    weights: Tensor | None = None,
    first_row: int = 0,
) -> None:
    """Warn once, of the first of the targets [N, M] or [N, M, C] far from its channel's others."""
    channels = torch.atleast_3d(targets.detach()).double()
    if weights is not None and not weights.all():
        channels = channels.masked_fill((weights == 0)[:, None, None], torch.nan)
    for channel, readings in enumerate(np.moveaxis(channels.cpu().numpy(), -1, 0)):
        low, high = _usual_range(readings[~np.isnan(readings)])
        if len(far := np.argwhere((readings < low) | (readings > high))):
            row, node = far[0]
            where = f"row {_named(first_row + row, rows)}, node {_named(node, nodes)}"
            where += f", channel {channel}" if targets.dim() == 3 else ""
            warn(
                f"The target at {where} is {readings[row, node]:g}, far outside the others, which "
                f"lie between {low:g} and {high:g} ({len(far)} in all). If it is a fault or a code "
                "for a missing reading, it spoils the fit: replace it with NaN."
            )
            return


def usual_ranges(channels: Tensor) -> Tensor:
    """[C, 2]: the least and the greatest of the values [C, N, M] that are not stray."""
    ranges = [_usual_range(each[~np.isnan(each)]) for each in channels.numpy()]
    return channels.new_tensor(ranges)


def far_from(ranges: Tensor, channels: Tensor) -> Tensor:
    """Which of the values [C, N, M] lie far outside their channel's usual range."""
    far = map(_is_far, channels.numpy(), ranges.numpy())
    return torch.from_numpy(np.stack(list(far)))


def codes_among(readings: Tensor, far: Tensor) -> Tensor:
    """Which of the ``far`` readings are codes for a missing one."""
    return far.masked_scatter(far, torch.from_numpy(_is_code(readings[far].numpy())))


def warn_of_wild_readings(
    readings: Tensor, wild: Tensor, rows: Index | None, nodes: Index | None
) -> None:
    """Warn once, of the most extreme of the readings [C, N, M] that are ``wild``."""
    if wild.any():
        channel, row, node = wild.nonzero()[readings[wild].abs().argmax()].tolist()
        where = f"row {_named(row, rows)}, node {_named(node, nodes)}"
        where += f", channel {channel}" if len(readings) > 1 else ""
        warn(
            f"The reading at {where} is {readings[channel, row, node]:g}, far outside the fitted "
            f"readings or the rest of its row ({int(wild.sum())} in all). Codes for a missing "
            "reading, such as -9999, inform no fill, but other faults do: replace them with NaN."
        )


def warn_of_far_covariates(new: Positions, known: Positions) -> None:
    if not known.covariates.size or len(known) < _LEAST_STATIONS:
        return
    for column, (values, old) in enumerate(zip(new.covariates.T, known.covariates.T, strict=True)):
        if len(far := np.flatnonzero(_is_far(values, old))):
            warn(
                f"Covariate {_named(column, known.covariate_names)} of newcomer "
                f"{_named(far[0], new.names)} is {values[far[0]]:g}, far outside the other "
                f"stations' {old.min():g} to {old.max():g}, so its predictions and error bars "
                "are unreliable. If that is a code for a missing value, or in other units, "
                "remove the node and add it with the true value or an estimate."
            )


def _usual_range(readings: np.ndarray) -> tuple[float, float]:
    """The least and the greatest that are not stray."""
    if len(readings) < _LEAST_READINGS:
        return -np.inf, np.inf
    if _is_code(np.array([readings.min(), readings.max()])).any():
        coded = _is_code(readings)
        readings = (
            readings if coded.all() else readings[~(coded & _is_far(readings, readings[~coded]))]
        )
    count = max(2, int(_TAIL * len(readings)))
    if len(readings) > (ends := 4 * count + 2):  # only the ends are looked at
        parted = np.partition(readings, [ends // 2, -ends // 2])
        readings = np.concatenate([parted[: ends // 2], parted[-ends // 2 :]])
    ordered = np.sort(readings)
    return -_highest(-ordered[::-1], count), _highest(ordered, count)


def _highest(ordered: np.ndarray, count: int) -> float:
    """The last value before a wide gap among the last ``count``, or else the very last."""
    before = np.arange(len(ordered) - count - 1, len(ordered) - 1).clip(0)
    values, ranges = ordered[before], ordered[before] - ordered[min(count, before[0])]
    tails = values - ordered[(before - count).clip(0)]
    is_wide = ordered[before + 1] - values > np.maximum(_FAR_RANGES * ranges, _FAR_TAILS * tails)
    return float(np.append(values[is_wide & (ranges > 0)], ordered[-1])[0])


def _is_code(values: np.ndarray) -> np.ndarray:
    found = np.zeros(values.shape, bool)
    for code in _MISSING_CODES:
        found |= abs(values - code) <= _CODE_ROUNDING * abs(code)
    return found


def _is_far(values: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Constant ``others`` give no scale, so nothing is far from them."""
    low, high = others.min(), others.max()
    margin = _FAR_RANGES * (high - low) if high > low else np.inf
    return (values < low - margin) | (values > high + margin)


def _named(index: int, labels: Index | None) -> str:
    if labels is None or is_positional(labels) or index >= len(labels) or labels.isna()[index]:
        return str(index)
    return f"{index} ({as_text(labels[[index]])[0]})"
