"""The base class of the head and of the module from ``at``: a linear map, shown as buffers."""

from collections.abc import Callable
from typing import Any, ClassVar

import torch
import torch.distributed as dist
from torch import Tensor
from torch.masked import MaskedTensor

from torch_nrlrg._error_bars.variance import ErrorBars
from torch_nrlrg._head.predict import predict, predict_std
from torch_nrlrg._input.arrays import ArrayLike, device_of_results
from torch_nrlrg._input.labels.names import Names, Shape
from torch_nrlrg._torch.modes import without_autograd
from torch_nrlrg._torch.saving import SavedModule

Buffers = dict[str, Tensor | None]


class _GuardedBuffers(Buffers):
    """Views of a state, which turn into copies when torch first lists them.

    Whoever lists buffers may keep them, as ``torch.export`` does, or write to them, as weight
    averaging does. With copies, growth in place cannot change the first, nor the second the state.

    Among several processes none are listed. DDP would write rank 0's W over that of the others,
    and only the outermost module can ask it not to.
    """

    views: Buffers

    def items(self) -> Any:
        if not torch.compiler.is_compiling() and self["W"] is self.views["W"]:
            self._copy_views()
        return {}.items() if dist.is_available() and dist.is_initialized() else super().items()

    @without_autograd
    def _copy_views(self) -> None:
        for name, view in self.views.items():
            if view is not None:  # with the same strides, products round the same
                self[name] = view.new_empty_strided(view.shape, view.stride()).copy_(view)


class Predictor(SavedModule):
    """Predicts from buffers that show its state, and has error bars for those predictions."""

    _UNPICKLED: ClassVar[tuple[str, ...]] = ("_shape", "_originals", "_error_bars")

    W: Tensor
    _originals: Buffers
    _error_bars: ErrorBars | None  # once predict_std has asked for them
    # What forward branches on is kept as plain values, which torch.compile can guard.
    _shape: Shape
    _channels: int | None
    _single_suffices: bool

    @property
    def _names(self) -> Names:
        raise NotImplementedError

    def _new_error_bars(self) -> ErrorBars:
        raise NotImplementedError

    def _show(self, buffers: Buffers, device: torch.device, **attributes: Any) -> None:
        """Take on new buffers and attributes in one step, which an interrupt cannot split."""
        for name, buffer in buffers.items():
            if buffer is not None and buffer.dtype == torch.float32:
                buffers[name] = buffer.to(device)
        guarded = _GuardedBuffers(dict(self._buffers) | buffers)
        guarded.views = buffers
        shown = {"_buffers": guarded, "_originals": buffers}
        vars(self).update(shown | {"_device": device, "_error_bars": None} | attributes)

    def _predict(self, features: ArrayLike) -> Tensor:
        if isinstance(features, Tensor) and type(features) is not MaskedTensor:
            buffers, single = self._buffers, self._single_suffices
            return predict(features, buffers, single, self._channels, self._shape)
        return self._on_aligned(self._predict, features)

    def _predict_std(self, features: ArrayLike) -> Tensor:
        bars, form = self._current_error_bars(), (self._channels, self._shape, self.W.device)
        return self._on_aligned(lambda rows: predict_std(rows, bars, *form), features)

    @without_autograd
    def _current_error_bars(self) -> ErrorBars:
        if self._error_bars is None:
            self._error_bars = self._new_error_bars()
        return self._error_bars

    def _on_aligned(self, function: Callable[[Tensor], Tensor], features: ArrayLike) -> Tensor:
        device = device_of_results(features, self.W.device)
        return self._names.predict(lambda rows: function(rows.to(device)), features, self._shape)

    def _check_buffers(self) -> None:
        """Refuse to use a state that the predictions no longer come from."""
        for name in ("W", "_offset"):
            shown, original = self._buffers[name], self._originals[name]
            if shown is None or original is None or shown is original or shown.is_meta:
                continue
            # The average of equal values differs from them by rounding.
            if not torch.allclose(shown, original, rtol=1e-9, atol=0):
                raise ValueError(
                    f"the buffers of this {type(self).__name__} were overwritten, as by weight "
                    "averaging, and no longer match its fit. Fit the head on the averaged "
                    "backbone's features, or load a state_dict into it."
                )

    def __getstate__(self) -> dict[str, Any]:
        buffers = dict(self._buffers) | dict.fromkeys(self._originals)
        return super().__getstate__() | {"_buffers": buffers}
