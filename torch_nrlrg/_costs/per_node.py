"""The cost with a feature row φ_nm for each node m, and pooling toward the mean weights w̄:

    C(W) = Σ_observed ω_m (t_nm − φ_nmᵀw_m)² + α‖W‖²
           + β Σ_{i<j} a_ij ‖w_i − w_j‖²_H + γ Σ_m ‖w_m − w̄‖²_H

H is N times the mean of φφᵀ over all observed rows, and ω_m is a node's weight.
"""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any, ClassVar

import torch
from torch import Tensor

from torch_nrlrg._costs.base import Cost, Differentiable, Terms, iterated
from torch_nrlrg._input.arrays import ArrayLike
from torch_nrlrg._input.batch import Batch
from torch_nrlrg._samples.basis import Basis
from torch_nrlrg._samples.moments import ratio
from torch_nrlrg._samples.node_rows import read_node_batch
from torch_nrlrg._samples.node_sums import NodeRows, NodeSums
from torch_nrlrg._samples.streams import check_memory, in_chunks
from torch_nrlrg._samples.sums import Sums
from torch_nrlrg._solve.problem import Problem, Solved, Strengths
from torch_nrlrg._torch.distributed import Group, total
from torch_nrlrg._torch.modes import refuse_second_derivative

_MAX_JOINT_ENTRIES = 2**23
_MOST_ROWS = 4  # for each feature; a longer batch is solved faster from its moments


class PerNodeCost(Cost):
    """A regression at each node, with weights that are alike along the edges and overall."""

    alternatives: ClassVar[Mapping[str, str]] = {
        "to_linear": "with per_node=True each node has its own features, which one nn.Linear "
        "cannot express. Use torch.export.export(head, ...), or read head.W.",
        "loo_predict": "with per_node=True there is no exact leave-one-out. Use cost, or solve "
        "on some samples and predict the others (the objectives 'cost' and 'holdout').",
        "inverse": "with per_node=True no inverse is kept. Predicting, grow and partial_fit do "
        "not need it; a head with shared features has one.",
    }

    def check(self) -> None:
        if self.settings.solver not in ("auto", "cg"):
            raise ValueError(
                f"solver={self.settings.solver!r} needs features that all nodes share, got "
                "per_node=True. Use solver='auto' or 'cg'."
            )

    @property
    def remedy_for_few_samples(self) -> str | None:
        is_held = self.settings.beta or self.settings.pooling
        return None if is_held else "Use batches with N > K, or pooling."

    def read(
        self,
        features: ArrayLike,
        targets: ArrayLike,
        sample_weight: ArrayLike | None,
        device: torch.device,
    ) -> Batch:
        nodes = self.graph.num_nodes
        return read_node_batch(
            features, targets, sample_weight, width=self.width, num_nodes=nodes, device=device
        )

    def sums(self, batch: Batch) -> Sums:
        check_memory(batch, copies=1)
        return NodeSums.of(batch)

    def sums_of_all(self, batches: Iterable[Batch]) -> Sums:
        return super().sums_of_all(in_chunks(batches, copies=1))

    def differentiable(self, batch: Batch, group: Group, for_minimum: bool) -> Differentiable:
        by_node = batch.features.transpose(0, 1)  # the order that all products take them in
        by_node = by_node.to(torch.float64, memory_format=torch.contiguous_format)
        batch = replace(batch, features=by_node.transpose(0, 1))
        is_short = len(batch.features) <= _MOST_ROWS * self.width
        with torch.no_grad():
            if for_minimum and is_short and batch.layout.is_single and group is None:
                problem = self.problem(NodeRows(batch, self.settings.bias))
            else:
                problem = self.problem(NodeSums.of(batch).over_ranks(group))
        mean, gram = _PooledMoments.apply(batch.features, batch, problem, group)
        return batch, problem, mean, gram, None

    def extended_problem(self, smaller: Problem, sums: Sums) -> Problem:
        """The newcomers' rows move H, and so the basis."""
        return self.problem(sums)

    def penalty(self, terms: Terms, coefficients: Tensor) -> Tensor:
        weight, differences = terms.problem.sums.weight, coefficients - coefficients.mean(0)
        return (
            terms.alpha * terms.weights(coefficients).square().sum()
            + terms.smoothness(coefficients, terms.beta * terms.gram, terms.level_beta * weight)
            + terms.pooling * terms.inner(differences, differences, terms.gram, weight)
        )

    def strengths(self, basis: Basis) -> Strengths:
        settings = self.settings
        return Strengths(
            basis.per_direction(settings.alpha, 0),
            basis.values * basis.per_direction(settings.beta, settings.level_beta),
            basis.values * settings.pooling if settings.pooling else None,
        )

    def solve(self, problem: Problem, guess: Tensor | None) -> Solved:
        """Large problems go a channel at a time: the solver holds several copies of the blocks."""
        is_small = problem.sums.observed.numel() * self.width**2 <= _MAX_JOINT_ENTRIES
        parts = [
            iterated(part, part.right_side(), None if guess is None else guess[:, channels])[0]
            for channels, part in ([(slice(None), problem)] if is_small else self.by_basis(problem))
        ]
        coefficients = torch.cat(parts, 1)
        return Solved("cg", coefficients, coefficients.new_empty(0, self.width))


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
