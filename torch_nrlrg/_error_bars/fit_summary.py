"""What the error bars need to know of a fit, in one form for all costs.

Vectors are in the fit's basis. Sums over a node's readings are times its node weight.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torch_nrlrg._samples.basis import EPS, weights_and_offsets
from torch_nrlrg._samples.node_sums import NodeSums
from torch_nrlrg._samples.shared import SharedSums
from torch_nrlrg._solve.iterative.products import data_product
from torch_nrlrg._solve.problem import Problem

_ESTABLISHED_SHARE = 0.5  # of a typical history; with less, own residuals miss much of the error
_ROUNDINGS = 16  # of Σ t², below which the residuals' sum of squares is not resolved
# A series' Gram matrix counts as a multiple of G until its gaps have taken this share of the
# samples that the fit has to spare. Where it has hardly any, a few gaps must still stay cheap.
_REGULAR_GAPS, _LEAST_SPARE = 0.5, 0.25
# Of a series' weight. Its own Σw² is not kept, and is far below the network's after an outage.
# This bounds its noise variance at three times its mean squared residual.
_LEAST_FREE_SHARE = 1 / 3
_ROUNDING = 1e-9  # of a sum of weights


@dataclass(frozen=True)
class Discount:
    """What sample weights below 1, such as those that ``forget`` leaves, do to the residuals."""

    unit: float = 1.0  # the weight of one effective sample: Σw²/Σw, at most 1
    least_free_share: float = 0.0

    @classmethod
    def of(cls, total: float, count: int, rank: int, weights: Tensor | None = None) -> "Discount":
        """Of ``count`` rows of ``total`` weight, and their ``weights`` if those are kept."""
        unit = 1.0 if weights is None else min(1.0, float(weights @ (weights / total)))
        if (total / count if weights is None else unit) > 1 - _ROUNDING:
            return cls()
        rows = count if weights is None else int(weights.count_nonzero())
        return cls(unit, _LEAST_FREE_SHARE if rows > rank else 0.0)

    def freedom(self, observed: Tensor, fitted: Tensor) -> Tensor:
        """The expected weighted sum of squared residuals, over the variance of the noise."""
        return (observed - self.unit * fitted).maximum(self.least_free_share * observed)


@dataclass(frozen=True)
class FitSummary:
    """The readings of C channels that have the same Gram matrices, and the fit to them."""

    mean: Tensor | None  # [K], with a bias
    vectors: Tensor  # [R, r]
    values: Tensor  # [r], the diagonal Gram matrix of one typical reading
    observed: Tensor  # [M], the weight of each node's readings
    node_weight: Tensor  # [M]
    irregular: Tensor  # [P], rising: nodes whose Gram matrix is far from a multiple of the values
    grams: Tensor  # [P, r, r], theirs
    coefficients: Tensor  # [M, C, r]
    slopes: Tensor  # [M, C, r], Σ row · residual
    squared_errors: Tensor  # [M, C], Σ residual²
    discount: Discount
    unseen_variance: float  # of a weight outside the r directions, over that of the noise
    num_places: int = 0  # of the last nodes, which are only asked about and have not joined

    @cached_property
    def established(self) -> np.ndarray:
        """[M]: whose history is long. A crowd of young nodes hardly lowers the bar."""
        observed = self.observed.cpu().numpy()
        if not observed.any():
            return observed > 0
        return observed >= _ESTABLISHED_SHARE * np.average(observed, weights=observed)

    @cached_property
    def diagonals(self) -> Tensor:
        """[M, r], of the Gram matrices."""
        diagonals = (self.observed * self.node_weight)[:, None] * self.values
        diagonals[self.irregular] = self.grams.diagonal(dim1=1, dim2=2).clamp_min(0)
        return diagonals


def summaries(problem: Problem, coefficients: Tensor) -> Iterator[FitSummary]:
    """Of all channels together or, where their blocks differ, of each. The basis must be one."""
    sums, basis, blocks, total = problem.sums, problem.basis, problem.blocks(), problem.sums.weight
    weights = torch.ones_like(sums.observed) if problem.node_weight is None else problem.node_weight
    rotated, rhs, (_, rank) = basis.rotate(coefficients), problem.right_side(), basis.values.shape
    slopes = rhs - data_product(blocks, rotated)
    if isinstance(sums, SharedSums):
        if sums.squares is None:
            raise ValueError(
                "predict_std needs a refit: this head comes from a checkpoint of format 1, which "
                "does not record the size of the residuals. Call fit or tune on the training data."
            )
        squares, row_weights = sums.squares * weights, sums.rows.weights if sums.rows else None
        errors = (squares - (rotated * (rhs + slopes)).sum(-1)).maximum(_ROUNDINGS * EPS * squares)
        spare = max(total - rank, _LEAST_SPARE * total)
        is_irregular = (sums.observed > 0) & (total - sums.observed > _REGULAR_GAPS * spare)
        are_alike = sums.are_uniform and problem.node_weight is None
    else:
        assert isinstance(sums, NodeSums)
        plain = sums.moments.squared_errors(*weights_and_offsets(coefficients, basis.gram.mean))
        errors, row_weights, are_alike = plain * weights, None, True
        is_irregular = torch.ones_like(errors, dtype=torch.bool)
    channels = errors.shape[1]
    step = channels if are_alike else 1
    for first in range(0, channels, step):
        at, irregular = slice(first, first + step), is_irregular[:, first].nonzero()[:, 0]
        yield FitSummary(
            None if basis.gram.mean is None else basis.gram.mean[0],
            basis.vectors[0],
            basis.values[0] / total,
            sums.observed[:, first],
            weights.expand_as(errors)[:, first],
            irregular,
            blocks.matrices(irregular * channels + first),
            rotated[:, at],
            slopes[:, at],
            errors[:, at],
            Discount.of(total, sums.count, rank, row_weights),
            problem.dropped_inverse,
        )
