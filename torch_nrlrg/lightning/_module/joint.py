"""The objective ``"joint"``: a ``NodeLinear`` stands in for the head while the backbone trains."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor, nn
from torch.func import functional_call
from torch.optim import Optimizer

from torch_nrlrg._samples.node_rows import by_node
from torch_nrlrg._torch.distributed import Group, total
from torch_nrlrg._torch.modes import eager
from torch_nrlrg.head import NRLRGHead
from torch_nrlrg.node_linear import NodeLinear


class JointLoss(nn.Module):
    """The mean squared error of a ``NodeLinear``, in units of each channel's spread.

    Only a batch tells the number of channels, and the graph may grow. So the parameters start
    empty, and are resized in place, where an optimizer that already holds them still finds them.
    After the first batch, nothing here reads a value back from the device.
    """

    moments: Tensor  # [3, C]: the count, mean and variance of all readings so far

    def __init__(self) -> None:
        super().__init__()
        self.layer = NodeLinear(1, 1, 1)
        self.register_buffer("moments", torch.empty(3, 0))
        for parameter in self.parameters():
            _replace(parameter, torch.empty(0))

    @eager
    def forward(
        self,
        features: Tensor,
        targets: Tensor,
        head: NRLRGHead,
        group: Group,
        optimizers: Iterable[Optimizer],
    ) -> Tensor:
        if head.num_nodes == 0:
            raise ValueError("expected a graph with nodes, got none: pass one to the head")
        rows = by_node(features, head.num_nodes, head.in_features).to(self.moments.dtype)
        if targets.shape[:2] != rows.shape[:2] or targets.dim() > 3:
            form = f"{len(rows)}, {head.num_nodes}"
            raise ValueError(
                f"targets must have shape [{form}] or [{form}, C], like the features, "
                f"got {list(targets.shape)}"
            )
        targets = targets if targets.dim() == 3 else targets.unsqueeze(-1)
        gaps = targets.isnan()
        rows = rows.masked_fill(gaps.all(-1, keepdim=True), 0)  # they may be NaN there
        with torch.autocast(rows.device.type, enabled=False):
            if is_first := self.moments.shape[1] != targets.shape[2]:
                self.moments = rows.new_zeros(3, targets.shape[2])
            counts = total((~gaps).sum((0, 1)), group)
            targets = self._standardised(targets, counts, head.bias, group).to(rows.dtype)
            if is_first:
                self._start(rows, targets, head.bias, group)
            self._match(head, optimizers)
            errors = (self._predict(rows, group) - targets).masked_fill(gaps, 0)
            return total(errors.square().sum(), group) / counts.sum().clamp(min=1)

    @torch.no_grad()
    def _standardised(self, targets: Tensor, counts: Tensor, bias: bool, group: Group) -> Tensor:
        """Add the batch to the moments, as the first alone may be a calm or a dry day."""
        count, mean, variance = self.moments
        share = counts / (count + counts).clamp(min=1)
        shift = total((targets - mean).nansum((0, 1)), group) / (count + counts).clamp(min=1) * bias
        centred = targets - (mean + shift)
        squares = total(centred.square().nansum((0, 1)), group) / counts.clamp(min=1)
        variance = (1 - share) * (variance + shift.square()) + share * squares
        self.moments = torch.stack([count + counts, mean + shift, variance]).to(self.moments)
        return centred / variance.masked_fill(variance == 0, 1).sqrt()

    def _start(self, rows: Tensor, targets: Tensor, bias: bool, group: Group) -> None:
        """Start from the batch's ridge fit: a head whose nodes are the channels, without edges."""
        rows, targets = rows.flatten(0, 1), targets.flatten(0, 1)
        targets = targets.masked_fill(targets.isnan().all(0), 0)
        channels, width = targets.shape[1], rows.shape[1]
        ridge = NRLRGHead(width, torch.zeros(channels, channels), bias=bias).to(rows.device)
        start = ridge.fit_batches([(rows, targets)], group=group).to_linear()
        _replace(self.layer.shared.weight, start.weight)
        _replace(self.layer.shared.bias, start.bias if bias else rows.new_zeros(channels))
        _replace(self.layer.own_weight, rows.new_zeros(0, channels, width))
        _replace(self.layer.own_bias, rows.new_zeros(0, channels))

    def _match(self, head: NRLRGHead, optimizers: Iterable[Optimizer]) -> None:
        """Give the layer the head's nodes and bias. New nodes start from the shared readout."""
        layer: Any = self.layer
        layer.num_nodes, layer.in_features = head.num_nodes, head.in_features
        for parameter in (layer.shared.bias, layer.own_bias):
            parameter.requires_grad_(head.bias)
        for parameter in (layer.own_weight, layer.own_bias):
            if len(parameter) != head.num_nodes:
                resized = parameter.new_zeros(head.num_nodes, *parameter.shape[1:])
                if len(parameter) < head.num_nodes:  # after a removal, the order is not known
                    resized[: len(parameter)] = parameter.detach()
                _replace(parameter, resized)
                for optimizer in optimizers:
                    optimizer.state.pop(parameter, None)

    def _predict(self, rows: Tensor, group: Group) -> Tensor:
        if group is None:
            return self.layer(rows)
        # DDP takes only fixed shapes. The mean over the ranks averages the gradients as it would.
        means = {name: total(p, group) / group.size() for name, p in self.layer.named_parameters()}
        return functional_call(self.layer, means, rows)

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *args: Any) -> None:
        for name, tensor in self.state_dict(prefix=prefix, keep_vars=True).items():
            if name in state_dict and state_dict[name].shape != tensor.shape:
                _replace(tensor, state_dict[name])
        super()._load_from_state_dict(state_dict, prefix, *args)


def _replace(tensor: Any, values: Tensor) -> None:
    """Give it another shape, and keep its identity."""
    values = values.detach().to(tensor, copy=True)
    if isinstance(tensor, nn.Parameter):
        values = nn.Parameter(values, tensor.requires_grad)
    torch.utils.swap_tensors(tensor, values)
