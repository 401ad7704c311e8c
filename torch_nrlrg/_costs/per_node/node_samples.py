"""All that a head with features per node remembers, gathered over batches and ranks."""

from dataclasses import dataclass, replace

import torch

from torch_nrlrg._costs.per_node.moments import Moments, moments_of
from torch_nrlrg._input.batch import Batch, Layout
from torch_nrlrg._torch.distributed import Group, gather


@dataclass(frozen=True)
class NodeSamples:
    count: int
    weight: float  # the N of the cost; a newcomer's rows do not add to it
    moments: Moments
    layout: Layout

    @classmethod
    def of(cls, batch: Batch, earlier: "NodeSamples | None" = None) -> "NodeSamples":
        """The batch, after any ``earlier`` samples, whose moments are overwritten."""
        count = len(batch.features)
        weight = float(count if batch.weights is None else batch.weights.sum())
        if earlier is None:
            return cls(count, weight, moments_of(batch), batch.layout)
        _check_channels(earlier.layout, batch.layout)
        moments = moments_of(batch, earlier.moments)
        return cls(earlier.count + count, earlier.weight + weight, moments, earlier.layout)

    def scaled(self, factor: float) -> "NodeSamples":
        """A copy, with the weight of every sample multiplied."""
        return replace(self, weight=self.weight * factor, moments=self.moments.scaled(factor))

    def check(self) -> None:
        if self.weight <= 0:
            raise ValueError(
                f"expected at least one sample of positive weight, got {self.count} samples "
                "of total weight 0"
            )
        self.moments.check()


def over_ranks(
    own: NodeSamples | None, nodes: int, width: int, device: torch.device, group: Group
) -> NodeSamples:
    """The samples of all ranks, of which some may have none."""
    summary = None if own is None else (own.count, own.weight, own.layout)
    present = [share for share in gather(summary, group) if share is not None]
    if not present:
        raise ValueError("expected at least one batch, got none")
    counts, weights, layouts = zip(*present, strict=True)
    for layout in layouts:
        _check_channels(layouts[0], layout)
    channels = layouts[0].channels or 1
    moments = Moments.zeros(nodes, channels, width, device) if own is None else own.moments
    return NodeSamples(sum(counts), sum(weights), moments.over_ranks(group), layouts[0])


def _check_channels(earlier: Layout, later: Layout) -> None:
    if later.channels != earlier.channels:
        expected, got = (
            "[N, M]" if layout.channels is None else f"[N, M, {layout.channels}]"
            for layout in (earlier, later)
        )
        raise ValueError(f"targets must have shape {expected} like the earlier ones, got {got}")
