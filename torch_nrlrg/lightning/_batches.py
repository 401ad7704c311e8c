"""Takes batches apart, checks them and cuts them to some nodes, in each of their forms."""

import copy
from collections.abc import Callable
from typing import Any

import torch
from lightning_utilities import apply_to_collection
from torch import Tensor
from torch_geometric.data import Batch, Data, HeteroData
from torch_geometric.utils import subgraph

from torch_nrlrg._input.arrays import ArrayLike
from torch_nrlrg._torch.devices import has_float64, sent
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


def masked(inputs: Any, targets: Tensor, mask_name: str) -> Tensor:
    """The targets, with gaps outside a PyG batch's mask of this name, and at padded nodes."""
    if not isinstance(inputs, Data):
        return targets
    for name in (mask_name, "mask") if "adj" in inputs else (mask_name,):  # as ToDense stores it
        if name not in inputs:
            continue
        mask = torch.as_tensor(inputs[name], device=targets.device)
        shape = targets.shape if mask.numel() == targets.numel() else targets.shape[:2]
        if mask.dtype != torch.bool or mask.numel() != shape.numel():
            raise ValueError(
                f"{name} must hold a bool for each node or entry of y, {list(targets.shape)} in "
                f"this batch, got {mask.dtype} of shape {list(mask.shape)}"
            )
        mask = mask.reshape(*shape, *[1] * (targets.dim() - len(shape)))
        targets = targets.where(mask, torch.nan)
    return targets


def check_order(n_id: ArrayLike, num_nodes: int) -> None:
    """Refuse nodes that a loader has sampled or reordered, which it records in ``n_id``."""
    numbers = torch.as_tensor(n_id).cpu()
    if numbers.numel() % num_nodes or (numbers.reshape(-1, num_nodes).diff() <= 0).any():
        raise ValueError(
            "the batch's n_id shows sampled or reordered nodes, but every graph must have the "
            f"head's {num_nodes} nodes, in the head's order. Use a loader of whole graphs, or "
            "train in your own loop under NodeLinear, which takes n_id."
        )


def check_nodes(inputs: Data, num_nodes: int) -> None:
    """Refuse graphs of another size. The total alone would let 5 + 7 nodes pass for 6 + 6."""
    if not isinstance(inputs, Batch) and "ptr" not in inputs and inputs.num_nodes == num_nodes:
        return  # x may also be [M, ...] with four axes, such as an image for each node
    for number, size in enumerate(_sizes(inputs)):
        if size != num_nodes:
            raise ValueError(
                f"every graph must have the head's {num_nodes} nodes, in the head's order, but "
                f"graph {number} of the batch has {size}. Mark absent readings with NaN in y, "
                "and add nodes with head.grow or GrowGraph."
            )


def _sizes(data: Data) -> list[int]:
    if "ptr" in data:
        rows = rows_per_graph(data, "x")  # on the host, so a step need not wait for the device
        if rows is None or not rows.sum() == len(data.x) == len(data.batch):
            rows = data.ptr.diff()
        return rows.tolist()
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
    """Floating-point inputs in ``dtype``."""
    return _converted(inputs, lambda part: part.to(dtype) if part.is_floating_point() else part)


def narrowed(batch: Any, device: torch.device) -> Any:
    """With float32 in place of float64, if the device that it is to go to lacks that."""
    if has_float64(device):
        return batch
    return _converted(batch, lambda part: part.float() if part.dtype == torch.float64 else part)


def placed(inputs: Any, device: torch.device) -> Any:
    """On ``device``, and narrowed if they must be."""
    return _converted(inputs, lambda part: sent(part, device))


def _converted(batch: Any, convert: Callable[[Tensor], Tensor]) -> Any:
    """With each tensor converted. The caller's ``Data`` is not changed."""
    if isinstance(batch, Tensor):
        return convert(batch)
    if isinstance(batch, Data | HeteroData):
        return copy.copy(batch).apply(lambda value: _converted(value, convert))
    kinds = (Tensor, Data, HeteroData)
    return apply_to_collection(batch, kinds, _converted, convert, allow_frozen=True)
