"""What ``NRLRGHead.solve`` returns."""

import torch
from torch import Tensor

from torch_nrlrg._costs.base import Cost, Terms
from torch_nrlrg._gradients.implicit import minimiser
from torch_nrlrg._gradients.terms import predictions
from torch_nrlrg._input.arrays import (
    ArrayLike,
    all_finite,
    as_tensor,
    check_width,
    device_of_results,
    output_dtype,
)
from torch_nrlrg._input.batch import Layout
from torch_nrlrg._samples.basis import weights_and_offsets
from torch_nrlrg._samples.node_rows import by_node, node_products
from torch_nrlrg._torch.devices import widened


class Solution:
    """The minimiser for one batch, with its autograd history. Call it to predict."""

    def __init__(self, coefficients: Tensor, mean: Tensor | None, layout: Layout) -> None:
        self._coefficients, self._mean, self._layout = coefficients, mean, layout
        self._width = coefficients.shape[-1] - (mean is not None)

    @property
    def W(self) -> Tensor:
        """[K, M] or [K, M, C], in the dtype of the features."""
        weights = self._coefficients[..., : self._width].permute(2, 0, 1)
        return self._layout.shaped(weights).to(self._layout.dtype)

    def __call__(self, features: ArrayLike) -> Tensor:
        """[..., K] to [..., M] or [..., M, C]."""
        features = as_tensor("features", features)
        check_width(features, self._width)
        rows = widened(features, self._coefficients.device).reshape(-1, self._width)
        result = predictions(rows, self._coefficients, self._mean)
        result = result.view(*features.shape[:-1], *result.shape[1:])
        return self._for(features, result)

    def _for(self, features: Tensor, result: Tensor) -> Tensor:
        shaped = self._layout.shaped(result).to(output_dtype(features))
        return shaped.to(device_of_results(features, result.device))


class NodeSolution(Solution):
    """A ``Solution`` that predicts from a feature row for each node."""

    def __init__(self, weights: Tensor, offset: Tensor | None, layout: Layout) -> None:
        super().__init__(weights, None, layout)
        self._offset = offset

    def __call__(self, features: ArrayLike) -> Tensor:
        """[..., M, K] to [..., M] or [..., M, C], or PyG's [B·M, K] to [B·M] or [B·M, C]."""
        features, weights = as_tensor("features", features), self._coefficients
        rows = widened(by_node(features, len(weights), self._width), weights.device)
        if all_finite(rows):
            result = node_products(rows, weights, self._offset)
        else:
            # Such rows belong to gaps, and must not make the gradient of the weights NaN.
            unread = ~rows.isfinite().all(-1, keepdim=True)
            result = node_products(rows.masked_fill(unread, 0.0), weights, self._offset)
            result = result.masked_fill(unread, torch.nan)
        result = result.view(*features.shape[:-1], weights.shape[1])
        return self._for(features, result)


def solution_of(cost: Cost, terms: Terms, edges: Tensor | None = None) -> Solution:
    """A batch's minimiser. The arguments are those of :func:`minimiser`."""
    terms.problem.warn_of_uninformed()
    coefficients, layout = minimiser(cost, terms, edges), terms.batch.layout
    if terms.batch.features.dim() == 3:
        return NodeSolution(*weights_and_offsets(coefficients, terms.mean), layout)
    return Solution(coefficients, terms.mean, layout)
