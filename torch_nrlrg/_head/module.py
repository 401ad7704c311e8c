"""The part of the head that holds its state, and saves, restores and moves it."""

from collections.abc import Callable

import torch
from torch import Tensor

from torch_nrlrg._costs import cost_of
from torch_nrlrg._costs.base import Cost
from torch_nrlrg._error_bars.variance import ErrorBars
from torch_nrlrg._head import checkpoint
from torch_nrlrg._head.metadata import Metadata
from torch_nrlrg._head.predictor import Buffers, Predictor
from torch_nrlrg._head.sample_aligner import shape_of
from torch_nrlrg._head.state import State
from torch_nrlrg._input.labels.names import Names
from torch_nrlrg._torch.devices import HOST, state_device
from torch_nrlrg._torch.modes import without_autograd
from torch_nrlrg._torch.tensors import moved

_DERIVED = ("_offset", "_single_weight", "_single_offset")


class StatefulModule(Predictor):
    """Holds a cost and a fitted state, and predicts from that state."""

    _FORMAT_VERSION, _KEYS = checkpoint.FORMAT_VERSION, checkpoint.KEYS
    _UNPICKLED = (*Predictor._UNPICKLED, "_cost", "_state", "_metadata", "_digest_of_weights")

    Q: Tensor
    _cost: Cost
    _state: State | None
    _metadata: Metadata
    _is_fitted: bool
    # A model that holds the head may set the function. Each fit then records its result.
    _digest_of_weights: Callable[[], bytes | None] | None = None
    _fitted_on: bytes | None = None

    def __init__(self, cost: Cost, metadata: Metadata) -> None:
        super().__init__()
        self.in_features = cost.width
        for name in ("W", "Q", *_DERIVED):
            self.register_buffer(name, None, persistent=name not in _DERIVED)
        self._adopt(cost, None, metadata, self._device)

    @property
    def _names(self) -> Names:
        return self._metadata.names

    def _new_error_bars(self) -> ErrorBars:
        assert self._state is not None
        return self._cost.error_bars(self._state.problem, self._state.solved.coefficients)

    def _commit(self, state: State, metadata: Metadata, anew: bool = False) -> None:
        """``anew`` says that the state keeps none of the earlier samples."""
        if not (anew := anew or self._state is None):
            self._check_buffers()
        cost = cost_of(self.in_features, state.graph, state.problem.settings)
        state.commit(lambda done: self._adopt(cost, done, metadata, self._device))
        if anew:
            self._fitted_on = self._digest_of_weights() if self._digest_of_weights else None

    @without_autograd
    def _adopt(
        self, cost: Cost, state: State | None, metadata: Metadata, device: torch.device
    ) -> None:
        self._show(
            self._empty_buffers(device) if state is None else state.buffers(),
            device,
            _cost=cost,
            _state=state,
            _metadata=metadata,
            _is_fitted=state is not None,
            _shape=shape_of(cost),
            _channels=None if state is None else state.layout.channels,
            _single_suffices=state is not None and not state.needs_double,
        )

    def _empty_buffers(self, device: torch.device) -> Buffers:
        W = torch.empty(self.in_features, 0, dtype=torch.float64, device=state_device(device))
        return {"W": W, "Q": W.clone(), **dict.fromkeys(_DERIVED)}

    def _move(self, device: torch.device) -> None:
        self._check_buffers()
        state, home = self._state, state_device(device)
        state = state if home == self.W.device else moved(state, home)
        self._adopt(self._cost, state, self._metadata, device)

    def _saved(self) -> dict[str, Tensor]:
        self._check_buffers()
        digest = torch.tensor(list(self._fitted_on or b""), dtype=torch.uint8, device=HOST)
        return checkpoint.save(self._cost, self._state, self._metadata) | {"fitted_on": digest}

    def _restore(self, saved: dict[str, Tensor], device: torch.device) -> None:
        self._adopt(*checkpoint.load(saved, self.in_features, state_device(device)), device)
        self._fitted_on = bytes(saved["fitted_on"].tolist()) or None

    def _migrated(self, saved: dict[str, Tensor]) -> dict[str, Tensor]:
        return checkpoint.migrated(saved)

    def _upgrade_pickle(self) -> None:
        self._device = self.W.device
