"""Reads the arguments of the interpolator, and decides which readings inform its fills."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_nrlrg._head import stray_values
from torch_nrlrg._head.sample_aligner import shape_of
from torch_nrlrg._input.arrays import ArrayLike, as_tensor, output_dtype
from torch_nrlrg._input.labels.index import Index
from torch_nrlrg._input.labels.labelled_batch import LabelledBatch
from torch_nrlrg._input.labels.times import time_axis_fault
from torch_nrlrg._torch.devices import HOST, sent, widened
from torch_nrlrg.errors import warn
from torch_nrlrg.head import NRLRGHead

Bound = ArrayLike | float | None

_SWITCHED_OFF = 1e-6  # of the median node weight


class Given(NamedTuple):
    """The checked arguments of a call."""

    features: Tensor
    readings: Tensor  # [N, M] or [N, M, C], as they came
    values: Tensor  # the same as [C, N, M], in float64 on the host
    means: Tensor  # the head's, likewise
    switched_off: Tensor  # [C, 1, M]
    labels: tuple[Index | None, Index | None]  # of the rows and the nodes

    def departures(self, ignored: Tensor | bool = False) -> Tensor:
        """[C, N, M]: each residual less the median of its row, where there are three or more."""
        residuals = (self.values - self.means).masked_fill_(self.switched_off | ignored, torch.nan)
        few = residuals.isfinite().sum(2, keepdim=True) < 3
        return residuals - residuals.nanmedian(2, keepdim=True).values.masked_fill_(few, torch.nan)

    def trusted(self, ranges: Tensor, warns: bool) -> Tensor:
        """The residuals [C, N, M], with gaps for codes and for stations that are switched off."""
        far = stray_values.far_from(ranges[0], self.values)
        if warns:
            wild = far | stray_values.far_from(ranges[1], self.departures(far))
            stray_values.warn_of_wild_readings(self.values, wild, *self.labels)
        ignored = self.switched_off | stray_values.codes_among(self.values, far)
        return (self.values - self.means).masked_fill_(ignored, torch.nan)

    def shaped(self, values: Tensor) -> Tensor:
        """[C, N, M] or [C, N, P] in the layout, dtype and device of the readings."""
        values = values[0] if self.readings.dim() == 2 else values.permute(1, 2, 0)
        return values.to(output_dtype(self.readings)).contiguous().to(self.readings.device)


def read_bounds(bounds: tuple[Bound, Bound] | None) -> Tensor:
    """[2, 1] or [2, C], infinite where there is no bound."""

    def numbers(side: Any, absent: float) -> list[float]:
        entries = np.atleast_1d(side.tolist() if isinstance(side, Tensor) else side)
        return [absent if each is None else float(each) for each in entries]

    try:
        low, high = (None, None) if bounds is None else bounds
        result = np.stack(np.broadcast_arrays(numbers(low, -np.inf), numbers(high, np.inf)))
    except (TypeError, ValueError):
        raise ValueError(
            "bounds must be (least, greatest), each None, a number or one for each channel, "
            f"got {bounds!r}"
        ) from None
    if not (result[0] <= result[1]).all():
        raise ValueError(
            f"bounds must be (least, greatest) in that order, without NaN, got {bounds!r}"
        )
    return torch.from_numpy(result)


def read(head: NRLRGHead, features: ArrayLike, readings: ArrayLike) -> Given:
    names, expected_shape = head._metadata.names, shape_of(head._cost)
    batch = LabelledBatch.read((features, readings, None), names, expected_shape).aligned(names)
    if batch.targets.axes and (fault := time_axis_fault(batch.targets.axes[0], even=True)):
        raise ValueError(f"the rows {fault}")
    features = widened(as_tensor("features", batch.features.values), head.W.device)
    readings = as_tensor("readings", batch.targets.values)
    means, channels = head(features), head.W.shape[2:]
    shape = [means.numel() // (head.num_nodes * channels.numel()), head.num_nodes, *channels]
    if features.dim() not in (2, 2 + head.per_node) or not len(features):
        raise ValueError(
            f"features must have one or more rows, got shape {list(features.shape)}; pass one row "
            "as features[None]"
        )
    if list(readings.shape) not in (shape, list(means.shape)):  # the second may be PyG's [N·M]
        raise ValueError(f"readings must have shape {shape}, got {list(readings.shape)}")
    if not readings.is_floating_point():
        readings = sent(widened(readings), readings.device)
    readings = readings.reshape(shape)
    for name, bad, expected in (
        ("features", ~features.isfinite(), "finite (only readings may have gaps)"),
        ("readings", readings.isinf(), "finite, or NaN for a gap"),
    ):
        if bad.any():
            raise ValueError(f"{name} must be {expected}, but not at {bad.nonzero()[0].tolist()}")
    weights = by_channel(head.node_weight[None])
    switched_off = weights <= _SWITCHED_OFF * weights.median(2, keepdim=True).values
    values, means = by_channel(readings), by_channel(means.reshape(shape))
    rows = batch.targets.labels(0) if batch.targets.axes else None
    return Given(features, readings, values, means, switched_off, (rows, names.nodes))


def by_channel(values: Tensor) -> Tensor:
    """[N, M] or [N, M, C] to [C, N, M], in float64 on the CPU."""
    return torch.atleast_3d(widened(values, HOST)).permute(2, 0, 1)


def check_bounds(bounds: Tensor, readings: Tensor) -> None:
    """Refuse bounds [2, C or 1] for other channels than those of the readings [C, N, M]."""
    if bounds.shape[1] not in (1, len(readings)):
        raise ValueError(
            f"bounds must be single numbers, or have one for each of the {len(readings)} "
            f"channels, got {bounds.shape[1]}"
        )

    def within(limits: Tensor) -> int:
        return int((readings == readings.clamp(*limits[..., None, None])).sum())

    if bounds.shape == (2, 2) and within(bounds.T) > 2 * within(bounds):
        warn(
            "Most readings lie outside the bounds, which look like a pair for each channel. Give "
            "them as (least, greatest), each with an entry for each channel."
        )
