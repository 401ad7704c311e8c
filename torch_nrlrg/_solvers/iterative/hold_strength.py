"""How firmly a series is held, as a share of how its own readings hold a complete one.

A residual r leaves an error of about r / hold, so a weakly held series needs a smaller one.
"""

import numpy as np
import scipy.sparse as sp
import torch
from scipy.sparse.csgraph import dijkstra
from torch import Tensor

from torch_nrlrg._equations.terms import Equations
from torch_nrlrg._solvers.iterative.products import GapProduct

SPARSE_SHARE = 1e-3  # of the best series' readings; with less, a series hardly acts on others
# A softer mode could hide its error below the tolerance, unnoticed by the iteration.
_SCREEN_BELOW_PENALTY = 1e-5
_SOFT_BLOCK = 1e-3  # in some direction, of a complete series
_SCREENING_STEPS = 6
_SURVIVING_LENGTH = 1e-2  # a random vector's part in a soft direction is rarely shorter


def by_penalty(equations: Equations, series: Tensor) -> Tensor:
    """[len(series), r]."""
    shape = equations.blocks.share.shape if equations.blocks.share is not None else (1, 1)
    penalty = (equations.penalty + torch.zeros_like(equations.ridge)).expand(*shape, -1)
    held = penalty[series // shape[1] % shape[0], series % shape[1]]
    if equations.pooling is not None:
        held = held + of_channels(equations.pooling, series)
    return held / of_channels(equations.ridge, series)


def by_readings(equations: Equations, series: Tensor) -> Tensor:
    """[len(series), r], at best: this is the diagonal of their blocks."""
    blocks = equations.blocks
    assert blocks.share is not None
    diagonal = blocks.share.view(-1, 1)[series] * of_channels(blocks.values, series)
    if (dense := blocks.dense) is not None:
        own = dense.diagonals()[torch.isin(dense.series, series)]
        diagonal[torch.isin(series, dense.series)] = own.clamp_min(0)
    return diagonal / of_channels(equations.ridge, series)


def by_neighbours(equations: Equations, loose: Tensor) -> Tensor:
    """[number of loose series, r], through each one's best path to a series that is not."""
    series, laplacian = loose.flatten().nonzero()[:, 0], equations.laplacian
    assert laplacian is not None
    assert laplacian.outward is not None
    mask, degree, matrix = (
        loose.cpu().numpy(),
        laplacian.diagonal.cpu().numpy(),
        laplacian.links.matrix,
    )
    conductance = np.zeros(mask.shape)
    for channel in np.flatnonzero(mask.any(0)):
        nodes = np.flatnonzero(mask[:, channel])
        direct = (matrix @ (1.0 - mask[:, channel]) + laplacian.outward)[nodes]
        if (2 * direct < degree[nodes]).any():
            direct = _best_paths(matrix[nodes], nodes, direct)
        conductance[nodes, channel] = direct
    strength = of_channels(laplacian.strength / equations.ridge, series)
    return (torch.from_numpy(conductance[mask]).to(strength)[:, None] * strength).clamp_max(1)


def _best_paths(edges: sp.csr_array, nodes: np.ndarray, direct: np.ndarray) -> np.ndarray:
    """Conductances: the resistances along a path add up."""
    links = sp.vstack([edges[:, nodes], sp.csr_array(direct[None])], format="csr")
    links.resize(len(nodes) + 1, len(nodes) + 1)
    links.eliminate_zeros()
    with np.errstate(over="ignore"):
        links.data = 1 / links.data
    return 1 / dijkstra(links, indices=len(nodes))[:-1]


def soft_series(equations: Equations, single_gaps: GapProduct | None) -> Tensor:
    """[M, C]: those with readings that leave some direction to a tiny penalty."""
    blocks, ridge = equations.blocks, equations.ridge
    assert blocks.share is not None
    soft = torch.zeros_like(blocks.share, dtype=torch.bool)
    held = ridge - blocks.values + (0 if equations.pooling is None else equations.pooling)
    level = int(bool(held.any()))  # beside penalised directions, one without is the level
    if ((held < _SCREEN_BELOW_PENALTY * ridge).sum(-1) <= level * (held == 0).any(-1)).all():
        return soft
    if (dense := blocks.dense) is not None:
        margin = of_channels(held - _SOFT_BLOCK * blocks.values, dense.series[:: dense.repeats])
        failed = torch.linalg.cholesky_ex(dense.matrices + margin.diag_embed()).info
        soft.view(-1)[dense.series] = (failed > 0).repeat_interleave(dense.repeats)
    if single_gaps is not None:
        soft |= _keeps_a_direction(single_gaps, (*soft.shape, ridge.shape[1]))
    return soft


def _keeps_a_direction(gaps: GapProduct, shape: tuple[int, ...]) -> Tensor:
    """Whether the missed rows hold nearly all of G in some direction, by power iteration."""
    rows, missed = gaps.listed.rows, gaps.listed.missed
    leverage = missed.matrix(len(rows)) @ rows.square().sum(1).cpu().numpy()
    suspect = torch.from_numpy(leverage > 1 - _SOFT_BLOCK).to(rows.device).view(shape[:2])
    # Any fixed vector without a pattern will do, and leaves the caller's random numbers alone.
    x = torch.arange(shape[-1], device=rows.device).add(1).square().cos().to(rows).expand(shape)
    for _ in range(_SCREENING_STEPS):
        if not suspect.any():
            break
        x, before = gaps(x.contiguous()), torch.linalg.vector_norm(x, dim=-1)
        length = torch.linalg.vector_norm(x, dim=-1)
        suspect &= length > _SURVIVING_LENGTH
    else:
        suspect &= length > before / 2
    return suspect


def of_channels(values: Tensor, series: Tensor) -> Tensor:
    """[len(series), r] from [C or 1, r]."""
    return values[series % len(values)]
