"""``tune`` on a kriging graph, in three steps that need no solve on the whole graph.

α is that of each station's own ridge regression on held-out rows. The kernel best predicts each
station's readings from its neighbours' regressions. The strengths best serve stations that keep
only a few readings, and those that keep all.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from torch_nrlrg._costs.kriging.newcomer_trials import Trials, trials
from torch_nrlrg._costs.kriging.old_stations import OldStations
from torch_nrlrg._costs.kriging.own_ridge import OwnRidge, most_series
from torch_nrlrg._costs.kriging.panel import HeldOut, Panel
from torch_nrlrg._costs.protocol import Candidates
from torch_nrlrg._equations.conditioning import least_alphas
from torch_nrlrg._equations.settings import Settings
from torch_nrlrg._input.batch import Batch
from torch_nrlrg._torch.progress import progress
from torch_nrlrg._tuning.folds import DEFAULT_FOLDS, Split, read_splits
from torch_nrlrg._tuning.grid import Tuning, axes_for, axis_for
from torch_nrlrg._tuning.lattice import Lattice, Listed, Open, Score
from torch_nrlrg.graph._kriging_kernel import SMOOTHNESSES, KrigingKernel, Scales
from torch_nrlrg.graph._kriging_parents import ParentGraph

Axis = Listed | Open
Fold = tuple[Panel, HeldOut]

_MAX_HELD_OUT_ROWS = 256  # of a fold, evenly spread
_LEAST_STATIONS = 4  # fewer say nothing of a kernel, so the graph keeps its own
_STRENGTHS = Open(1.0, -2, 2, per_decade=4)  # about the number of readings that parents are worth
_WEAKEST, _STRONGEST = 1e-6, 1e3  # beyond them nothing is gained, and the equations turn stiff
_ODDS = Open(1.0, -2, 2, per_decade=4)  # x stands for the share x / (1 + x)
_LENGTHS = Open(1.0, -1, 2, per_decade=4, start=1)  # in spacings
_DRIFTS = Open(1.0, -2, 1, per_decade=4, start=0)  # its square is a semivariance at one spacing
# Newcomers must gain twice the fraction that the old stations lose, as in the paper's cost.
_OLD_STATIONS_WEIGHT = 2 / 3
_LEAST_SHARE = 0.01  # of the nugget and the isotropy, which keep the equations regular
_FAR = 100.0  # a greater length or drift changes no weight, and only costs digits


def search(
    graph: ParentGraph, settings: Settings, batch: Batch, candidates: Candidates, splits: Any
) -> tuple[KrigingKernel, Settings, Tuning]:
    count = len(batch.features)
    if count < 2:
        raise ValueError(f"tune needs at least 2 samples, got {count}")
    pairs = _default_splits(batch) if splits is None else read_splits(splits, count)
    with progress("Tuning the head", unit="candidates") as bar, torch.device("cpu"):

        def best(axes: Sequence[Axis], score: Score) -> tuple[list[float], Lattice]:
            def counted(values: Sequence[float]) -> float:
                bar.update()
                return score(values)

            lattice = Lattice(axes)
            return lattice.values(lattice.search(counted)), lattice

        whole = Panel.of(batch, _weighty(batch, torch.arange(count)), graph, settings)
        if whole is None:
            raise ValueError("tune needs readings of positive weight, got only gaps")
        alphas, *strengths = _axes(whole, candidates)
        folds = _folds(batch, pairs, graph, settings)
        least = float(least_alphas(whole.system).max()) if isinstance(alphas, Open) else 0.0
        of_alpha = _ridge_score(folds)
        (alpha,), ridge = best([alphas], lambda v: of_alpha(v) if v[0] >= least else math.inf)
        kernel, folds = graph.kernel, [fold for fold in folds if _has_enough_stations(fold[0])]
        if _has_enough_stations(whole):
            kernel = _best_kernel(whole, alpha, Scales.of(graph.positions), best)
        rehearsal = _Rehearsal(folds, graph, kernel, alpha)

        def at(values: Sequence[float]) -> tuple[Settings, KrigingKernel]:
            beta, level, isotropy, shared = values
            return (
                replace(
                    settings, alpha=alpha, beta=beta, bias_beta=level if settings.bias else None
                ),
                replace(
                    kernel,
                    isotropy=max(_share(isotropy), _LEAST_SHARE),
                    shared_error=_share(shared),
                ),
            )

        def of_strengths(values: Sequence[float]) -> float:
            searched = [
                v for v, axis in zip(values, strengths, strict=False) if isinstance(axis, Open)
            ]
            if not all(_WEAKEST <= value <= _STRONGEST for value in searched):
                return math.inf
            return rehearsal.score(*at(values))

        shared = _ODDS if settings.keep_features and rehearsal.new else Listed([0.0])
        chosen, newcomers = best([*strengths, _ODDS, shared], of_strengths)
    tuned, kernel = at(chosen)
    return kernel, tuned, _tuning(ridge, newcomers, tuned, bool(folds))


def _has_enough_stations(panel: Panel) -> bool:
    return panel.neighbours.shape[1] > 0 and len(panel.tried) >= _LEAST_STATIONS


def _share(odds: float) -> float:
    """Rounded, so that a share that does not matter becomes exactly 0."""
    return round(odds / (1 + odds), 3)


def _weighty(batch: Batch, rows: torch.Tensor) -> torch.Tensor:
    return rows if batch.weights is None else rows[batch.weights[rows].cpu() > 0]


def _default_splits(batch: Batch) -> list[Split]:
    """Contiguous folds of the rows that have any reading."""
    rows = torch.arange(len(batch.features))
    if batch.may_have_gaps:
        read = torch.cat([~part.isnan().flatten(1).all(1) for part in batch.targets.split(32)])
        rows = rows[read.cpu()] if read.sum() > 1 else rows
    pairs = read_splits(min(DEFAULT_FOLDS, len(rows)), len(rows))
    return [(rows[training], rows[validation]) for training, validation in pairs]


def _axes(whole: Panel, candidates: Candidates) -> list[Axis]:
    """For α, β and β_b."""
    settings = whole.system.settings
    alphas = axes_for(whole.system.statistics.gram.diagonal(), 1.0, settings, candidates)[0]
    axes = {
        "alphas": replace(alphas, per_decade=4) if isinstance(alphas, Open) else alphas,
        "betas": axis_for("betas", candidates["betas"], _STRENGTHS),
        "bias_betas": axis_for(
            "bias_betas", candidates["bias_betas"], _STRENGTHS if settings.bias else Listed([1.0])
        ),
    }
    for name, axis in axes.items():
        if isinstance(axis, Listed) and not all(axis.candidates):
            raise ValueError(f"{name} must be positive on a kriging graph, got {axis.candidates}")
    return list(axes.values())


def _folds(batch: Batch, pairs: list[Split], graph: ParentGraph, settings: Settings) -> list[Fold]:
    folds = []
    for training, validation in pairs:
        rows = _weighty(batch, validation)
        if len(rows) and (panel := Panel.of(batch, _weighty(batch, training), graph, settings)):
            held = HeldOut.of(batch, rows[:: math.ceil(len(rows) / _MAX_HELD_OUT_ROWS)], panel)
            folds += [(panel, held)] if held.seen.any() else []
    if not folds:
        raise ValueError(
            "expected a station with readings in both the training and the validation rows of a "
            "split, got only gaps in one of them"
        )
    return folds


def _ridge_score(folds: list[Fold]) -> Score:
    """With wide features on fewer series, as all folds' Gram matrices are held at once."""
    parts = []
    for panel, held in folds:
        scored = held.seen.any(1).nonzero()[:, 0]
        scored = scored[:: math.ceil(len(scored) * len(folds) / most_series(panel.rows.shape[1]))]
        parts.append((OwnRidge.of(panel.system, panel.tried[scored].numpy()), held, scored))
    return lambda values: _mean(
        held.score(own.solve(own.cross, values[0]), scored) for own, held, scored in parts
    )


def _best_kernel(
    panel: Panel,
    alpha: float,
    scales: Scales,
    best: Callable[[Sequence[Axis], Score], tuple[list[float], Lattice]],
) -> KrigingKernel:
    # The weights sum to 1, so a station's error is a quadratic form in them.
    fitted, root = panel.fits(alpha) @ panel.rows.T, panel.weights.sqrt()
    forms = []
    for station, neighbours in zip(panel.tried, panel.neighbours, strict=True):
        errors = (panel.readings[:, station] - fitted[neighbours]).nan_to_num_() * root
        forms.append((errors @ errors.T).numpy())
    form = np.stack(forms)

    def kernel_at(values: Sequence[float]) -> KrigingKernel:
        smoothness, nugget, length, *drift = values
        nugget, length = min(max(_share(nugget), _LEAST_SHARE), 1 - _LEAST_SHARE), min(length, _FAR)
        return scales.kernel(length, nugget, smoothness, np.minimum(drift, _FAR))

    def score(values: Sequence[float]) -> float:
        weights = panel.neighbourhoods.krige(kernel_at(values))[0]
        return float((weights[:, None] @ form @ weights[..., None]).sum())

    axes = [_ODDS, _LENGTHS, *[_DRIFTS] * len(scales.steps)]
    # Each smoothness has a valley of its own.
    ends = [best([Listed([smoothness]), *axes], score)[0] for smoothness in SMOOTHNESSES]
    return kernel_at(min(ends, key=score))


class _Rehearsal:
    """Scores strengths on the folds, for newcomers and for the old stations."""

    def __init__(
        self, folds: list[Fold], graph: ParentGraph, kernel: KrigingKernel, alpha: float
    ) -> None:
        self.old: list[OldStations] = []
        self.new: dict[int, list[Trials]] = {}
        for number, (panel, held) in enumerate(folds):
            fits = panel.fits(alpha)
            self.old.append(OldStations.of(panel, held, fits, graph, kernel))
            for count, some in trials(panel, held, fits, kernel, alpha, (number, len(folds))):
                self.new.setdefault(count, []).append(some)

    def score(self, settings: Settings, kernel: KrigingKernel) -> float:
        """A geometric mean of the mean squared errors."""
        means = [
            _mean(part.score(settings, kernel) for part in parts)
            for parts in (self.old, *self.new.values())
        ]
        newcomers = math.prod(mean ** (1 / len(self.new)) for mean in means[1:])
        return means[0] ** _OLD_STATIONS_WEIGHT * newcomers ** (1 - _OLD_STATIONS_WEIGHT)


def _mean(sums: Iterable[np.ndarray]) -> float:
    squares, weight = sum(sums, np.zeros(2))
    return float(squares / weight) if weight else 0.0


def _tuning(ridge: Lattice, newcomers: Lattice, chosen: Settings, were_tried: bool) -> Tuning:
    """Each step's scores lie on the line, or in the plane, through the chosen setting."""
    (alphas,), own, _ = ridge.tables()
    (betas, levels, *_), tried, _ = newcomers.tables()
    scores = own.new_full((2, len(alphas), len(betas), len(levels)), torch.nan)
    level = levels.tolist().index(chosen.bias_beta) if chosen.bias else 0
    scores[0, :, betas.tolist().index(chosen.beta), level] = own
    if were_tried:
        least = np.fmin.reduce(tried.flatten(2).numpy(), axis=2)
        scores[1, alphas.tolist().index(chosen.alpha)] = torch.from_numpy(least)
    return Tuning(alphas, betas, levels if chosen.bias else None, scores[0], scores[1], "folds")
