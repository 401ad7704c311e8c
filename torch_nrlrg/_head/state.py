"""The fitted state of a head, for all costs, and the changes that lead from one to the next.

Each change makes a new state, so a failure leaves the old one whole.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any, Self

from torch import Tensor

from torch_nrlrg._costs.base import Cost
from torch_nrlrg._head.predict import Readout
from torch_nrlrg._input.arrays import ArrayLike, all_finite
from torch_nrlrg._input.batch import Batch, Layout
from torch_nrlrg._samples.newcomer_rows import read_newcomer_rows
from torch_nrlrg._samples.shared import SharedSums
from torch_nrlrg._samples.sums import Sums
from torch_nrlrg._solve.conditioning import may_cancel, needs_double, warn_if_collinear
from torch_nrlrg._solve.problem import Problem, Solved
from torch_nrlrg._torch.distributed import Group, in_step
from torch_nrlrg.graph._adjacency.structure import Graph


@dataclass(frozen=True)
class State:
    """A problem, its solution, and the map that predicts from it."""

    problem: Problem
    solved: Solved
    readout: Readout
    needs_double: bool  # predicting in float32 would lose too many digits

    @property
    def graph(self) -> Graph:
        return self.problem.graph

    @property
    def layout(self) -> Layout:
        return self.problem.sums.layout

    @property
    def num_samples(self) -> int:
        return self.problem.sums.count

    def buffers(self) -> dict[str, Tensor | None]:
        """The head's buffers, as views of node-major tensors."""
        return self.readout.buffers(self.solved.coefficients, self.layout) | {"Q": self.solved.Q.T}

    def commit(self, adopt: Callable[[Self], None]) -> None:
        """Write the pending edit of old rows and hand over the state, or do neither.

        Those rows are shared with the state before, so an interrupt has to put them back.
        """
        edit = self.solved.edit
        if edit is None:
            return adopt(self)
        coefficients, Q = self.solved.coefficients, self.solved.Q
        linked = edit.nodes[: len(edit.Q)]
        old_rows, old_Q = coefficients.index_select(0, edit.nodes), Q.index_select(0, linked)
        derived = self.readout.tensors()
        old_offsets = [offsets.index_select(0, edit.nodes) for offsets in derived[1:]]

        def write(rows: Tensor, Q_rows: Tensor, readout: list[Tensor]) -> None:
            Q.index_copy_(0, linked, Q_rows)
            for tensor, values in zip([coefficients, *derived], [rows, *readout], strict=True):
                tensor.index_copy_(0, edit.nodes, values)

        mean, rows = self.problem.basis.gram.mean, edit.change.add_(old_rows)
        try:
            write(rows, edit.Q, Readout.of(rows, mean).tensors())
            return adopt(replace(self, solved=replace(self.solved, edit=None)))
        except BaseException:
            write(old_rows, old_Q, [Readout.of(old_rows, mean).single_weight, *old_offsets])
            raise


def fit(cost: Cost, sums: Sums, guess: Tensor | None = None) -> State:
    """The minimiser on these sums. An iteration may start from the coefficients ``guess``."""
    problem = cost.problem(sums)
    return state_of(problem, cost.solve(problem, guess))


def fit_batch(cost: Cost, batch: Batch) -> State:
    """The minimiser on a batch. Gaps are solved from their lists, even if its rows are not kept."""
    keeping = replace(cost, settings=replace(cost.settings, keep_features=True))
    state = fit(cost, (keeping if batch.may_have_gaps else cost).sums(batch))
    if cost.settings.keep_features or not isinstance(sums := state.problem.sums, SharedSums):
        return state
    return replace(state, problem=replace(state.problem, sums=sums.without_rows()))


def fit_batches(cost: Cost, batches: Iterable[Batch], group: Group) -> State:
    """The minimiser on all batches in order, and on all ranks' in rank order."""
    return fit(cost, in_step(lambda: cost.sums_of_all(batches), group=group).over_ranks(group))


def partial_fit(cost: Cost, state: State | None, batch: Batch, forget: float) -> State:
    """The minimiser on a state's samples, with their weights times ``forget``, and a batch."""
    if state is None:
        return fit_batch(cost, batch)
    sums = state.problem.sums.scaled(forget).with_samples(batch)
    return fit(cost, sums, state.solved.coefficients)


def refit(cost: Cost, state: State, kept: Tensor | None = None) -> State:
    """The minimiser of another cost on a state's samples, at its ``kept`` nodes or at all."""
    sums = state.problem.sums if kept is None else state.problem.sums.of_nodes(kept)
    if isinstance(sums, SharedSums) and cost.keeps_readings != (sums.readings is not None):
        if cost.keeps_readings:
            raise ValueError(
                "this kernel has a shared_error, which needs readings that the head has not kept. "
                "Build a head on the new graph and fit it, or call tune."
            )
        sums = replace(sums, readings=None)
    return fit(cost, sums)


def grow(
    cost: Cost,
    state: State,
    links: Any,
    targets: ArrayLike | None,
    features: ArrayLike | None,
    sample_weight: ArrayLike | None,
) -> State:
    """The minimiser with more nodes. ``links`` are their edges or their positions."""
    old, sums, (links, num_new) = cost.graph.num_nodes, state.problem.sums, cost.read_links(links)
    sums = sums.with_nodes(read_newcomer_rows(sums, targets, features, sample_weight, num_new))
    larger = cost.with_newcomers(links, sums)
    larger.check()
    problem = larger.extended_problem(state.problem, sums)
    solved = larger.update(problem, state.solved)
    if not solved.is_local:
        return state_of(problem, solved, old)
    problem.warn_of_uninformed(old)
    added = Readout.of(solved.coefficients[old:], problem.basis.gram.mean)
    return State(problem, solved, state.readout.extended(added), state.needs_double)


def state_of(problem: Problem, solved: Solved, first_new: int = 0) -> State:
    """The state of a solution, with a warning of anything that limits it."""
    coefficients, gram = solved.coefficients, problem.basis.gram
    problem.warn_of_uninformed(first_new)
    if not all_finite(coefficients):
        raise ValueError(
            "W overflows float64: rescale the data or the edge weights, or raise alpha"
        )
    if (cancels := may_cancel(gram)) and not first_new:
        warn_if_collinear(problem, coefficients)
    readout = Readout.of(coefficients, gram.mean)
    return State(problem, solved, readout, cancels and needs_double(gram, coefficients))
