"""Rehearses newcomers: old series keep only a few readings, and are scored on held-out rows.

Their neighbours are held fixed, which makes each trial one small solve under any cost.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torch_nrlrg._input.batch import Batch
from torch_nrlrg._samples.basis import SMALLEST, Basis
from torch_nrlrg._settings import Settings
from torch_nrlrg._tuning.folds import Fold, Path, Rows, Split
from torch_nrlrg.graph._adjacency.product import Adjacency
from torch_nrlrg.graph._adjacency.structure import Graph, compact

NEWCOMER_FOLDS = 2  # the last so many folds also try out nodes that rejoin
_HISTORIES = (0, 2, 4, 8, 16, 32)
_MAX_PROBES = 24
_LEAST_STIFFNESS = 1e-9  # of a complete node's: it keeps a probe that nothing holds finite


class Rehearsal:
    """T series, each with a run of its training readings, cut to several ``lengths``.

    Args:
        in_scores: [T], what each one's held-out errors count for.
        starts: [T], the position among the training rows from which each run begins.

    Attributes:
        rows: [T, n], the numbers of each run's rows.
        known: The runs themselves.
        held: The series in the validation rows.
    """

    def __init__(
        self,
        batch: Batch,
        basis: Basis,
        split: Split,
        series: Tensor,
        in_scores: Tensor,
        starts: Tensor,
        lengths: Sequence[int],
    ) -> None:
        training, count = split[0], len(split[0])
        is_gap = batch.targets.flatten(1)[training, series[:, None]].isnan().cpu()
        rank = (torch.arange(count) - starts[:, None]) % count + count * is_gap
        self.rows = training[rank.topk(min(max(lengths), count), largest=False).indices]
        self.known = Rows.of(batch, basis, self.rows, series)
        self.held = Rows.of(batch, basis, split[1], series).weighted(in_scores)
        self._roots = self.known.weights.sqrt()[..., None]
        self._design = self.known.design * self._roots
        prefixes = torch.arange(self.rows.shape[1])[:, None] < torch.tensor(lengths)
        self._prefixes = prefixes.to(self._roots)

    def squared_errors(self, centres: Tensor, hold: Tensor, readings: Tensor) -> Tensor:
        """[len(lengths)], summed over the held-out readings.

        Each series minimises its squared errors at ``readings`` [T, n], plus its squared distance
        from ``centres`` [T, r] times ``hold`` [T, r].
        """
        design, responses = self._design, self._design / hold[:, None]
        # Woodbury on the readings. A prefix of the Cholesky factor serves a shorter history.
        kernel = responses @ design.mT
        kernel.diagonal(dim1=1, dim2=2).add_(1)
        factor = torch.linalg.cholesky_ex(kernel).L
        surprises = readings[..., None] * self._roots - design @ centres[..., None]
        whitened = torch.linalg.solve_triangular(factor, surprises, upper=False)
        duals = torch.linalg.solve_triangular(factor.mT, whitened * self._prefixes, upper=True)
        return self.held.squared_errors(centres[:, None] + duals.mT @ responses)


class Rejoining:
    """Some nodes, the probes, leave a fold and rejoin their neighbours along their edges."""

    def __init__(self, fold: Fold, probes: np.ndarray, lengths: list[int]) -> None:
        holdout, cost, problem = fold.holdout, fold.path.cost, fold.path.problem
        channels, self._lengths = holdout.batch.targets.shape[2], lengths
        others = np.setdiff1d(np.arange(cost.graph.num_nodes), probes)
        rest = replace(cost, graph=cost.graph.of_nodes(others))
        self._path = Path(rest, problem.sums.of_nodes(torch.from_numpy(others)))
        links = compact(cost.graph.matrix[probes][:, others])
        self._links = Adjacency(links, problem.device)
        self._degree = torch.from_numpy(links.sum(1)).to(problem.device)[:, None, None]
        series = (torch.from_numpy(probes)[:, None] * channels + torch.arange(channels)).flatten()
        starts = torch.arange(len(series)) * len(holdout.split[0]) // len(series)
        basis, in_scores = self._path.problem.basis, holdout.in_scores.flatten()[series]
        self._rehearsal = Rehearsal(
            holdout.batch, basis, holdout.split, series, in_scores, starts, lengths
        )
        weights = problem.node_weight
        self._weights = 1.0 if weights is None else weights[probes, :, None]

    @classmethod
    def in_folds(cls, folds: list[Fold]) -> list["Rejoining"]:
        """One for each fold in which some node has both edges and held-out readings."""
        trials, folds = [], [fold for fold in folds if all(map(len, fold.holdout.split))]
        for seed, fold in enumerate(folds):
            shortest = min(len(other.holdout.split[0]) for other in folds)
            scorable = (fold.held_weights > 0).any(1).cpu().numpy()
            if len(probes := _choose_probes(fold.path.cost.graph, scorable, seed)):
                trials.append(cls(fold, probes, [n for n in _HISTORIES if n <= shortest]))
        return trials

    def errors(self, settings: Settings, allowance: float) -> Tensor:
        """The mean squared error at each length of history."""
        problem, rehearsal = self._path.problem_at(settings), self._rehearsal
        if (solution := self._path.solve(problem, allowance)) is None:
            return self._degree.new_full((len(self._lengths),), math.inf)
        strengths = problem.strengths
        hold = strengths.penalty + strengths.coupling * self._degree
        pull = strengths.coupling * self._links.times(solution)
        if strengths.pooling is not None:
            hold, pull = hold + strengths.pooling, pull + strengths.pooling * solution.mean(0)
        hold = hold.maximum(_LEAST_STIFFNESS * problem.ridge).clamp_min(SMALLEST).expand_as(pull)
        centres, hold = (pull / hold).flatten(0, 1), (hold / self._weights).flatten(0, 1)
        errors = rehearsal.squared_errors(centres, hold, rehearsal.known.readings)
        return errors / rehearsal.held.weights.sum()


def _choose_probes(graph: Graph, eligible: np.ndarray, seed: int) -> np.ndarray:
    """Nodes with edges, none a neighbour of another where the graph allows."""
    order = np.random.default_rng(seed).permutation(np.flatnonzero(eligible & (graph.degree > 0)))
    wanted = min(_MAX_PROBES, max(1, graph.num_nodes // 6))
    probes: list[int] = []
    blocked = np.zeros(graph.num_nodes, bool)
    for node in order:
        if len(probes) == wanted:
            break
        neighbours = graph.neighbours_of(np.array([node]))
        # A node with very many neighbours does not miss a few.
        if not blocked[node] or len(neighbours) > 4 * wanted:
            probes.append(node)
            blocked[neighbours] = True
    return np.array(probes, np.int64)
