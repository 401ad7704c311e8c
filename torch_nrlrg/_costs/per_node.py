"""The cost with a feature row φ_nm for each node m, and pooling toward the mean weights w̄:

    C(W) = Σ_observed ω_m (t_nm − φ_nmᵀw_m)² + α‖W‖²
           + β Σ_{i<j} a_ij ‖w_i − w_j‖²_H + γ Σ_m ‖w_m − w̄‖²_H

H is N times the mean of φφᵀ over all observed rows, and ω_m is a node's weight.
"""

from collections.abc import Iterable, Mapping
from typing import ClassVar

import torch
from torch import Tensor

from torch_nrlrg._costs.base import Cost, Terms, iterated
from torch_nrlrg._input.arrays import ArrayLike
from torch_nrlrg._input.batch import Batch
from torch_nrlrg._samples.basis import Basis
from torch_nrlrg._samples.node_rows import read_node_batch
from torch_nrlrg._samples.node_sums import NodeSums
from torch_nrlrg._samples.streams import check_memory, in_chunks
from torch_nrlrg._samples.sums import Sums
from torch_nrlrg._solve.problem import Problem, Solved, Strengths

_MAX_JOINT_ENTRIES = 2**23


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
