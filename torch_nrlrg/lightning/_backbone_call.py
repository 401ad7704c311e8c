"""Hand a backbone its inputs in the form that it takes."""

import inspect
from typing import Any

import torch
from torch import Tensor, nn
from torch_geometric.data import Data
from torch_geometric.nn import MessagePassing, Sequential
from torch_geometric.nn.models.basic_gnn import BasicGNN

from torch_nrlrg._input.edge_weights import edge_weights_of
from torch_nrlrg.lightning._batches import holds_windows
from torch_nrlrg.lightning._internals import uncompiled


def call_backbone(backbone: nn.Module, inputs: Any, per_node: bool) -> Tensor:
    """A ``Data`` goes in whole, unless the backbone takes it apart as PyG's models do."""
    if not isinstance(inputs, Data):
        return backbone(inputs)
    model = uncompiled(backbone)
    parameters = _parameters(model)
    others = parameters[1:]
    if any(other.name == "edge_index" and other.default is other.empty for other in others):
        _check_takes_windows(model, inputs)
        arguments = {other.name: _argument(model, inputs, other) for other in others}
        given = {name: value for name, value in arguments.items() if value is not None}
        return backbone(_required(model, inputs, "x"), **given)
    if per_node and parameters and parameters[0].annotation in (Tensor, "Tensor", "torch.Tensor"):
        return backbone(_required(model, inputs, "x"))
    try:
        return backbone(inputs)
    except (TypeError, AttributeError) as error:
        if not (per_node and parameters and parameters[0].annotation is parameters[0].empty):
            raise
        raise ValueError(
            f"{type(model).__name__} was given the whole PyG batch, and failed: {error}. To be "
            "given the batch's x, declare forward(self, x: Tensor) or forward(self, x, edge_index)."
        ) from error


def _check_takes_windows(model: nn.Module, data: Data) -> None:
    stock = isinstance(model, BasicGNN) or (
        isinstance(model, MessagePassing) and model.node_dim == -2
    )
    if stock and holds_windows(data):
        raise ValueError(
            f"{type(model).__name__} takes x [nodes, F], got windows [N, M, window, F] = "
            f"{list(data.x.shape)}. Use backbones.WindowGNN, or wrap the model in one that calls "
            "it on x.flatten(2)."
        )


def _parameters(model: nn.Module) -> list[inspect.Parameter]:
    if isinstance(model, Sequential):
        kind = inspect.Parameter.POSITIONAL_OR_KEYWORD
        return [inspect.Parameter(name, kind) for name in model.signature.param_dict]
    if type(model) is nn.Sequential and len(model):
        return _parameters(model[0])[:1]
    return _named_parameters(type(model).forward)


def _named_parameters(forward: Any) -> list[inspect.Parameter]:
    _, *parameters = inspect.signature(forward).parameters.values()
    named = [p for p in parameters if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]
    takes_any = any(p.kind == p.VAR_KEYWORD for p in parameters)
    if named and takes_any and all(p.name not in ("edge_weight", "edge_attr") for p in named):
        named.append(inspect.Parameter("edge_weight", inspect.Parameter.KEYWORD_ONLY, default=None))
    return named


def _argument(model: nn.Module, data: Data, parameter: inspect.Parameter) -> Any:
    name, needed = parameter.name, parameter.default is parameter.empty
    if name == "edge_weight":
        return edge_weights_of(data) if getattr(model, "supports_edge_weight", True) else None
    if name == "batch" and data.batch is None and needed:
        return torch.zeros(data.num_nodes, dtype=torch.int64, device=data.edge_index.device)
    if needed:
        return _required(model, data, name)
    # An optional y would be the labels, which some models take as further inputs.
    return data[name] if name in data and name != "y" else None


def _required(model: nn.Module, data: Data, name: str) -> Any:
    if name not in data:
        raise ValueError(f"{type(model).__name__} takes {name}, which the PyG batch does not have")
    return data[name]
