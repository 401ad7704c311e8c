"""Makes the terms of a batch's cost, with gradients to the features, targets and penalties."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torch_nrlrg._costs.base import Cost, Scalar, Terms
from torch_nrlrg._input.batch import Batch
from torch_nrlrg._samples.basis import design_rows, weights_and_offsets
from torch_nrlrg._samples.moments import ratio
from torch_nrlrg._samples.node_rows import node_products
from torch_nrlrg._samples.node_sums import NodeRows, NodeSums
from torch_nrlrg._samples.shared import SharedSums
from torch_nrlrg._solve.problem import Problem
from torch_nrlrg._torch.devices import widened
from torch_nrlrg._torch.distributed import Group, total
from torch_nrlrg.graph._adjacency.structure import Graph

Overrides = Mapping[str, Scalar | None]  # penalties for one call, by their names in Settings
_MOST_ROWS = 4  # for each feature; a longer batch is solved faster from its moments


def terms_of(
    cost: Cost, batch: Batch, overrides: Overrides, group: Group, for_minimum: bool = False
) -> Terms:
    """The cost's settings must already hold the values of the ``overrides``.

    ``for_minimum`` says that only the least cost is wanted, and not its minimiser.
    """
    settings, cross = cost.settings, None
    if settings.per_node:
        by_node = batch.features.transpose(0, 1)  # the order that all products take them in
        by_node = by_node.to(torch.float64, memory_format=torch.contiguous_format)
        batch = replace(batch, features=by_node.transpose(0, 1))
        is_short = len(batch.features) <= _MOST_ROWS * cost.width
        with torch.no_grad():
            if for_minimum and is_short and batch.layout.is_single and group is None:
                problem = cost.problem(NodeRows(batch, settings.bias))
            else:
                problem = cost.problem(NodeSums.of(batch).over_ranks(group))
        mean, gram = _PooledMoments.apply(batch.features, batch, problem, group)
    else:
        sums = SharedSums.of_batch(batch, settings.bias, group)
        problem = cost.problem(_constant(sums, whole_basis=not cost.graph.is_laplacian))
        mean, gram = None if sums.mean is None else sums.mean[None], sums.gram[None]
        cross = sums.cross if problem.sums.are_uniform else None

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


def refuse_second_derivative() -> None:
    """Call in a backward pass whose own derivative would be silently incomplete."""
    if torch.is_grad_enabled():
        raise RuntimeError(
            "torch_nrlrg does not support second derivatives (create_graph=True) through cost, "
            "solve, loo_predict or lrg_solve. A fitted head's forward supports them."
        )


def _constant(sums: SharedSums, whole_basis: bool) -> SharedSums:
    """The sums without autograd history. ``whole_basis`` keeps directions that no sample has.

    Gradients leave the span of the samples, and the kriging cost's metric acts out there too.
    """
    mean = None if sums.mean is None else sums.mean.detach()
    sums = replace(sums, mean=mean, gram=sums.gram.detach(), cross=sums.cross.detach())
    return sums.finished(by_rows=not whole_basis)


class _OperatorProduct(torch.autograd.Function):
    """A graph's symmetric operator times rows [M, C, R], differentiable to any order."""

    @staticmethod
    def forward(ctx: Any, rows: Tensor, graph: Graph) -> Tensor:
        ctx.graph, degree = graph, torch.from_numpy(graph.degree).to(rows)[:, None, None]
        return graph.adjacency(rows.device).times(rows.contiguous()).neg_().addcmul_(degree, rows)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        return _OperatorProduct.apply(gradient, ctx.graph), None


class _PooledMoments(torch.autograd.Function):
    """Attaches the known mean and Gram matrix H of all nodes' rows to those rows."""

    @staticmethod
    def forward(
        ctx: Any, features: Tensor, batch: Batch, problem: Problem, group: Group
    ) -> tuple[Tensor, Tensor]:
        gram = problem.basis.gram
        mean = torch.zeros_like(gram.values) if gram.mean is None else gram.mean
        ctx.save_for_backward(features)
        ctx.seen = ~batch.targets.isnan() if batch.may_have_gaps else None
        ctx.mean, ctx.group, ctx.node_weight = mean, group, problem.node_weight
        ctx.weight, ctx.shares = gram.weight, problem.weighted_share().sum(0)[: len(mean)]
        return mean.clone(), gram.matrix.clone()

    @staticmethod
    def backward(ctx: Any, of_mean: Tensor, of_gram: Tensor) -> tuple[Tensor | None, ...]:
        refuse_second_derivative()
        (features,) = ctx.saved_tensors
        # For each set of gaps, an observed row's gradient is an affine function of that row.
        both = torch.cat([of_gram + of_gram.mT, of_mean[:, None] / ctx.weight], 1)
        both = ratio(total(both, ctx.group), ctx.shares[:, None, None])
        slopes = both[:, :-1]
        offsets = both[:, -1] - (ctx.mean[:, None] @ slopes)[:, 0]
        rows, sets = features.transpose(0, 1).flatten(0, 1), len(slopes)
        counts = (
            rows.new_ones(*features.shape[:2], sets) if ctx.seen is None else ctx.seen[..., :sets]
        )
        counts = counts if ctx.node_weight is None else counts * ctx.node_weight
        counts = counts.transpose(0, 1).flatten(0, 1)
        gradient = torch.addmm(offsets.sum(0), rows, slopes.sum(0))
        if not (counts == 1).all():
            gradient *= counts[:, :1]
        uneven = (counts != counts[:, :1]).any(1).nonzero()[:, 0]
        by_set = rows[uneven] @ slopes + offsets[:, None]
        gradient[uneven] = (by_set * counts[uneven].T[..., None]).sum(0)
        return gradient.view_as(features.transpose(0, 1)).transpose(0, 1), None, None, None
