"""Fill the gaps of input windows from what each window itself holds."""

from collections.abc import Callable

import torch
from torch import Tensor


def fill_gaps(windows: Tensor, neighbour_mean: Callable[[Tensor], Tensor]) -> Tensor:
    """Windows [M, N, F, T] without NaN. Nothing comes from outside a sample, so nothing leaks.

    A gap takes the node's latest earlier value in the window, or else its first later one. A node
    with none takes the mean of its neighbours' latest values, and failing that 0.
    """
    seen = ~windows.isnan()
    steps = torch.arange(windows.shape[-1], device=windows.device)
    first = seen.byte().argmax(-1, keepdim=True)
    filled = windows.nan_to_num(0, torch.inf, -torch.inf)
    filled = filled.gather(-1, torch.where(seen, steps, first).cummax(-1).values)
    heard = seen.any(-1, keepdim=True)
    share = neighbour_mean(heard.to(filled.dtype))
    nearby = neighbour_mean(filled[..., -1:]) / share.masked_fill(share == 0, 1)
    return torch.where(heard, filled, nearby)
