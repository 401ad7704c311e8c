"""Feature maps to put under the head.

The trainable ones end in a normalisation without learned scale: otherwise training would scale
the features up, which switches the ridge penalty off.
"""

import math
from collections.abc import Sequence
from itertools import pairwise
from numbers import Integral
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import silu

from torch_nrlrg._input.edge_weights import edge_weights_of
from torch_nrlrg._input.window_gaps import fill_gaps
from torch_nrlrg._torch.devices import state_device
from torch_nrlrg._torch.modes import eager

__all__ = ["GNN", "GRU", "MLP", "RandomSigmoid", "WindowGNN"]

# Changes within a window are a fraction of the readings' spread. Raised, they train sooner.
_CHANGE_GAIN = 3.0
_PER_NEIGHBOUR = 2  # features; a third gained nothing on traffic


class _Backbone(nn.Module):
    """Remembers its arguments as plain values, from which a checkpoint rebuilds it."""

    def __init__(self, in_features: int, out_features: int, **others: Any) -> None:
        super().__init__()
        self.in_features = _size("in_features", in_features)
        self.out_features = _size("out_features", out_features)
        self.arguments = {
            "in_features": self.in_features,
            "out_features": self.out_features,
            **others,
        }

    def _check(self, inputs: Any, *axes: str) -> None:
        if not isinstance(inputs, Tensor):
            got: Any = type(inputs).__name__
        elif inputs.shape[-1:] != (self.in_features,) or (axes and inputs.dim() != len(axes) + 1):
            got = list(inputs.shape)
        else:
            return
        raise ValueError(
            f"{type(self).__name__} takes inputs of shape "
            f"[{', '.join(axes or ['...'])}, {self.in_features}], got {got}"
        )


class RandomSigmoid(_Backbone):
    """The paper's untrained sigmoid(fᵀx + g), f and g standard normal: [..., F] to [..., K].

    Args:
        in_features: F.
        out_features: K.
        scale: Multiplies f. Below 1, many inputs saturate fewer units.
        seed: Draws f and g; by default they come from torch's global generator.
    """

    weight: Tensor
    bias: Tensor

    def __init__(
        self, in_features: int, out_features: int, *, scale: float = 1.0, seed: int | None = None
    ) -> None:
        super().__init__(in_features, out_features, scale=_positive("scale", scale))
        generator = None if seed is None else torch.Generator().manual_seed(int(seed))
        weight = torch.randn(out_features, in_features, generator=generator)
        self.register_buffer("weight", scale * weight)
        self.register_buffer("bias", torch.randn(out_features, generator=generator))

    def forward(self, inputs: Tensor) -> Tensor:
        self._check(inputs)
        return nn.functional.linear(inputs, self.weight, self.bias).sigmoid()


class MLP(_Backbone):
    """Dense layers with GELU: [..., F] to [..., K].

    Args:
        in_features: F.
        out_features: K.
        hidden: The widths of the hidden layers.
    """

    def __init__(
        self, in_features: int, out_features: int, *, hidden: Sequence[int] = (128,)
    ) -> None:
        if not isinstance(hidden, Sequence):
            raise ValueError(f"hidden must be a sequence of widths, such as [128], got {hidden!r}")
        hidden = [_size("each hidden width", width) for width in hidden]
        super().__init__(in_features, out_features, hidden=hidden)
        widths = [in_features, *hidden]
        self.layers = nn.Sequential(
            *(layer for pair in pairwise(widths) for layer in (nn.Linear(*pair), nn.GELU())),
            nn.Linear(widths[-1], out_features),
            _normalisation(out_features),
        )

    def forward(self, inputs: Tensor) -> Tensor:
        self._check(inputs)
        return self.layers(inputs)


class GRU(_Backbone):
    """A recurrent network over a window of T steps, oldest first: [N, T, F] to [N, K].

    Args:
        in_features: F.
        out_features: K.
        hidden: The width of the recurrent state.
    """

    def __init__(self, in_features: int, out_features: int, *, hidden: int = 64) -> None:
        super().__init__(in_features, out_features, hidden=_size("hidden", hidden))
        self.recurrent = nn.GRU(in_features, hidden, batch_first=True)
        self.output = nn.Linear(hidden + in_features, out_features)
        self.normalisation = _normalisation(out_features)

    def forward(self, inputs: Tensor) -> Tensor:
        self._check(inputs, "N", "T")
        # The latest step usually says most, so it also bypasses the saturating gates.
        summary = torch.cat([self.recurrent(inputs)[0][:, -1], inputs[:, -1]], -1)
        return self.normalisation(self.output(summary))


class GNN(_Backbone):
    """Graph convolutions, pooled by place: a PyG ``Data`` or ``Batch`` of B graphs to [B, K].

    It reads ``x`` [nodes, F], ``pos`` [nodes, D], ``edge_index`` and any weights, as the head
    does. Each feature is a mean over the nodes whose weights are a learned function of position. So
    stations are told apart, yet no parameter depends on their number or order.

    Args:
        in_features: F.
        out_features: K.
        hidden: The width of the node states.
        num_layers: Graph convolutions.
        pos_features: D.
        length_scale: The distance, in the units of ``pos``, at which places start to differ.
    """

    frequencies: Tensor

    def __init__(
        self,
        in_features: int,
        out_features: int,
        *,
        hidden: int = 32,
        num_layers: int = 2,
        pos_features: int = 2,
        length_scale: float = 1.0,
    ) -> None:
        from torch_geometric.nn import GCNConv, aggr

        super().__init__(
            in_features,
            out_features,
            hidden=_size("hidden", hidden),
            num_layers=_size("num_layers", num_layers),
            pos_features=_size("pos_features", pos_features),
            length_scale=_positive("length_scale", length_scale),
        )
        self.register_buffer("frequencies", torch.randn(pos_features, hidden) / length_scale)
        self.embedding = nn.Linear(in_features, hidden)
        self.place_embedding = nn.Linear(2 * hidden, hidden)
        self.convolutions = nn.ModuleList(GCNConv(hidden, hidden) for _ in range(num_layers))
        self.values = nn.Linear(hidden, out_features)
        self.attention = nn.Linear(2 * hidden, out_features, bias=False)
        # Each feature starts out watching a few places, not the mean of all of them.
        nn.init.normal_(self.attention.weight, std=3 / math.sqrt(hidden))
        self.pool = aggr.SumAggregation()
        self.normalisation = _normalisation(out_features)

    def forward(self, data: Any) -> Tensor:
        from torch_geometric.utils import softmax

        for name in ("x", "edge_index", "pos"):
            if getattr(data, name, None) is None:
                raise ValueError(
                    f"GNN takes a PyG Data with x, edge_index and pos, got a "
                    f"{type(data).__name__} without {name}. Without coordinates, any vectors that "
                    "tell the nodes apart can serve as pos."
                )
        self._check(data.x, "nodes")
        if data.pos.shape != (expected := (len(data.x), len(self.frequencies))):
            raise ValueError(f"pos must have shape {list(expected)}, got {list(data.pos.shape)}")
        phases = data.pos.to(self.frequencies.dtype) @ self.frequencies
        places = torch.cat([phases.sin(), phases.cos()], -1)
        states = self.embedding(data.x) + self.place_embedding(places)
        if (weights := edge_weights_of(data)) is not None:
            weights = weights.to(data.x.dtype)
        for convolution in self.convolutions:
            states = states + nn.functional.gelu(convolution(states, data.edge_index, weights))
        graph = data.edge_index.new_zeros(len(states)) if data.batch is None else data.batch
        shares = softmax(self.attention(places), graph)
        return self.normalisation(self.pool(shares * self.values(states), graph))


class WindowGNN(_Backbone):
    """Features per node from windows on a graph: a PyG ``Data`` to [N, M, K].

    It reads ``x`` [N, M, T, F], oldest step first, ``edge_index`` and, if present, the edges'
    weights. The N windows share the one graph. One window [M, T, F], or a PyG ``Batch`` of such,
    gives [M, K]. The first of the F inputs is the reading to forecast, and NaN marks a gap.

    The last feature is the node's latest reading itself. A readout therefore needs the others only
    for the change from it, and yet predicts in the targets' units. No parameter belongs to a node,
    so the graph may change.

    Args:
        in_features: F, the reading and its covariates.
        out_features: K.
        window: T.
        hidden: The width of the node states.
        num_layers: Graph convolutions, each of which adds a weighted mean of the neighbours.
        neighbours: So many of a node's neighbours get two of the K features each, so that a head
            with ``per_node`` can learn which of them matter. They are its first in the nodes'
            order, as a node that joins must not take another's place.
    """

    neighbours = 0  # of one that was pickled without the argument

    def __init__(
        self,
        in_features: int,
        out_features: int,
        *,
        window: int = 12,
        hidden: int = 48,
        num_layers: int = 2,
        neighbours: int = 0,
    ) -> None:
        from torch_geometric.nn import Linear, SimpleConv

        super().__init__(
            in_features,
            out_features,
            window=_size("window", window),
            hidden=_size("hidden", hidden),
            num_layers=_size("num_layers", num_layers),
            neighbours=_size("neighbours", neighbours, least=0),
        )
        self.window, self.neighbours = int(window), int(neighbours)
        if (own := out_features - 1 - _PER_NEIGHBOUR * self.neighbours) < 3:
            raise ValueError(
                f"out_features must be >= {out_features - own + 3}, as normalising uses up two, "
                f"the latest reading one and each neighbour two, got {out_features}"
            )
        self.embedding = Linear(window * in_features, hidden)
        # From zero, so that a network that never met a gap is not thrown by its first.
        self.gap_embedding = nn.Parameter(torch.zeros(window, hidden))
        self.aggregation = SimpleConv()
        self.own = nn.ModuleList(Linear(hidden, hidden) for _ in range(num_layers))
        self.nearby = nn.ModuleList(Linear(hidden, hidden, bias=False) for _ in range(num_layers))
        self.output = Linear(hidden, own)
        self.normalisation = _normalisation(own)

    def forward(self, data: Any) -> Tensor:
        self._check_windows(data)
        *samples, nodes, steps, width = data.x.shape
        # Nodes first: one sparse product then serves all N windows, with no message per edge.
        windows = data.x.reshape(-1, nodes, steps, width).permute(1, 0, 3, 2).contiguous()
        index, shares, edges = _neighbour_shares(data, nodes)

        def neighbour_mean(values: Tensor) -> Tensor:
            with torch.autocast(values.device.type, enabled=False):  # it has no sparse products
                means = self.aggregation(values.flatten(1).to(shares.dtype), *edges)
            return means.view(values.shape).to(values.dtype)

        gaps = windows[:, :, 0].isnan()
        if windows.sum().isnan():
            windows = fill_gaps(windows, neighbour_mean)
        latest = windows[..., -1:]
        inputs = torch.cat([_CHANGE_GAIN * (windows[..., :-1] - latest), latest], -1).flatten(2)
        states = silu(self.embedding(inputs) + gaps.to(inputs.dtype) @ self.gap_embedding)
        for own, nearby in zip(self.own, self.nearby, strict=True):
            states = states + silu(own(states) + nearby(neighbour_mean(states)))
        parts = [self.normalisation(self.output(states)), latest[:, :, 0]]
        if self.neighbours:
            told = parts[0][..., :_PER_NEIGHBOUR]
            parts.insert(1, _by_neighbour(told, index, shares, self.neighbours))
        features = torch.cat(parts, -1)
        return features.transpose(0, 1).reshape(*samples, nodes, self.out_features)

    def _check_windows(self, data: Any) -> None:
        for name in ("x", "edge_index"):
            if getattr(data, name, None) is None:
                raise ValueError(
                    "WindowGNN takes a PyG Data with x and edge_index, as WindowDataModule serves "
                    f"it, got a {type(data).__name__} without {name}"
                )
        if data.x.dim() not in (3, 4) or data.x.shape[-2:] != (self.window, self.in_features):
            hint = "in_features counts the reading and its covariates."
            if data.x.dim() > 2 and data.x.shape[-1] == 1 + data.x.shape[-3] != self.in_features:
                hint += (
                    " Covariates [time, M] count as M that all nodes share; for one at each node, "
                    "pass [time, M, 1]."
                )
            raise ValueError(
                "x must have shape [N, M, window, in_features] = "
                f"[N, M, {self.window}, {self.in_features}], got {list(data.x.shape)}. {hint}"
            )
        nodes, index = data.x.shape[-3], data.edge_index
        if index.numel() and not 0 <= index.min() <= index.max() < nodes:
            raise ValueError(
                f"edge_index must number the {nodes} nodes of x from 0, "
                f"got nodes {int(index.min())} to {int(index.max())}"
            )


@eager
def _neighbour_shares(data: Any, nodes: int) -> tuple[Tensor, Tensor, list[Tensor]]:
    """The matrix [M, M] whose rows hold a node's incoming weights, scaled to a sum of 1.

    Returns its sorted indices [2, E], its values [E], and the arguments that give it to PyG.
    """
    source, target = data.edge_index.to(device := state_device(data.x.device))
    if (weights := edge_weights_of(data)) is None:
        weights = torch.ones_like(source)
    if weights.shape != source.shape or not (weights.isfinite() & (weights >= 0)).all():
        raise ValueError(f"the edges' weights must be {len(source)} finite numbers >= 0")
    weights = weights.to(device).double()
    totals = weights.new_zeros(nodes).index_add(0, target, weights)
    shares = weights / totals.masked_fill(totals == 0, 1)[target]
    shares = shares.to(torch.promote_types(data.x.dtype, torch.float32))
    index = torch.stack([target, source])
    matrix = torch.sparse_coo_tensor(
        index, shares, (nodes, nodes), device=device, check_invariants=False
    ).coalesce()
    index, shares = (t.to(data.x.device, copy=True) for t in (matrix.indices(), matrix.values()))
    # A device without sparse tensors sends a message along each edge.
    edges = [matrix.to_sparse_csr()] if device == data.x.device else [index.flip(0), shares]
    return index, shares, edges


def _by_neighbour(values: Tensor, index: Tensor, shares: Tensor, count: int) -> Tensor:
    """[M, N, D] to [M, N, count·D]: how each of a node's first neighbours differs from it.

    A weak edge counts for less, by the root of its share. Places left over hold zeros.
    """
    nodes = torch.arange(len(values), device=values.device)
    is_edge = (shares > 0) & (index[0] != index[1])
    rows, columns, weights = index[0][is_edge], index[1][is_edge], shares[is_edge]
    ranks = torch.arange(len(rows), device=rows.device) - torch.searchsorted(rows, rows)
    kept = ranks < count
    places, values = (rows[kept], ranks[kept]), values.contiguous()
    sources = nodes[:, None].repeat(1, count).index_put(places, columns[kept])
    gains = values.new_zeros(sources.shape).index_put(places, weights[kept].sqrt().to(values))
    theirs = values.index_select(0, sources.flatten()).unflatten(0, sources.shape)
    return ((theirs - values[:, None]) * gains[..., None, None]).transpose(1, 2).flatten(2)


def _normalisation(width: int) -> nn.Module:
    if width < 3:
        raise ValueError(f"out_features must be >= 3, as normalising uses up two, got {width}")
    # Per sample, so that features depend neither on the batch nor on how ranks share it.
    return nn.LayerNorm(width, elementwise_affine=False)


def _size(name: str, value: Any, least: int = 1) -> int:
    if not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{name} must be an integer >= {least}, got {value!r}")
    return int(value)


def _positive(name: str, value: float) -> float:
    if not 0 < value < math.inf:
        raise ValueError(f"{name} must be positive and finite, got {value!r}")
    return float(value)
