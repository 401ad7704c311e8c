"""Widens the error bars where predictions are high or low, if the errors are larger there.

A prediction's *level* is its distance from the node's mean prediction, in their standard deviation.
Both follow from the node's weights, so a newcomer or a map's cell has a level too.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torch_nrlrg._samples.basis import Gram, by_channel
from torch_nrlrg._samples.moments import ratio


@dataclass(frozen=True)
class Levels:
    """The affine map from features to levels."""

    weights: Tensor  # [M, C, K]
    offsets: Tensor  # [M, C]

    @classmethod
    def of(cls, gram: Gram, coefficients: Tensor) -> "Levels":
        weights = coefficients[..., : gram.matrix.shape[1]]
        variances = (by_channel(weights, gram.matrix) * weights).sum(-1, keepdim=True) / gram.weight
        weights = ratio(weights, variances.clamp_min(0).sqrt())
        return cls(weights, -(weights * (0 if gram.mean is None else gram.mean)).sum(-1))

    def __call__(self, features: Tensor) -> Tensor:
        """[N, M, C], from features [N, M, K], or [N, 1, K] if all nodes share them."""
        return torch.einsum("nmk,mck->nmc", features, self.weights) + self.offsets


def factors_at(levels: Tensor, table: Tensor) -> Tensor:
    """Straight lines through each channel's rising levels and their factors, a ``table`` [C, 2, B].

    Beyond its ends they go on only if they rise, as the worst days may be yet to come.
    """
    knots, factors = table.unbind(1)
    flat, slopes = levels.flatten(0, 1).T.contiguous(), ratio(factors.diff(), knots.diff())
    at = torch.searchsorted(knots[:, 1:-1].contiguous(), flat)
    lines = factors.gather(1, at) + slopes.gather(1, at) * (flat - knots.gather(1, at))
    least = torch.where(
        flat < knots[:, :1], factors[:, :1], factors[:, -1:] * (flat > knots[:, -1:])
    )
    return lines.maximum(least).T.reshape(levels.shape)
