"""The fitted map from features to predictions, with a float32 copy for speed."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from torch_nrlrg._error_bars.variance import ErrorBars
from torch_nrlrg._input.arrays import as_tensor, check_width, output_dtype
from torch_nrlrg._input.batch import Layout
from torch_nrlrg._input.labels.names import Shape
from torch_nrlrg._samples.basis import weights_and_offsets
from torch_nrlrg._samples.node_rows import by_node, node_products
from torch_nrlrg._torch.devices import widened
from torch_nrlrg._torch.modes import matmul_precision, without_tf32
from torch_nrlrg._torch.tensors import append, with_room


@dataclass(frozen=True)
class Readout:
    """What prediction needs besides the coefficients. All is node-major, with room to grow."""

    single_weight: Tensor  # [M, C, K], float32
    offset: Tensor | None  # [M, C], ȳ − Wᵀφ̄
    single_offset: Tensor | None

    @classmethod
    def of(cls, coefficients: Tensor, mean: Tensor | None) -> "Readout":
        weights, offset = weights_and_offsets(coefficients, mean)
        if offset is None:
            return cls(with_room(weights, torch.float32), None, None)
        single_offset = with_room(offset, torch.float32)
        return cls(with_room(weights, torch.float32), with_room(offset), single_offset)

    def tensors(self) -> list[Tensor]:
        return [t for t in (self.single_weight, self.offset, self.single_offset) if t is not None]

    def extended(self, other: "Readout") -> "Readout":
        weight, *offsets = map(append, self.tensors(), other.tensors())
        return Readout(weight, *(offsets or (None, None)))

    def buffers(self, coefficients: Tensor, layout: Layout) -> dict[str, Tensor | None]:
        """What :func:`predict` reads, as views."""
        width = self.single_weight.shape[-1]
        return {
            "W": layout.shaped(coefficients[..., :width].permute(2, 0, 1)),
            "_offset": None if self.offset is None else self.offset.flatten(),
            "_single_weight": self.single_weight.flatten(0, 1),
            "_single_offset": None if self.single_offset is None else self.single_offset.flatten(),
        }


def predict(
    features: Tensor, buffers: Mapping[str, Any], single: bool, channels: int | None, shape: Shape
) -> Tensor:
    """The head's forward, which ``torch.compile`` traces. ``single`` permits float32."""
    dtype, weight, offset = features.dtype, buffers["_single_weight"], buffers["_single_offset"]
    product: Callable[..., Tensor] = _of_each_node if shape.per_node else _of_shared
    if (precision := matmul_precision()) != "highest":
        if precision is None or torch.compiler.is_compiling():
            single = single and buffers["W"].is_cpu  # TF32 must stay on, so a GPU uses float64
        else:
            product = partial(without_tf32, precision, product)
    if not single or dtype == torch.float64 or not dtype.is_floating_point:
        weight, offset = buffers["W"].flatten(1).T, buffers["_offset"]
        rows = widened(as_tensor("features", features), weight.device)
    elif dtype == torch.float32 and features.device == weight.device:
        rows = features
    else:
        rows = features.float().to(weight.device)
    kind = "cpu" if rows.is_cpu else rows.device.type
    if kind != "meta" and torch.is_autocast_enabled(kind):
        with torch.autocast(kind, enabled=False):
            result = product(rows, weight, offset, channels)
    else:
        result = product(rows, weight, offset, channels)
    return result if rows is features else result.to(output_dtype(features)).to(features.device)


def predict_std(
    features: Tensor, bars: ErrorBars, channels: int | None, shape: Shape, device: torch.device
) -> Tensor:
    """The standard deviations that go with :func:`predict`. ``device`` is that of the bars."""
    assert shape.width is not None
    if shape.per_node:
        rows, leading = by_node(features, shape.num_nodes, shape.width), features.shape[:-1]
    else:
        check_width(features, shape.width)
        rows = features.reshape(-1, 1, shape.width)
        leading = torch.Size([*features.shape[:-1], shape.num_nodes])
    result = bars.std(widened(rows, device)).reshape((*leading, channels) if channels else leading)
    return result.to(output_dtype(features)).to(features.device)


def as_linear(buffers: Mapping[str, Any], dtype: torch.dtype, device: torch.device) -> nn.Linear:
    """A copy of the map on shared features."""
    weight, offset = buffers["W"].flatten(1).T, buffers["_offset"]
    linear = nn.utils.skip_init(
        nn.Linear, *weight.T.shape, offset is not None, device=device, dtype=dtype
    )
    linear.weight.copy_(weight.to(dtype))
    if offset is not None:
        linear.bias.copy_(offset.to(dtype))
    return linear


def _of_shared(rows: Tensor, weight: Tensor, offset: Tensor | None, channels: int | None) -> Tensor:
    check_width(rows, weight.shape[1])
    flat = nn.functional.linear(rows, weight, offset)
    return flat if channels is None else flat.unflatten(-1, (-1, channels))


def _of_each_node(
    rows: Tensor, weight: Tensor, offset: Tensor | None, channels: int | None
) -> Tensor:
    weight = weight.unflatten(0, (-1, channels or 1))
    dense = rows if rows.layout == torch.strided else rows.to_dense()
    offset = None if offset is None else offset.view(weight.shape[:2])
    result = node_products(by_node(dense, len(weight), weight.shape[2]), weight, offset)
    return result.view(*rows.shape[:-1], *(() if channels is None else (channels,)))
