"""A direct solve for small groups of nodes, exact however unequal their edge weights are.

A row of F holds the sum of a node's edges and of its *excess*: its readings, its penalty and its
edges out of the group. A tiny excess is rounded away in that sum, though it alone fixes the
group's common value. So the two are kept apart, and a node's elimination adds to its neighbours'
excess instead of subtracting from their diagonal, as Grassmann, Taksar and Heyman do for Markov
chains.
"""

import numpy as np
import torch
from torch import Tensor

_MAX_WORK = 2e9  # multiplications, about a second's worth
_SCALAR_COST = 3  # one by one, they take this much longer than in blocks


def is_affordable(num_nodes: np.ndarray, width: int, diagonal: np.ndarray) -> np.ndarray:
    return num_nodes**3.0 * np.where(diagonal, _SCALAR_COST * width, width**3.0) <= _MAX_WORK


def solve_groups(edges: Tensor, strength: Tensor, excess: Tensor, rhs: Tensor) -> Tensor:
    """x [B, n, r] for B groups of n nodes.

    Args:
        edges: [B, n, n].
        strength: [B, r], what the edges are multiplied by in each direction.
        excess: [B, n, r, r], or [B, n, r] where all are diagonal.
        rhs: [B, n, r].
    """
    if excess.dim() == 4:
        links = edges[:, :, None, :, None] * strength.diag_embed()[:, None, :, None, :]
        return _eliminate(links, excess, rhs)
    # Each direction is then a group of its own.
    links = (edges[:, None] * strength[:, :, None, None]).flatten(0, 1)[:, :, None, :, None]
    excess, columns = (part.mT.flatten(0, 1)[..., None] for part in (excess, rhs))
    return _eliminate(links, excess[..., None], columns).view_as(rhs.mT).mT


def _eliminate(links: Tensor, excess: Tensor, rhs: Tensor) -> Tensor:
    """From links [B, n, s, n, s], excess [B, n, s, s] and rhs [B, n, s]."""
    count, size, width = rhs.shape
    rows = torch.cat([links.flatten(3), excess, rhs[..., None]], -1).flatten(1, 2)
    for node in range(size):
        own, end = slice(node * width, (node + 1) * width), (node + 1) * width
        row = rows[:, own, end:]
        pivot = row[..., :-1].unflatten(-1, (-1, width)).sum(-2)
        row.copy_(_divide(row, pivot))
        rows[:, end:, end:].baddbmm_(rows[:, end:, own], row)
    x = rows[..., -1:].clone()
    for node in reversed(range(size - 1)):
        own, end = slice(node * width, (node + 1) * width), (node + 1) * width
        x[:, own] += rows[:, own, end : size * width] @ x[:, end:]
    return x.view(count, size, width)


def _divide(row: Tensor, pivot: Tensor) -> Tensor:
    """pivot⁻¹ row; zero in the directions that nothing holds."""
    diagonal = pivot.diagonal(dim1=1, dim2=2)[..., None]
    if pivot.shape[-1] == 1:
        return torch.where(diagonal > 0, row / diagonal, 0)
    unit = torch.where(diagonal > 0, diagonal.rsqrt(), 0)
    scaled = pivot * unit * unit.mT
    scaled.diagonal(dim1=1, dim2=2).fill_(1)
    result, failed = torch.linalg.solve_ex(scaled, row * unit)
    if failed.any():
        result[failed > 0] = torch.linalg.pinv(scaled[failed > 0]) @ (row * unit)[failed > 0]
    return result * unit
