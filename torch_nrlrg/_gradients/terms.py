"""Makes the terms of a batch's cost, with gradients to the features, targets and penalties."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from torch_nrlrg._costs.base import Cost, Scalar, Terms
from torch_nrlrg._input.batch import Batch
from torch_nrlrg._samples.basis import design_rows, weights_and_offsets
from torch_nrlrg._samples.node_rows import node_products
from torch_nrlrg._torch.devices import widened
from torch_nrlrg._torch.distributed import Group
from torch_nrlrg.graph._adjacency.structure import Graph

Overrides = Mapping[str, Scalar | None]  # penalties for one call, by their names in Settings


def terms_of(
    cost: Cost, batch: Batch, overrides: Overrides, group: Group, for_minimum: bool = False
) -> Terms:
    """The cost's settings must already hold the values of the ``overrides``.

    ``for_minimum`` says that only the least cost is wanted, and not its minimiser.
    """
    settings = cost.settings
    batch, problem, mean, gram, cross = cost.differentiable(batch, group, for_minimum)

    def scalar(name: str) -> Scalar:
        value = overrides.get(name)
        if isinstance(value, Tensor):
            return widened(value, gram.device).reshape(())
        return getattr(settings, name)

    terms = Terms(
        batch,
        group,
        problem,
        problem.right_side(),
        mean if settings.bias else None,
        gram,
        cross,
        scalar("alpha"),
        scalar("beta"),
        scalar("beta" if settings.bias_beta is None else "bias_beta"),
        scalar("pooling"),
        lambda rows: _OperatorProduct.apply(rows, problem.graph.operator),
    )
    return cost.corrected(terms)


def squared_errors(terms: Terms, coefficients: Tensor | None) -> Tensor:
    """The sum over this rank's readings, each times its node's weight. ``None`` predicts 0."""
    batch, weights = terms.batch, terms.problem.node_weight
    errors = batch.targets
    if coefficients is not None:
        errors = predictions(batch.features, coefficients, terms.mean) - errors
    if batch.may_have_gaps:
        errors = errors.masked_fill(batch.targets.isnan(), 0.0)
    flat = (errors if weights is None else errors * weights.sqrt()).flatten()
    return flat @ flat


def explained_squares(terms: Terms, coefficients: Tensor) -> Tensor:
    """2⟨B, θ⟩ − θᵀGθ, by which the errors of all ranks' complete series fall short of ‖T‖²."""
    assert terms.cross is not None
    weights = terms.problem.node_weight
    weighted = coefficients if weights is None else coefficients * weights[..., None]
    fitted = terms.inner(weighted, coefficients, terms.gram, terms.problem.sums.weight)
    return 2 * (terms.cross.flatten() @ weighted.flatten()) - fitted


def predictions(features: Tensor, coefficients: Tensor, mean: Tensor | None) -> Tensor:
    """[N, M, C], from shared features [N, K] or from features [N, M, K] per node."""
    if features.dim() == 3:
        return node_products(features, *weights_and_offsets(coefficients, mean))
    flat = design_rows(features, mean) @ coefficients.flatten(0, 1).T
    return flat.unflatten(-1, coefficients.shape[:2])


class _OperatorProduct(torch.autograd.Function):
    """A graph's symmetric operator times rows [M, C, R], differentiable to any order."""

    @staticmethod
    def forward(ctx: Any, rows: Tensor, graph: Graph) -> Tensor:
        ctx.graph, degree = graph, torch.from_numpy(graph.degree).to(rows)[:, None, None]
        return graph.adjacency(rows.device).times(rows.contiguous()).neg_().addcmul_(degree, rows)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        return _OperatorProduct.apply(gradient, ctx.graph), None
