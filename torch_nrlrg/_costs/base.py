"""What every cost must say of itself, and what they all do alike."""

import hashlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import torch
from torch import Tensor

from torch_nrlrg._error_bars.fit_summary import FitSummary, summaries
from torch_nrlrg._error_bars.levels import Levels
from torch_nrlrg._error_bars.priors import Prior, laplacian_prior
from torch_nrlrg._error_bars.variance import ErrorBars
from torch_nrlrg._input.arrays import ArrayLike
from torch_nrlrg._input.batch import Batch, read_batch
from torch_nrlrg._samples.basis import Basis
from torch_nrlrg._samples.node_sums import NodeSums
from torch_nrlrg._samples.shared import SharedSums
from torch_nrlrg._samples.sums import Sums
from torch_nrlrg._settings import Settings
from torch_nrlrg._solve.iterative.refinement import WholeGraph
from torch_nrlrg._solve.problem import Problem, Solved, Strengths, Unsolved
from torch_nrlrg._torch.distributed import Group
from torch_nrlrg.graph._adjacency.reading import read_newcomers
from torch_nrlrg.graph._adjacency.structure import Graph

Scalar = float | Tensor
# The batch, problem, mean, gram and cross of ``Terms``.
Differentiable = tuple[Batch, Problem, Tensor | None, Tensor, Tensor | None]


@dataclass(frozen=True)
class Terms:
    """What a batch's cost depends on besides the coefficients, with its autograd history."""

    batch: Batch
    group: Group
    problem: Problem  # the same as constants, which is what is solved
    rhs: Tensor  # [M, C, r], its right side
    mean: Tensor | None  # [S, K], with a bias
    gram: Tensor  # [S, K, K], G or H
    cross: Tensor | None  # [M, C, R], B, where all series have the Gram matrix G
    alpha: Scalar
    beta: Scalar
    level_beta: Scalar
    pooling: Scalar
    operator: Callable[[Tensor], Tensor]  # multiplies [M, C, R] by L or Ω
    centres: Tensor | float = 0.0  # [M, C, K], toward which α shrinks the weights

    def weights(self, coefficients: Tensor) -> Tensor:
        """[M, C, K], the coefficients without the levels."""
        return coefficients[..., : self.gram.shape[-1]]

    def smoothness(self, coefficients: Tensor, metric: Tensor, of_level: Scalar) -> Tensor:
        """θᵀ (operator ⊗ metric) θ, for a metric [S, K, K] of the weights and one of the level."""
        differences = coefficients - coefficients.mean(0)  # the mean would only cancel
        return self.inner(differences, self.operator(differences), metric, of_level)

    def inner(self, left: Tensor, right: Tensor, metric: Tensor, of_level: Scalar) -> Tensor:
        """The inner product of two [M, C, R] under such a metric."""
        if len(metric) == 1:
            products = (left.flatten(0, 1).T @ right.flatten(0, 1))[None]
        else:
            products = left.permute(1, 2, 0) @ right.transpose(0, 1)
        width = metric.shape[-1]
        value = (products[:, :width, :width] * metric).sum()
        return value if self.mean is None else value + of_level * products[:, -1, -1].sum()


@dataclass(frozen=True)
class Cost(ABC):
    """The squared errors at the readings plus a quadratic penalty, on one graph.

    A subclass states its penalty twice: as a formula to differentiate, and as the strengths that it
    has in the basis. A cost holds no fit.
    """

    width: int
    graph: Graph
    settings: Settings

    # What a user can do in place of a method of the head that this cost lacks, by its name.
    alternatives: ClassVar[Mapping[str, str]] = {}

    @abstractmethod
    def check(self) -> None:
        """Refuse settings that this cost cannot serve on its graph."""

    @abstractmethod
    def penalty(self, terms: Terms, coefficients: Tensor) -> Tensor:
        """All of the cost but the squared errors, differentiable."""

    @abstractmethod
    def strengths(self, basis: Basis) -> Strengths:
        """The same penalty in each direction of the basis."""

    @abstractmethod
    def solve(self, problem: Problem, guess: Tensor | None) -> Solved:
        """The minimiser. An iteration may start from the coefficients ``guess``."""

    def update(self, problem: Problem, previous: Solved) -> Solved:
        """The minimiser, given that of the same problem without its last nodes."""
        old = previous.coefficients
        new = old.mean(0).expand(problem.graph.num_nodes - len(old), -1, -1)
        return self.solve(problem, torch.cat([old, new]))

    def prior(self, problem: Problem, summary: FitSummary) -> Prior:
        """What the penalty says of each node, for the error bars."""
        return laplacian_prior(problem, summary)

    def read_links(self, links: Any) -> tuple[Any, int]:
        """How newcomers join the graph, checked, and their number. By default, by their edges."""
        edges = read_newcomers(links, self.graph)
        return edges, edges[0].shape[0]

    def with_newcomers(self, links: Any, sums: Sums) -> "Cost":
        """This cost on the larger graph. The sums include the newcomers."""
        return replace(self, graph=self.graph.extended(*links))

    def with_unread_rows(self, problem: Problem, coefficients: Tensor) -> Tensor:
        """A solution, with the rows of any nodes that are left out of the equations."""
        return coefficients

    def corrected(self, terms: Terms) -> Terms:
        """A batch's terms, with whatever this cost makes of its readings."""
        return terms

    @property
    def keeps_readings(self) -> bool:
        """Whether a fit needs the readings themselves, besides their sums."""
        return False

    @property
    def remedy_for_few_samples(self) -> str | None:
        """For a batch with no more samples than features; ``None`` if the cost can use one."""
        return "Use batches with N > K."

    def read(
        self,
        features: ArrayLike,
        targets: ArrayLike,
        sample_weight: ArrayLike | None,
        device: torch.device,
    ) -> Batch:
        """The caller's samples, checked."""
        nodes = self.graph.num_nodes
        return read_batch(
            features, targets, sample_weight, width=self.width, num_nodes=nodes, device=device
        )

    def sums(self, batch: Batch) -> Sums:
        """The sums that a fit keeps of a batch."""
        settings = self.settings
        return SharedSums.of(batch, settings.bias, settings.keep_features, self.keeps_readings)

    def sums_of_all(self, batches: Iterable[Batch]) -> Sums:
        """The same of one or more batches, of which it holds one at a time."""
        sums = None
        for batch in batches:
            sums = self.sums(batch) if sums is None else sums.with_samples(batch)
        assert sums is not None
        return sums

    def differentiable(self, batch: Batch, group: Group, for_minimum: bool) -> Differentiable:
        """The problem of all ranks' batches, with the sums that have an autograd history.

        ``for_minimum`` says that only the least cost is wanted, and not its minimiser.
        """
        sums = SharedSums.of_batch(batch, self.settings.bias, group)
        mean = None if sums.mean is None else sums.mean.detach()
        constant = replace(sums, mean=mean, gram=sums.gram.detach(), cross=sums.cross.detach())
        # Gradients leave the span of the samples, and the kriging cost's metric acts out there too.
        problem = self.problem(constant.finished(by_rows=self.graph.is_laplacian))
        mean, cross = None if sums.mean is None else sums.mean[None], sums.cross
        return batch, problem, mean, sums.gram[None], cross if problem.sums.are_uniform else None

    def extended_problem(self, smaller: Problem, sums: Sums) -> Problem:
        """The problem on sums with more nodes than a ``smaller`` one has, which keeps its basis."""
        return replace(smaller, graph=self.graph, sums=sums)

    def problem(self, sums: Sums) -> Problem:
        """The normal equations on these sums."""
        sums, settings = sums.finished(), self.settings
        weights, channels = self.graph.node_weight_on(sums.observed.device), sums.observed.shape[1]
        if weights is not None and weights.shape[1] not in (1, channels):
            raise ValueError(
                f"node_weight is for {weights.shape[1]} channels, and the targets have {channels}: "
                "set node_weight to None, or call tune"
            )
        gram = sums.decomposed(settings.bias, weights)
        basis = Basis.of(gram, settings.alpha)
        return Problem(self.graph, settings, sums, basis, self.strengths(basis))

    def by_basis(self, problem: Problem) -> Iterator[tuple[slice, Problem]]:
        """The problem, or that of each channel where each has its own basis."""
        if len(problem.basis.values) == 1:
            yield slice(None), problem
            return
        assert isinstance(problem.sums, NodeSums)
        for channel in range(len(problem.basis.values)):
            at = slice(channel, channel + 1)
            yield at, self.of_channels(at).problem(problem.sums.of_channels(at))

    def of_channels(self, channels: slice) -> "Cost":
        """This cost with the node weights of some channels."""
        if (weights := self.graph.node_weight) is None or weights.shape[1] == 1:
            return self
        return replace(self, graph=self.graph.with_node_weight(weights[:, channels]))

    def error_bars(self, problem: Problem, coefficients: Tensor, num_places: int = 0) -> ErrorBars:
        """Those of all nodes, or of the last so many, each as if it alone had joined."""
        groups = (
            (replace(summary, num_places=num_places), self.prior(part, summary))
            for channels, part in self.by_basis(problem)
            for summary in summaries(part, coefficients[:, channels])
        )
        bars, table = ErrorBars(groups, self.settings.noise_scale), self.settings.level_factors
        if len(table) == coefficients.shape[1]:  # else it is of other targets
            levels = Levels.of(problem.basis.gram, coefficients[-num_places:])
            bars.by_level = levels, coefficients.new_tensor(table)
        return bars

    def describe(self) -> dict[str, object]:
        """What the ranks of a process group must agree on."""
        weights = self.graph.node_weight
        return {
            "node_weight": None
            if weights is None
            else hashlib.sha256(weights.tobytes()).hexdigest(),
            "graph": self.graph.fingerprint,
            "settings": self.settings,
            "in_features": self.width,
        }

    def require(self, method: str) -> None:
        """Refuse a method of the head that this cost lacks."""
        if method in self.alternatives:
            raise ValueError(f"{method} does not apply to this head: {self.alternatives[method]}")


def iterated(problem: Problem, rhs: Tensor, guess: Tensor | None) -> tuple[Tensor, Unsolved | None]:
    """The coefficients [M, C, R] by the solver "cg", from a right side in the basis."""
    if guess is not None:  # nothing would move an uninformed node away from its guess
        guess = None if problem.uninformed_nodes() else problem.basis.rotate(guess)
    solution, unsolved = WholeGraph(problem).solve(rhs, guess)
    return problem.basis.unrotate(solution), unsolved
