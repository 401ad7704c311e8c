"""A head's hyperparameters, checked once."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from torch import Tensor

from torch_nrlrg._input.numbers import non_negative
from torch_nrlrg.errors import warn

# Checkpoints store positions in this tuple: only append.
SOLVERS = ("auto", "spectral", "cg", "recursive")


@dataclass(frozen=True)
class Settings:
    """The arguments of ``NRLRGHead`` that decide how it fits, and what ``tune`` adds to them."""

    alpha: float = 1.0
    beta: float = 1.0
    bias: bool = False
    bias_beta: float | None = None
    solver: str = "auto"
    tol: float = 1e-8
    keep_features: bool = True
    per_node: bool = False
    pooling: float = 0.0
    noise_scale: float = 1.0  # by which tune found held-out errors to exceed the fit's own noise
    # For each channel, some levels of the prediction and the error bars' factors at them.
    level_factors: tuple[Any, ...] = ()

    def __post_init__(self) -> None:
        for name in ("alpha", "beta", "bias_beta", "pooling", "tol"):
            value = getattr(self, name)
            if name == "bias_beta" and value is None:
                continue
            if isinstance(value, Tensor) and value.requires_grad:
                warn(
                    f"The head keeps only the value of {name}. To learn it, pass the tensor to "
                    f"solve or loo_predict as {name}=..."
                )
            object.__setattr__(self, name, non_negative(name, value))
        if not 0 < self.tol < 1:
            raise ValueError(f"tol must lie between 0 and 1, got {self.tol}")
        if self.solver not in SOLVERS:
            raise ValueError(f"solver must be one of {SOLVERS}, got {self.solver!r}")
        if self.bias_beta is not None and not self.bias:
            raise ValueError(f"bias_beta={self.bias_beta} needs bias=True, got bias=False")
        if self.pooling and not self.per_node:
            raise ValueError(f"pooling={self.pooling} needs per_node=True, got per_node=False")

    @property
    def level_beta(self) -> float:
        """The smoothing of the nodes' mean levels: ``bias_beta``, by default ``beta``."""
        return self.beta if self.bias_beta is None else self.bias_beta

    def with_penalties(self, given: Mapping[str, Any]) -> "Settings":
        """With the values of these numbers or tensors, where they are not ``None``."""
        values: dict[str, Any] = {
            name: non_negative(name, value) for name, value in given.items() if value is not None
        }
        return replace(self, **values) if values else self
