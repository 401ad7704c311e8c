"""The part of the head that makes its state behave under ``nn.Module``'s machinery."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from torch_nrlrg._costs.choice import cost_of
from torch_nrlrg._costs.protocol import Cost, Fitted
from torch_nrlrg._module import checkpoint_format
from torch_nrlrg._torch.modes import lasting
from torch_nrlrg._torch.spare_rows import moved


class StatefulModule(nn.Module):
    """Holds a cost and a fitted state, and shows that state as buffers."""

    W: Tensor
    Q: Tensor
    _offset: Tensor | None
    _single_weight: Tensor
    _single_offset: Tensor | None

    _cost: Cost[Any]
    _state: Fitted | None
    # What forward branches on is kept as plain values, which torch.compile can guard.
    _is_fitted: bool
    _single_suffices: bool
    _channels: int | None

    def __init__(self, cost: Cost[Any]) -> None:
        super().__init__()
        self.in_features = cost.width
        for name in ("W", "Q", "_offset", "_single_weight", "_single_offset"):
            self.register_buffer(name, None, persistent=not name.startswith("_"))
        self._adopt(cost, None, torch.get_default_device())

    def _commit(self, state: Fitted) -> None:
        cost = cost_of(self.in_features, state.graph, state.settings)
        state.commit(lambda done: self._adopt(cost, done, self.W.device))

    @lasting
    def _adopt(self, cost: Cost[Any], state: Fitted | None, device: torch.device) -> None:
        attributes = {
            "_cost": cost,
            "_state": state,
            "_is_fitted": state is not None,
            "_single_suffices": state is not None and not state.needs_double,
            "_channels": None if state is None else state.layout.channels,
            "_buffers": self._buffers_of(state, device),
        }
        self.__dict__.update(attributes)  # in one step, which an interrupt cannot split

    def _buffers_of(self, state: Fitted | None, device: torch.device) -> dict[str, Tensor | None]:
        if state is not None:
            return dict(self._buffers) | state.buffers()
        # Empty, so that DDP has nothing to broadcast even if the ranks' graphs differ.
        W, Q = (torch.empty(self.in_features, 0, dtype=torch.float64, device=device) for _ in "WQ")
        derived = dict.fromkeys(("_offset", "_single_weight", "_single_offset"))
        return dict(self._buffers) | derived | {"W": W, "Q": Q}

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Any:
        """Follow a move to another device, and ignore a cast."""
        device = fn(self.W.new_empty(0)).device
        if device != self.W.device:
            self._adopt(self._cost, lasting(moved)(self._state, device), device)
        return self

    @lasting
    def _saved(self) -> dict[str, Tensor]:
        return checkpoint_format.save(self._cost, self._state)

    @lasting
    def _restore(self, saved: dict[str, Tensor], device: torch.device) -> None:
        self._adopt(*checkpoint_format.load(saved, self.in_features, device), device)

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        destination.update({prefix + key: value for key, value in self._saved().items()})

    def _load_from_state_dict(
        self,
        state_dict: dict[str, Any],
        prefix: str,
        local_metadata: dict[str, Any],
        strict: bool,
        missing_keys: list[str],
        unexpected_keys: list[str],
        error_msgs: list[str],
    ) -> None:
        given = {k.removeprefix(prefix): v for k, v in state_dict.items() if k.startswith(prefix)}
        given = checkpoint_format.migrated(given)
        saved = {key: given[key] for key in checkpoint_format.KEYS if key in given}
        missing = [prefix + key for key in checkpoint_format.KEYS if key not in given]
        missing_keys.extend(missing)
        unexpected_keys.extend(prefix + key for key in given if key not in saved)
        try:
            if "format_version" in saved:
                checkpoint_format.check_version(saved["format_version"])
            if saved and missing:
                raise ValueError(f"a head loads whole or not at all, and {missing[0]} is missing")
            if saved:
                device = saved["W"].device if self.W.is_meta else self.W.device
                self._restore(saved, device)
        except ValueError as error:
            error_msgs.append(f"Cannot load the NRLRGHead {prefix[:-1]}".strip() + f": {error}")

    # Copies and pickles go through the checkpoint format: they share no memory that `grow` edits
    # in place, hold no spare room, and do not depend on the internal classes.
    def __getstate__(self) -> dict[str, Any]:
        attributes = super().__getstate__()
        for name in ("_cost", "_state"):
            del attributes[name]
        buffers = self._buffers_of(None, self.W.device)
        return attributes | {"_buffers": buffers, "_pickled": self._saved()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._restore(checkpoint_format.migrated(self.__dict__.pop("_pickled")), self.W.device)
