"""Saving, loading, pickling and moving, for modules whose state is not a set of parameters."""

from collections.abc import Callable
from multiprocessing.context import get_spawning_popen
from typing import Any, ClassVar, Self

import torch
from torch import Tensor, nn

from torch_nrlrg._torch.modes import without_autograd


class SavedModule(nn.Module):
    """A module that writes its state as a flat mapping of tensors, and restores it from one.

    The mapping serves as the ``state_dict``, and for pickles and copies, which thus share no memory
    with the module and name no internal class. It loads whole or not at all. The module follows a
    move to another device, and ignores a cast. Its children look after themselves.

    A subclass whose ``state_dict`` was empty in a release sets torch's ``_version`` to 2.
    """

    _FORMAT_VERSION: ClassVar[int]
    _KEYS: ClassVar[tuple[str, ...]]  # of the mapping, with "format_version"
    _UNPICKLED: ClassVar[tuple[str, ...]]  # attributes that pickles leave out

    _device: torch.device  # the module's; its float64 state is at the state_device of that

    def __init__(self) -> None:
        super().__init__()
        self._device = torch.empty(0).device

    def _saved(self) -> dict[str, Tensor]:
        """Copies of the state, in float64 or integers. What is absent is an empty tensor."""
        raise NotImplementedError

    def _restore(self, saved: dict[str, Tensor], device: torch.device) -> None:
        """Take a copy of a mapping that has all keys, or raise ``ValueError`` and take nothing."""
        raise NotImplementedError

    def _migrated(self, saved: dict[str, Tensor]) -> dict[str, Tensor]:
        """A mapping of any earlier format, with the keys of the present one."""
        return saved

    def _upgrade_pickle(self) -> None:
        """Turn the attributes of an older pickle into ``_pickled``, a mapping, and ``_device``."""
        raise NotImplementedError

    def _move(self, device: torch.device) -> None:
        self._restore(self._saved(), device)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        for child in self.children() if recurse else ():
            child._apply(fn)
        if (device := fn(self._marker()).device) != self._device:
            without_autograd(self._move)(device)
            self._device = device
        return self

    def _marker(self) -> Tensor:
        """Stands for the module's device, wherever torch moves or maps tensors."""
        return torch.empty(0, dtype=torch.uint8, device=self._device)

    @without_autograd
    def _load(self, saved: dict[str, Tensor], device: torch.device) -> None:
        if (version := int(saved.get("format_version", 0))) > self._FORMAT_VERSION:
            raise ValueError(
                f"the checkpoint has format version {version}, and this release reads up to "
                f"{self._FORMAT_VERSION}: upgrade torch_nrlrg"
            )
        for key in self._KEYS:
            if key not in saved:
                raise ValueError(f"it loads whole or not at all, and {key} is missing")
            if not isinstance(value := saved[key], Tensor):
                raise ValueError(f"{key} must be a tensor, got {type(value).__name__}")
            if value.is_floating_point() and value.dtype != torch.float64:
                raise ValueError(f"{key} was cast to {value.dtype}, but {key} must be float64")
        self._restore(saved, device)
        self._device = device

    @without_autograd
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
        own = {k: v for k, v in given.items() if k.partition(".")[0] not in self._modules}
        if not own and local_metadata.get("version", 1) < self._version:
            return
        saved = self._migrated(own)
        missing_keys.extend(prefix + key for key in self._KEYS if key not in saved)
        unexpected_keys.extend(prefix + key for key in saved if key not in self._KEYS)
        if known := [saved[key] for key in self._KEYS if key in saved]:
            is_meta = self._device.type == "meta"  # then it goes where the checkpoint is
            try:
                self._load(saved, max(known, key=torch.numel).device if is_meta else self._device)
            except ValueError as error:
                name = f"{type(self).__name__} {prefix[:-1]}".strip()
                error_msgs.append(f"Cannot load the {name}: {error}")

    @without_autograd
    def __getstate__(self) -> dict[str, Any]:
        attributes = {k: v for k, v in super().__getstate__().items() if k not in self._UNPICKLED}
        saved: dict[str, Any] = self._saved()
        if get_spawning_popen() is not None:
            # Tensors would travel as file descriptors, which close when these copies are dropped.
            saved = {key: tensor.cpu().numpy() for key, tensor in saved.items()}
        return attributes | {"_pickled": saved, "_device": self._marker()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "_device" in state:
            self._device = state["_device"].device
        else:
            self._upgrade_pickle()
        pickled = vars(self).pop("_pickled").items()
        saved = {k: v if isinstance(v, Tensor) else torch.from_numpy(v) for k, v in pickled}
        self._load(self._migrated(saved), self._device)
