"""Features, targets and weights that belong together, checked against one another."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torch_nrlrg._input.arrays import (
    ArrayLike,
    as_tensor,
    output_dtype,
    read_features,
    read_targets,
    read_weights,
)


@dataclass(frozen=True)
class Layout:
    """The form of the caller's data, which results are given back in."""

    dtype: torch.dtype
    channels: int | None  # None for targets [N, M]

    @property
    def is_single(self) -> bool:
        """Whether results are rounded to float32 or less."""
        return self.dtype != torch.float64

    def shaped(self, values: Tensor) -> Tensor:
        """[..., M, C] as the caller's targets are shaped."""
        return values.squeeze(-1) if self.channels is None else values


@dataclass(frozen=True)
class Batch:
    """Samples in float64, where NaN among the targets marks a gap."""

    features: Tensor  # [N, K]
    targets: Tensor  # [N, M, C]
    weights: Tensor | None  # [N]
    layout: Layout
    may_have_gaps: bool = True

    def rows(self, index: Tensor | slice) -> "Batch":
        weights = None if self.weights is None else self.weights[index]
        return replace(
            self, features=self.features[index], targets=self.targets[index], weights=weights
        )


def is_batch(value: object) -> bool:
    """Whether it is (features, targets) or (features, targets, sample_weight)."""
    return isinstance(value, tuple | list) and len(value) in (2, 3)


def read_batch(
    features: ArrayLike,
    targets: ArrayLike,
    sample_weight: ArrayLike | None = None,
    *,
    width: int | None,
    num_nodes: int,
    device: torch.device | None,
) -> Batch:
    if num_nodes == 0:
        raise ValueError("expected a graph with nodes, got none: pass one, or load a checkpoint")
    given = as_tensor("features", features)
    if given.dim() == 3:
        raise ValueError(
            f"features must have shape [N, {width or 'K'}], got {list(given.shape)}; a row per "
            "node needs a head with per_node=True"
        )
    features = read_features(given, width, device)
    targets, may_have_gaps = read_targets(targets, features.device)
    count = len(features)
    if targets.shape[:2] != (count, num_nodes) or targets.dim() > 3 or 0 in targets.shape[2:]:
        hint = ""
        if targets.shape[:1] == (count * num_nodes,) and num_nodes > 1:
            hint = f"; unflatten a PyG batch with y.view(-1, {num_nodes})"
        elif targets.shape[1:2] == (num_nodes,) and len(targets) < count:
            hint = "; if the features have a row per node, pool them, or set per_node=True"
        raise ValueError(
            f"targets must have shape [{count}, {num_nodes}] or [{count}, {num_nodes}, C] "
            f"(samples, nodes), got {list(targets.shape)}{hint}"
        )
    layout = Layout(output_dtype(given), targets.shape[2] if targets.dim() == 3 else None)
    return Batch(
        features,
        targets if targets.dim() == 3 else targets.unsqueeze(-1),
        read_weights(sample_weight, count, features.device),
        layout,
        may_have_gaps,
    )
