"""Spread what a newcomer's readings change, as far as it matters.

Early nodes have distant parents, so a few hops of Ω reach most of the graph, and a ball would not
stay small. Each round therefore solves on the nodes that hold most of the residual, wherever they
are. That is block Gauss-Seidel, which converges on any positive definite system.
"""

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from torch_nrlrg._costs.kriging.kriging_system import KrigingSystem
from torch_nrlrg._solvers import iterative
from torch_nrlrg._solvers.iterative.operator import Operator
from torch_nrlrg._solvers.result import Drift
from torch_nrlrg.graph._product import Adjacency
from torch_nrlrg.graph._structure import compact

_LEAST_NODES = 2000  # on fewer, one solve on all of them is quicker than these rounds
_SHARE_OF_TOLERANCE = 0.1  # what one update may leave behind
_LEFT_PER_ROUND = 3e-3  # of the residual, outside the nodes that are solved on
_ACCURACY_PER_ROUND = 1e-2
_MAX_ROUNDS = 24
_MAX_SHARE_OF_NODES = 2.0  # all rounds together; a whole solve passes over them more often
_SHORT_HISTORY = 0.25  # a series with less of the readings is held by its neighbours alone,
_LOOSE_HOLD = 0.1  # and by only this much of Ω's diagonal, as they may be as loose


def spread(system: KrigingSystem, rhs: Tensor, drift: Drift) -> tuple[Tensor, Tensor, Drift] | None:
    """Solve F x = rhs for a right side [P, C, r] that is zero but at the last P nodes.

    Gives the nodes at which x is not zero, the last P first; x there; and the new drift. ``None``
    means that a solve on the whole graph is due.
    """
    size, tol, device = system.graph.num_nodes, system.settings.tol, system.device
    if size < _LEAST_NODES:
        return None
    reached = _Reached(system, rhs, drift.scale)
    target, work = _SHARE_OF_TOLERANCE * tol, 0
    for _ in range(_MAX_ROUNDS):
        squares = reached.errors**2
        if (error := float(np.sqrt(squares.sum()))) <= target:
            break
        order = np.argsort(squares)
        left = max(_LEFT_PER_ROUND * error, target / 2)
        chosen = np.sort(order[np.searchsorted(squares[order].cumsum(), left**2) :])
        work += len(chosen)
        if work > _MAX_SHARE_OF_NODES * size or not np.isfinite(error):
            return None
        reached.solve_on(chosen)
    else:
        return None
    nodes, errors = (torch.from_numpy(part).to(device) for part in (reached.nodes, reached.errors))
    leftover = torch.nn.functional.pad(drift.leftover, (0, size - len(drift.leftover)))
    if leftover.index_add_(0, nodes, errors).norm() > tol:
        return None
    moved, x = reached.solution(len(rhs))
    return nodes[moved], x, Drift(drift.scale, leftover)


class _Reached:
    """The nodes with a residual, in the order in which it reached them."""

    def __init__(self, system: KrigingSystem, rhs: Tensor, scale: Tensor) -> None:
        size = system.graph.num_nodes
        self.system, self.scale = system, scale
        self.nodes = np.arange(size - len(rhs), size)
        self.errors = self._measure(self.nodes, rhs)
        self._numbers = np.full(size, -1, np.int32)
        self._numbers[self.nodes] = np.arange(len(rhs))
        self._residual = rhs.new_empty(size, *rhs.shape[1:])  # only the pages in use are touched
        self._residual[: len(rhs)] = rhs
        self._steps: list[tuple[Tensor, Tensor]] = []

    def solve_on(self, chosen: np.ndarray) -> None:
        system, device, nodes = self.system, self.system.device, self.nodes[chosen]
        rows, neighbours, weights = system.graph.operator.edges_of(nodes)
        self._admit(neighbours)
        local = np.full(len(self.nodes), -1, np.int32)
        local[chosen] = np.arange(len(chosen))
        numbers = self._numbers[neighbours]
        columns = local[numbers]
        inside = columns >= 0
        links = _matrix(rows[inside], columns[inside], weights[inside], len(nodes), len(nodes))
        equations = system.equations(nodes, Adjacency(links, device))
        at = torch.from_numpy(chosen).to(device)
        rhs = self._residual[at]
        step = iterative.estimate(equations, rhs, _ACCURACY_PER_ROUND)
        self._steps.append((at, step))
        self._update(chosen, Operator(equations, rhs.shape[1], rough=True).residual(rhs, step))

        outside = ~inside
        hit = np.bincount(numbers[outside], minlength=len(self.nodes)) > 0
        rim = np.flatnonzero(hit)
        columns = (hit.cumsum() - 1)[numbers[outside]]
        leaving = _matrix(rows[outside], columns, weights[outside], len(nodes), len(rim))
        if len(rim):
            pull = Adjacency(sp.csr_array(leaving.T), device).times(
                step * system.directions.coupling
            )
            self._update(rim, pull.add_(self._residual[torch.from_numpy(rim)]))

    def solution(self, num_new: int) -> tuple[Tensor, Tensor]:
        """Positions among the nodes, rising and with the newcomers, and x there."""
        newcomers = torch.arange(num_new, device=self.system.device)
        moved = torch.cat([newcomers, *(at for at, _ in self._steps)]).unique()
        x = self._residual.new_zeros(len(moved), *self._residual.shape[1:])
        for at, step in self._steps:
            x.index_add_(0, torch.searchsorted(moved, at), step)
        return moved, x

    def _admit(self, neighbours: np.ndarray) -> None:
        fresh, count = np.unique(neighbours[self._numbers[neighbours] < 0]), len(self.nodes)
        self._numbers[fresh] = np.arange(count, count + len(fresh))
        self._residual[count : count + len(fresh)] = 0
        self.nodes = np.concatenate([self.nodes, fresh])
        self.errors = np.concatenate([self.errors, np.zeros(len(fresh))])

    def _update(self, positions: np.ndarray, residual: Tensor) -> None:
        self._residual[torch.from_numpy(positions)] = residual
        self.errors[positions] = self._measure(self.nodes[positions], residual)

    def _measure(self, nodes: np.ndarray, residual: Tensor) -> np.ndarray:
        """Each node's residual in units of W, relative to the scale."""
        directions, statistics = self.system.directions, self.system.statistics
        share = statistics.observed[torch.from_numpy(nodes)] / statistics.weight
        errors = (
            torch.linalg.vector_norm(residual / (directions.ridge * self.scale), dim=-1) / share
        )
        if (loose := share < _SHORT_HISTORY).any():
            node, channel = loose.nonzero(as_tuple=True)
            degree = self.system.graph.operator.degree[nodes[node.cpu().numpy()], None]
            hold = _LOOSE_HOLD * torch.from_numpy(degree).to(share) * directions.coupling
            errors[loose] = (residual[loose] / (hold * self.scale[channel])).norm(dim=-1)
        return errors.norm(dim=1).cpu().numpy()


def _matrix(
    rows: np.ndarray, columns: np.ndarray, weights: np.ndarray, height: int, width: int
) -> sp.csr_array:
    """From entries that are sorted by row."""
    starts = np.searchsorted(rows, np.arange(height + 1))
    return compact(sp.csr_array((weights, columns, starts), shape=(height, width)))
