"""Whether rounding in H shows in W, and which features are the cause."""

import warnings

import torch
from torch import Tensor

from torch_nrlrg._costs.per_node.moments import ratio
from torch_nrlrg._costs.per_node.node_system import NodeSystem
from torch_nrlrg._equations.basis import LEAST_ROUNDINGS, SMALLEST
from torch_nrlrg._equations.settings import Settings
from torch_nrlrg.errors import NRLRGWarning

_DOUBTFUL_ERROR = 2e-7  # a fifth of the accuracy that is promised, as the estimate is rough
_NAMED_SHARE = 0.3  # of the largest part in a direction, for a feature to be named


def warn_if_collinear(system: NodeSystem, settings: Settings, solution: Tensor) -> None:
    """``solution`` is in the working basis."""
    frame, alpha = system.frame, settings.alpha
    width = frame.pooled.mean.shape[1]
    values, noise, weights = frame.values[:, :width], frame.noise[:, :width], solution[..., :width]
    doubtful = noise / max(width, LEAST_ROUNDINGS) / _DOUBTFUL_ERROR
    # The couplings magnify H, and its rounding, for the part of W in which the nodes differ.
    stiffness = settings.pooling + settings.beta * float(system.graph.degree.max())
    differing = ratio((weights - weights.mean(0)).norm(dim=0), weights.norm())
    needed = torch.maximum(doubtful - values, stiffness * (doubtful * differing - values))
    sizes = frame.pooled.covariance.diagonal(dim1=1, dim2=2).sqrt()
    parts = (frame.vectors[:, :width, :width].abs() * sizes[..., None]).mT
    # At α = 0, what H does not resolve is left out by definition.
    is_exact = (parts.sum(-1) == 0) | (noise <= SMALLEST) | ((values <= noise) & (alpha == 0))
    least, at = needed.masked_fill(is_exact, 0).flatten().max(0)
    if least > alpha:
        worst = parts.expand(len(needed), -1, -1).flatten(0, 1)[at]
        columns = (worst >= _NAMED_SHARE * worst.max()).nonzero()[:, 0].tolist()
        warnings.warn(
            f"Rounding limits the accuracy of W: feature columns {columns} are too nearly "
            f"collinear for alpha={alpha:g}. Drop or standardise them, or raise alpha to "
            f"{float(least):.0e}.",
            NRLRGWarning,
            stacklevel=2,
        )
