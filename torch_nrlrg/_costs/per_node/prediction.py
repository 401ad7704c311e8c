"""Each node's features times its own weights."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from torch_nrlrg._costs.per_node.node_rows import by_node
from torch_nrlrg._differentiable.implicit_gradient import Solution
from torch_nrlrg._input.arrays import ArrayLike, all_finite, as_tensor, output_dtype
from torch_nrlrg._input.batch import Layout


def node_products(rows: Tensor, weights: Tensor, offset: Tensor | None) -> Tensor:
    """[N, M, K] to [N, M, C], by weights [M, C, K] and offsets [M, C]."""
    products = torch.bmm(rows.transpose(0, 1), weights.mT).transpose(0, 1).contiguous()
    return products if offset is None else products + offset


def predict_fitted(
    features: Tensor, buffers: Mapping[str, Any], single: bool, channels: int | None
) -> Tensor:
    width, nodes = buffers["W"].shape[:2]
    if features.layout != torch.strided or features.is_complex():
        features = as_tensor("features", features)
    rows = by_node(features, nodes, width)
    if not single or rows.dtype == torch.float64 or not rows.is_floating_point():
        rows, weights, offset = rows.double(), buffers["W"].flatten(1).T, buffers["_offset"]
    else:
        rows, weights, offset = rows.float(), buffers["_single_weight"], buffers["_single_offset"]
    operands = (
        rows,
        weights.reshape(nodes, -1, width),
        None if offset is None else offset.view(nodes, -1),
    )
    if torch._C._is_any_autocast_enabled():
        with torch.autocast(rows.device.type, enabled=False):
            return _shaped(node_products(*operands), features, channels)
    return _shaped(node_products(*operands), features, channels)


def _shaped(predictions: Tensor, features: Tensor, channels: int | None) -> Tensor:
    tail = () if channels is None else (channels,)
    return predictions.view(*features.shape[:-1], *tail).to(output_dtype(features))


class NodeSolution(Solution):
    """A ``Solution`` that predicts from a feature row for each node."""

    def __init__(self, weights: Tensor, offset: Tensor | None, layout: Layout) -> None:
        super().__init__(weights, None, layout)
        self._offset = offset

    def __call__(self, features: ArrayLike) -> Tensor:
        """[..., M, K] to [..., M] or [..., M, C], or PyG's [B·M, K] to [B·M] or [B·M, C]."""
        features, weights = as_tensor("features", features), self._coefficients
        rows = by_node(features, len(weights), self._width).to(weights)
        if all_finite(rows):
            predictions = node_products(rows, weights, self._offset)
        else:
            # Such rows belong to gaps, and must not make the gradient of the weights NaN.
            unread = ~rows.isfinite().all(-1, keepdim=True)
            predictions = node_products(rows.masked_fill(unread, 0.0), weights, self._offset)
            predictions = predictions.masked_fill(unread, torch.nan)
        return _shaped(predictions, features, self._layout.channels)
