"""The held-out losses. With a process group, each has the global batch's value on every rank."""

from typing import Any

import torch
from torch import Tensor

from torch_nrlrg._torch.distributed import Group, total
from torch_nrlrg.head import NRLRGHead


def holdout_error(
    head: NRLRGHead, features: Tensor, targets: Tensor, share: float, group: Group, **penalties: Any
) -> Tensor:
    """Solve on the first rows of the batch, and score the last ``share`` of them."""
    cut = max(1, len(features) - max(1, round(share * len(features))))
    solution = head.solve(features[:cut], targets[:cut], group=group, **penalties)
    return _mean_squared_error(solution(features[cut:]), targets[cut:], group)


def loo_error(
    head: NRLRGHead, features: Tensor, targets: Tensor, group: Group, **penalties: Any
) -> Tensor:
    predictions = head.loo_predict(features, targets, group=group, **penalties)
    return _mean_squared_error(predictions, targets, group)


def _mean_squared_error(predictions: Tensor, targets: Tensor, group: Group) -> Tensor:
    gaps = targets.isnan()
    errors = (predictions.double() - targets).masked_fill(gaps, 0)
    squares, count = total(torch.stack([errors.square().sum(), (~gaps).sum()]), group)
    return (squares / count.clamp(min=1)).to(predictions.dtype)
