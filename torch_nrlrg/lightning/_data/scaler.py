"""Input scaling that is saved with the model."""

import copy
from collections.abc import Callable, Iterable
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn
from torch_geometric.data import Data

from torch_nrlrg._input.arrays import as_tensor
from torch_nrlrg._input.labels.dimensions import Role
from torch_nrlrg._input.labels.index import Index
from torch_nrlrg._input.labels.names import Names, Shape
from torch_nrlrg._input.labels.saved import labels_entry, load_labels
from torch_nrlrg._torch.devices import sent, state_device, widened
from torch_nrlrg.lightning._batches import placed
from torch_nrlrg.lightning._data.labels import COLUMNS


class Scaler(nn.Module):
    """Standardises the last axis of a tensor or a ``Data``'s ``x``; the identity until fitted.

    It also keeps the names of the training inputs' columns, and puts a frame's in their order.
    """

    mean: Tensor
    std: Tensor
    columns: Index | None = None
    _narrowed: Tensor | None = None  # the mean and std on a device that cannot hold the buffers

    def __init__(self) -> None:
        super().__init__()
        for name in ("mean", "std"):
            self.register_buffer(name, torch.empty(0, dtype=torch.float64))

    @property
    def is_fitted(self) -> bool:
        return self.mean.numel() > 0

    def fit(self, batches: Iterable[Any]) -> Self:
        count, origin = 0, None
        total = squares = torch.zeros((), dtype=torch.float64)
        for inputs in batches:
            rows = widened(_values(inputs)).flatten(0, -2)
            # Sums about the first row do not cancel, however far the values are from zero.
            origin = rows[0] if origin is None else origin
            rows = rows - origin
            count += len(rows)
            total, squares = total + rows.sum(0), squares + (rows**2).sum(0)
        if origin is None or not squares.isfinite().all():
            raise ValueError("the training inputs must be finite; only targets may have gaps")
        std = (squares / count - (total / count) ** 2).clamp(min=0).sqrt()
        self.mean, self.std = origin + total / count, std.masked_fill(std == 0, 1)
        return self._move(_values(inputs).device)

    def as_tensor(self, inputs: Any, nodes: Index | None = None) -> Any:
        """An array or frame as a tensor, in the order of training. Anything else stays as it is."""
        if not (isinstance(inputs, np.ndarray) or hasattr(inputs, "to_numpy")):
            return inputs
        table = Names(self.columns).read_features(inputs, Shape(len(self.mean) or None, 0))
        if len(table.dims) > 2 and table.dims[0].role == Role.NODES:
            table = table.samples_first()
        table = table.aligned(-1, self.columns, COLUMNS)
        if self.columns is not None:
            table.check_length("inputs", -1, len(self.columns), self.columns)
        if len(table.axes) > 2:
            table = table.aligned(1, nodes, "the inputs' nodes")
        return sent(as_tensor("inputs", table.values), self._device)

    def forward(self, inputs: Any) -> Any:
        inputs = self.as_tensor(inputs)
        if not self.is_fitted:
            return inputs
        if _values(inputs).device != self._device:  # as a data module's own tensors are
            inputs = placed(inputs, self._device)
        values = _values(inputs)
        if values.shape[-1:] != self.mean.shape:
            raise ValueError(
                f"inputs must have shape [..., {len(self.mean)}] as in training, "
                f"got {list(values.shape)}. If that was on windows, pass data.latest()."
            )
        dtype = values.dtype if values.is_floating_point() else torch.float32
        mean, std = (self.mean, self.std) if self._narrowed is None else self._narrowed
        scaled = ((values - mean) / std).to(dtype)
        if isinstance(inputs, Tensor):
            return scaled
        inputs = copy.copy(inputs)
        inputs.x = scaled
        return inputs

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """Follow a move to another device, and ignore a cast."""
        return self._move(fn(torch.empty(0, dtype=torch.float32, device=self._device)).device)

    @property
    def _device(self) -> torch.device:
        return (self.mean if self._narrowed is None else self._narrowed).device

    def _move(self, device: torch.device) -> Self:
        self.mean, self.std = widened(self.mean, device), widened(self.std, device)
        is_apart = state_device(device) != device
        self._narrowed = sent(torch.stack([self.mean, self.std]), device) if is_apart else None
        return self

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        if self.columns is not None:
            destination[prefix + "columns"] = labels_entry(self.columns)
            destination[prefix + "num_columns"] = torch.tensor(len(self.columns))

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *args: Any) -> None:
        state_dict = dict(state_dict)
        if prefix + "columns" in state_dict:
            count = int(state_dict.pop(prefix + "num_columns"))
            self.columns = load_labels(state_dict, prefix + "columns", count)
            del state_dict[prefix + "columns"]
        elif prefix + "mean" in state_dict:
            self.columns = None
        for name in ("mean", "std"):
            if prefix + name in state_dict:
                setattr(self, name, self.mean.new_empty(state_dict[prefix + name].shape))
        super()._load_from_state_dict(state_dict, prefix, *args)
        self._move(self._device)


def _values(inputs: Any) -> Tensor:
    values = inputs.x if isinstance(inputs, Data) else inputs
    if not isinstance(values, Tensor):
        raise ValueError(
            f"scaling takes a tensor or a PyG Data with x, got a {type(inputs).__name__}; "
            "pass standardize=False to the data module"
        )
    return values
