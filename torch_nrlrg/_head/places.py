"""What ``NRLRGHead.at`` returns: a map from features to places that are no nodes of the head."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from torch_nrlrg._costs.base import Cost
from torch_nrlrg._error_bars.variance import PLACE_KEYS, ErrorBars
from torch_nrlrg._head.checkpoint import Entry, check_shapes, to_tensor
from torch_nrlrg._head.predict import Readout
from torch_nrlrg._head.predictor import Predictor
from torch_nrlrg._head.state import State
from torch_nrlrg._input.arrays import ArrayLike
from torch_nrlrg._input.batch import Layout
from torch_nrlrg._input.labels.names import Names, Shape
from torch_nrlrg._input.labels.saved import labels_entry, load_labels
from torch_nrlrg._samples.newcomer_rows import read_newcomer_rows
from torch_nrlrg._samples.shared import SharedSums
from torch_nrlrg._solve.problem import Problem
from torch_nrlrg._torch.devices import state_device
from torch_nrlrg._torch.modes import eager
from torch_nrlrg.graph._stations.positions import Positions


class Places(Predictor):
    """Predicts at P places, each as if it alone had joined the head without readings.

    It holds a copy of the head's fit, so it does not follow later changes of the head. It saves
    only its own weights and error bars.

    Attributes:
        W: [K, P] or [K, P, C], float64.
    """

    _version, _FORMAT_VERSION = 2, 1
    _KEYS = ("format_version", "W", "level", "mean", "needs_double", "feature_names", *PLACE_KEYS)
    _UNPICKLED = (*Predictor._UNPICKLED, "_coefficients", "_mean", "_labels", "_pending")

    _coefficients: Tensor  # [P, C, R]
    _mean: Tensor | None
    _labels: Names
    _pending: Callable[[], ErrorBars] | None  # they take long, and many maps do without them

    def __init__(
        self, cost: Cost, state: State, places: Positions, names: Names, device: torch.device
    ) -> None:
        super().__init__()
        # Growth appends into the spare rows that the head itself will grow into.
        sums, solved, first = state.problem.sums, state.solved, cost.graph.num_nodes
        assert isinstance(sums, SharedSums)
        sums = replace(sums, readings=None).of_nodes(torch.arange(first))
        solved = replace(solved, coefficients=solved.coefficients.clone(), Q=solved.Q.clone())
        sums = sums.with_nodes(read_newcomer_rows(sums, None, None, None, len(places)))
        cost = cost.with_newcomers(places, sums)
        problem = replace(state.problem, graph=cost.graph, sums=sums)
        self._labels, self._single_suffices = Names(names.features), not state.needs_double
        self._adopt_last(cost, problem, cost.update(problem, solved).coefficients, first, device)

    def forward(self, features: ArrayLike) -> Tensor:
        """[..., K] to [..., P] or [..., P, C], in the features' dtype; differentiable."""
        return self._predict(features)

    @eager
    def predict_std(self, features: ArrayLike) -> Tensor:
        """The standard deviation of a reading about ``self(features)``, and shaped like that."""
        self._check_buffers()
        return self._predict_std(features)

    def extra_repr(self) -> str:
        return f"in_features={self._shape.width}, num_places={self._shape.num_nodes}"

    @property
    def _names(self) -> Names:
        return self._labels

    def _new_error_bars(self) -> ErrorBars:
        if self._pending is None:
            raise ValueError("predict_std needs a head that has error bars, and this one had none")
        error_bars, self._pending = self._pending(), None
        return error_bars

    def _adopt_last(
        self, cost: Cost, problem: Problem, coefficients: Tensor, first: int, device: torch.device
    ) -> None:
        """Predict at the nodes of a solved problem from ``first`` on."""
        own = coefficients[first:].clone()
        self._adopt(own, problem.basis.gram.mean, problem.sums.layout, device)
        self._pending = partial(cost.error_bars, problem, coefficients, len(own))

    def _adopt(
        self, coefficients: Tensor, mean: Tensor | None, layout: Layout, device: torch.device
    ) -> None:
        buffers = Readout.of(coefficients, mean).buffers(coefficients, layout)
        shape = Shape(coefficients.shape[-1] - (mean is not None), len(coefficients))
        self._coefficients, self._mean = coefficients, mean
        self._show(buffers, device, _shape=shape, _channels=layout.channels)

    def _saved(self) -> dict[str, Tensor]:
        self._check_buffers()
        entries: dict[str, Entry] = {
            "format_version": self._FORMAT_VERSION,
            "W": self._originals["W"],
            "level": self._coefficients[..., self._shape.width :],
            "mean": self._mean,
            "needs_double": not self._single_suffices,
            "feature_names": labels_entry(self._labels.features),
        }
        with suppress(ValueError):  # a fit that leaves no residuals still predicts
            entries |= self._current_error_bars().entries()
        return {key: to_tensor(entries.get(key)) for key in self._KEYS}

    def _restore(self, saved: dict[str, Tensor], device: torch.device) -> None:
        own = {key: saved[key].to(state_device(device), copy=True) for key in self._KEYS}
        weights = torch.atleast_3d(own["W"]).permute(1, 2, 0)
        mean = own["mean"] if own["mean"].numel() else None
        check_shapes(own, {"level": (*weights.shape[:2], int(mean is not None))})
        labels = Names(load_labels(saved, "feature_names", weights.shape[2]))
        error_bars = ErrorBars.of_entries(own, mean) if own["noise"].numel() else None
        layout = Layout(torch.float64, weights.shape[1] if own["W"].dim() == 3 else None)
        self._adopt(torch.cat([weights, own["level"]], -1), mean, layout, device)
        self._labels, self._single_suffices = labels, not saved["needs_double"]
        self._error_bars, self._pending = error_bars, None

    def _upgrade_pickle(self) -> None:
        """It held the whole problem of the head with the places."""
        old = vars(self)
        cost, problem, first = old.pop("_cost"), old.pop("_problem"), old.pop("_first")
        self._labels = old.pop("_names")
        del old["_layout"]
        self._adopt_last(cost, problem, self._coefficients, first, self.W.device)
        self._pickled = self._saved()
