"""A final layer with a readout for each node, trained by gradient descent like any other."""

from numbers import Integral

import torch
from torch import Tensor, nn

from torch_nrlrg._input.numbers import non_negative
from torch_nrlrg._samples.node_rows import by_node, node_products


class NodeLinear(nn.Module):
    """An ``nn.Linear`` that all nodes share, plus one for each node.

    Node m predicts ``shared(x) + scale * (own_weight[m] @ x + own_bias[m])``. The nodes' own parts
    start at zero. A network trained under it learns the features that suit an ``NRLRGHead``.

    Args:
        in_features: K, the width of the features.
        out_features: C, the number of outputs for each node.
        num_nodes: M.
        bias: Whether the shared part and the nodes' own parts have a bias.
        scale: Under Adam, how fast the nodes' own parts learn beside the shared one.
        dropout: In training, the share of rows that the shared part predicts alone. This keeps
            the features useful for nodes that join later.
    """

    def __init__(
        self,
        in_features: int,
        out_features: int,
        num_nodes: int,
        bias: bool = True,
        *,
        scale: float = 0.1,
        dropout: float = 0.25,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        sizes = {"in_features": in_features, "out_features": out_features, "num_nodes": num_nodes}
        for name, size in sizes.items():
            if not isinstance(size, Integral) or size < 1:
                raise ValueError(f"{name} must be an integer >= 1, got {size!r}")
        self.in_features, self.out_features, self.num_nodes = map(int, sizes.values())
        self.scale, self.dropout = non_negative("scale", scale), non_negative("dropout", dropout)
        if self.dropout > 1:
            raise ValueError(f"dropout must lie between 0 and 1, got {dropout}")
        self.shared = nn.Linear(self.in_features, self.out_features, bias, device, dtype)
        zeros = self.shared.weight.new_zeros
        self.own_weight = nn.Parameter(zeros(num_nodes, out_features, in_features))
        self.own_bias = nn.Parameter(zeros(num_nodes, out_features)) if bias else None

    def reset_parameters(self) -> None:
        self.shared.reset_parameters()
        for parameter in self.parameters(recurse=False):
            nn.init.zeros_(parameter)

    def forward(self, features: Tensor, nodes: Tensor | None = None) -> Tensor:
        """[..., M, K] to [..., M, C], or PyG's [B·M, K] to [B·M, C].

        For a sampled subgraph, ``nodes`` [m] holds the numbers of its nodes, such as PyG's
        ``batch.n_id``, and m takes the place of M.
        """
        weight: Tensor = self.own_weight
        bias: Tensor | None = self.own_bias
        if nodes is not None:
            if nodes.dim() != 1 or nodes.dtype not in (torch.int32, torch.int64):
                raise ValueError(
                    f"nodes must be a vector of the nodes' numbers, got {nodes.dtype} of shape "
                    f"{list(nodes.shape)}"
                )
            weight = weight.index_select(0, nodes)
            bias = None if bias is None else bias.index_select(0, nodes)
        own = node_products(by_node(features, weight.shape[0], self.in_features), weight, bias)
        if self.training and self.dropout:
            # Not rescaled: both the shared part and the sum must be good predictions.
            own = own * (torch.rand(*own.shape[:2], 1, device=own.device) >= self.dropout)
        shared = self.shared(features)
        return shared.add(own.reshape_as(shared).to(shared.dtype), alpha=self.scale)

    def extra_repr(self) -> str:
        return f"num_nodes={self.num_nodes}, scale={self.scale}, dropout={self.dropout}"
