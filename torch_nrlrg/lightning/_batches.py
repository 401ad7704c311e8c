"""Takes batches apart, checks them and cuts them to some nodes, in each of their forms."""

import copy
from typing import Any

import torch
from lightning_utilities import apply_to_collection
from torch import Tensor
from torch_geometric.data import Batch, Data
from torch_geometric.utils import subgraph

from torch_nrlrg.lightning._internals import rows_per_graph


def inputs_of(batch: Any) -> Any:
    return batch[0] if isinstance(batch, tuple | list) else batch


def is_inputs_alone(batch: Any) -> bool:
    """Whether the batch shows no targets in any of the usual places."""
    return len(batch) == 1 if isinstance(batch, tuple | list) else getattr(batch, "y", None) is None


def split_batch(batch: Any) -> tuple[Any, Tensor]:
    """The inputs, and targets [N, M] or [N, M, C]."""
    if isinstance(batch, Data) and batch.y is not None:
        if _is_dense(batch):
            return batch, batch.y.squeeze(1) if batch.y.dim() > 2 else batch.y
        count, targets = getattr(batch, "num_graphs", 1), batch.y
        # PyG joins graphs along the first axis, so only a y stored as [1, M] arrives as [N, M].
        if len(targets) == count and targets.dim() > 1:
            return batch, targets
        if (rows := rows_per_graph(batch, "y")) is not None and len(rows.unique()) > 1:
            raise ValueError("every graph's y must cover the same nodes; mark gaps with NaN")
        return batch, targets.unflatten(0, (count, -1))
    if isinstance(batch, tuple | list) and len(batch) == 2 and isinstance(batch[1], Tensor):
        return batch[0], batch[1]
    size = f" of {len(batch)}" if isinstance(batch, tuple | list) else ""
    raise ValueError(
        f"a batch must be (inputs, targets) or a PyG Batch with y, got a {type(batch).__name__}"
        f"{size}. For other forms, override the module's features_and_targets."
    )


def check_nodes(inputs: Data, num_nodes: int) -> None:
    """Refuse graphs of another size. The total alone would let 5 + 7 nodes pass for 6 + 6."""
    if not isinstance(inputs, Batch) and "ptr" not in inputs and inputs.num_nodes == num_nodes:
        return  # x may also be [M, ...] with four axes, such as an image for each node
    for number, size in enumerate(_sizes(inputs)):
        if size != num_nodes > 0:
            raise ValueError(
                f"every graph must have the head's {num_nodes} nodes, in the head's order, but "
                f"graph {number} of the batch has {size}. Mark absent readings with NaN in y, "
                "and add nodes with head.grow or GrowGraph."
            )


def _sizes(data: Data) -> list[int]:
    if "ptr" in data:
        rows = rows_per_graph(data, "x")  # on the host, so a step need not wait for the device
        is_by_node = rows is not None and rows.sum() == len(data.x) == len(data.batch)
        return (rows if is_by_node else data.ptr.diff()).tolist()
    if _is_dense(data):
        return [next(data[key] for key in ("x", "pos", "adj", *data.keys()) if key in data).size(1)]
    return [data.x.shape[1] if holds_windows(data) else data.num_nodes]


def _is_dense(data: Data) -> bool:
    """Whether its graphs are stacked on a new axis, as by PyG's ``DenseDataLoader``."""
    return isinstance(data, Batch) and data.batch is None and rows_per_graph(data, "y") is None


def holds_windows(data: Data) -> bool:
    """Whether ``x`` is [N, M, T, F], of which PyG would take N for the number of nodes."""
    if "ptr" in data or _is_dense(data) or not isinstance(data.x, Tensor) or data.x.dim() != 4:
        return False
    return "num_nodes" not in data or data.num_nodes == data.x.shape[1]


def by_sample(features: Tensor, targets: Tensor, num_nodes: int) -> tuple[Tensor, Tensor]:
    """PyG's [B·M, K] and [B·M, ...] as [B, M, K] and [B, M, ...]. Other shapes stay as they are."""
    if features.dim() == 2 and num_nodes and len(features) % num_nodes == 0:
        if len(targets) == len(features) and (num_nodes > 1 or targets.dim() == 1):
            targets = targets.unflatten(0, (-1, num_nodes))
        features = features.unflatten(0, (-1, num_nodes))
    return features, targets


def of_nodes(inputs: Any, nodes: Tensor, num_nodes: int) -> Any:
    """Inputs [N, M, ...] or a ``Batch`` of graphs, on some of their ``num_nodes`` nodes."""
    if isinstance(inputs, Tensor) and inputs.dim() > 2 and inputs.shape[1] == num_nodes:
        return inputs[:, nodes]
    if isinstance(inputs, Batch) and set(_sizes(inputs)) == {num_nodes}:
        return Batch.from_data_list([graph.subgraph(nodes) for graph in inputs.to_data_list()])
    return inputs


def windows_of_nodes(inputs: Data, nodes: Tensor, edges_in_order: bool = False) -> Data:
    """The windows of these nodes, in this order, and the edges among them.

    With ``edges_in_order``, the edges already number the nodes as the result does.
    """
    kept = torch.arange(len(nodes)) if edges_in_order else nodes
    edges = subgraph(
        kept.to(inputs.edge_index.device),
        inputs.edge_index,
        inputs.edge_weight,
        relabel_nodes=True,
        num_nodes=inputs.num_nodes,
    )
    return windows_on_graph(inputs.x.index_select(-3, nodes.to(inputs.x.device)), *edges)


def windows_on_graph(x: Tensor, edge_index: Tensor, edge_weight: Tensor) -> Data:
    return Data(x, edge_index, edge_weight=edge_weight, num_nodes=x.shape[-3])


def cast(inputs: Any, dtype: torch.dtype) -> Any:
    """Floating-point inputs in ``dtype``. The caller's ``Data`` is not changed."""

    def convert(tensor: Tensor) -> Tensor:
        return tensor.to(dtype) if tensor.is_floating_point() else tensor

    if isinstance(inputs, Tensor):
        return convert(inputs)
    if isinstance(inputs, Data):
        return copy.copy(inputs).apply(lambda value: apply_to_collection(value, Tensor, convert))
    return apply_to_collection(inputs, Tensor, convert)
