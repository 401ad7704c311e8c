"""A fitted head's state. Each change makes a new one, so a failure leaves the old one whole."""

import math
import warnings
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import scipy.sparse as sp
import torch
from torch import Tensor

from torch_nrlrg import solvers
from torch_nrlrg._basis import decompose
from torch_nrlrg._distributed import Group, gather, in_step
from torch_nrlrg._inputs import ArrayLike, Batch, Layout, all_finite, read_batch
from torch_nrlrg._readout import Readout, cancels
from torch_nrlrg._settings import Settings
from torch_nrlrg._statistics import Statistics, collect
from torch_nrlrg._storage import append, moved
from torch_nrlrg.errors import NRLRGWarning
from torch_nrlrg.graph._structure import Graph
from torch_nrlrg.solvers.system import Solved, System

_HOST = torch.device("cpu")
_TURN_PER_ROW = 2.4  # radians; part of the checkpoint format


def checksum_of(features: Tensor) -> Tensor:
    """[2, K], one Fourier coefficient of the rows. Unlike G, it depends on their order."""
    angles = torch.arange(len(features), device=features.device).double() * _TURN_PER_ROW
    return torch.stack([angles.cos(), angles.sin()]) @ features


@dataclass(frozen=True)
class History:
    """The rows that a newcomer's readings are paired with."""

    features: Tensor  # [N, K]
    weights: Tensor  # [N]


@dataclass(frozen=True)
class Samples:
    """All that a head remembers of its training data."""

    statistics: Statistics
    history: History | None
    checksum: Tensor
    layout: Layout

    @classmethod
    def of(cls, batch: Batch, settings: Settings) -> "Samples":
        history = None
        if settings.keep_features:
            features, weights = batch.features, batch.weights
            history = History(
                features.clone(memory_format=torch.contiguous_format),
                features.new_ones(len(features)) if weights is None else weights.clone(),
            )
        return cls(
            collect(batch, settings.bias), history, checksum_of(batch.features), batch.layout
        )

    def system(self, graph: Graph, settings: Settings) -> System:
        self.statistics.check()
        return System(graph, self.statistics.ready_to_grow(), decompose(self.statistics), settings)

    def merged(self, later: "Samples", forget: float = 1.0) -> "Samples":
        if later.layout.channels != self.layout.channels:
            expected, got = (
                "[N, M]" if channels is None else f"[N, M, {channels}]"
                for channels in (self.layout.channels, later.layout.channels)
            )
            raise ValueError(f"targets must have shape {expected} like the earlier ones, got {got}")
        history = None
        if self.history is not None and later.history is not None:
            weights = self.history.weights if forget == 1 else self.history.weights * forget
            history = History(
                append(self.history.features, later.history.features),
                append(weights, later.history.weights),
            )
        statistics = self.statistics.scaled(forget).merged(later.statistics)
        angle = self.statistics.count * _TURN_PER_ROW
        cos, sin = math.cos(angle), math.sin(angle)
        turn = self.checksum.new_tensor([[cos, -sin], [sin, cos]])
        return Samples(statistics, history, self.checksum + turn @ later.checksum, self.layout)


def accumulate(
    batches: Iterable[Sequence[ArrayLike]],
    graph: Graph,
    settings: Settings,
    width: int,
    device: torch.device,
    group: Group,
) -> Samples:
    """The samples of all batches in order, and of all ranks in rank order."""
    read = partial(read_batch, width=width, num_nodes=graph.num_nodes, device=device)

    def local() -> Samples | None:
        samples = None
        for batch in batches:
            if not isinstance(batch, tuple | list) or len(batch) not in (2, 3):
                raise ValueError(
                    "each batch must be (features, targets) or (features, targets, "
                    f"sample_weight), got a {type(batch).__name__} of another form"
                )
            more = Samples.of(read(*batch), settings)
            samples = more if samples is None else samples.merged(more)
        return samples

    shares = [in_step(local, lambda _: describe(graph, settings, width), group)]
    if group is not None:
        shares = [moved(share, device) for share in gather(moved(shares[0], _HOST), group)]
    present = [share for share in shares if share is not None]
    if not present:
        raise ValueError("expected at least one batch, got none")
    samples = present[0]
    for share in present[1:]:
        samples = samples.merged(share)
    return samples


def describe(graph: Graph, settings: Settings, width: int) -> dict[str, object]:
    """What ranks must agree on."""
    return {"graph": graph.fingerprint, "settings": settings, "in_features": width}


@dataclass(frozen=True)
class State:
    system: System
    history: History | None
    checksum: Tensor
    layout: Layout
    solved: Solved
    readout: Readout

    @classmethod
    def solve(cls, system: System, samples: Samples) -> "State":
        solved = solvers.choose(system).fit(system)
        warn_of_uninformed(system)
        readout = _readout(solved, system.statistics)
        return cls(system, samples.history, samples.checksum, samples.layout, solved, readout)

    @property
    def samples(self) -> Samples:
        return Samples(self.system.statistics, self.history, self.checksum, self.layout)

    def grown(self, rows: sp.csr_array, newcomers: Batch) -> "State":
        old, statistics = self.system.graph.num_nodes, self.system.statistics
        system = replace(
            self.system,
            graph=self.system.graph.extended(rows),
            statistics=statistics.with_nodes(newcomers),
        )
        solved = solvers.choose(system).grow(system, self.solved)
        warn_of_uninformed(system, old)
        if solved.edit is None:
            readout = _readout(solved, system.statistics)
        else:
            added = Readout.of(solved.coefficients[old:], statistics.mean, False)
            readout = self.readout.extended(added)
        return replace(self, system=system, solved=solved, readout=readout)

    def commit(self, adopt: Callable[["State"], None]) -> None:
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

        mean, rows = self.system.statistics.mean, edit.change.add_(old_rows)
        try:
            write(rows, edit.Q, Readout.of(rows, mean, False).tensors())
            return adopt(replace(self, solved=replace(self.solved, edit=None)))
        except BaseException:
            write(old_rows, old_Q, [Readout.of(old_rows, mean, False).single_weight, *old_offsets])
            raise


def _readout(solved: Solved, statistics: Statistics) -> Readout:
    coefficients = solved.coefficients
    if not all_finite(coefficients):
        raise ValueError(
            "W overflows float64: rescale the data or the edge weights, or raise alpha"
        )
    return Readout.of(coefficients, statistics.mean, cancels(coefficients, statistics))


def warn_of_uninformed(system: System, first: int = 0) -> None:
    if system.statistics.has_gaps and (nodes := system.uninformed_nodes(first)):
        listed = ", ".join(map(str, nodes[:10])) + (", ..." if len(nodes) > 10 else "")
        warnings.warn(
            f"Nothing informs node {listed}: no readings, and no path to a node with readings "
            "(or beta or bias_beta is 0). Its weights or level stay at zero until that changes.",
            NRLRGWarning,
            stacklevel=2,
        )
