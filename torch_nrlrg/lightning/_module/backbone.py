"""Call a backbone with what its ``forward`` names, and rebuild one from a checkpoint."""

import inspect
from inspect import Parameter
from typing import Any

import torch
from torch import Tensor, nn
from torch_geometric.data import Data
from torch_geometric.nn import MessagePassing, Sequential
from torch_geometric.nn.models.basic_gnn import BasicGNN

from torch_nrlrg import backbones
from torch_nrlrg._input.edge_weights import edge_weights_of
from torch_nrlrg.lightning._batches import holds_windows
from torch_nrlrg.lightning._internals import uncompiled

# A checkpoint can name these and nothing else, so loading one runs no foreign code.
_REBUILDABLE = {name: getattr(backbones, name) for name in backbones.__all__}
_REBUILDABLE["Identity"] = nn.Identity
_COUNTS = ("num_nodes", "num_edges", "num_graphs")  # which a batch computes, and does not store


def call_backbone(backbone: nn.Module, inputs: Any) -> Tensor:
    """Give it a PyG batch's attributes by name. Its first parameter may take the whole batch."""
    if not isinstance(inputs, Data) or not (parameters := _parameters(uncompiled(backbone))):
        return backbone(inputs)
    model, (first, *others) = uncompiled(backbone), parameters
    found = {other.name: _argument(model, inputs, other) for other in others}
    named = {name: value for name, value in found.items() if value is not None}
    if (key := _first_attribute(first, others, inputs)) is not None:
        _check_takes_windows(model, inputs)
        return backbone(_required(model, inputs, key), **named)
    try:
        return backbone(inputs, **named)
    except (TypeError, AttributeError) as error:
        if first.annotation is not first.empty:
            raise
        raise ValueError(
            f"{type(model).__name__} was given the whole PyG batch, and failed: {error}. To be "
            "given the batch's x, declare forward(self, x: Tensor) or forward(self, x, edge_index)."
        ) from error


def describe(backbone: nn.Module) -> dict[str, Any]:
    """What a checkpoint keeps to rebuild it from."""
    kind = type(backbone := uncompiled(backbone))
    known = _REBUILDABLE.get(kind.__name__) is kind
    arguments = getattr(backbone, "arguments", {}) if known else None
    return {"name": kind.__name__, "arguments": arguments}


def rebuild(description: dict[str, Any]) -> nn.Module:
    name, arguments = description["name"], description["arguments"]
    if arguments is None or name not in _REBUILDABLE:
        raise ValueError(
            f"the checkpoint's backbone is a {name}, which it cannot rebuild: pass one, "
            f"as in LRGModule.load_from_checkpoint(path, backbone={name}(...))"
        )
    return _REBUILDABLE[name](**arguments)


def _parameters(model: nn.Module) -> list[Parameter]:
    if isinstance(model, Sequential):
        return [Parameter(name, Parameter.KEYWORD_ONLY) for name in model.signature.param_dict]
    if type(model) is nn.Sequential and len(model):
        return _parameters(model[0])[:1]
    _, *parameters = inspect.signature(type(model).forward).parameters.values()
    named = [p for p in parameters if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]
    names, takes_any = {p.name for p in named}, any(p.kind == p.VAR_KEYWORD for p in parameters)
    if takes_any and "edge_index" in names and not names & {"edge_weight", "edge_attr"}:
        named.append(Parameter("edge_weight", Parameter.KEYWORD_ONLY, default=None))
    return named


def _first_attribute(first: Parameter, others: list[Parameter], data: Data) -> str | None:
    """The attribute that the first parameter takes, or ``None`` for the whole batch."""
    if first.name in data and first.name not in ("x", "y", "batch"):
        return first.name
    if first.annotation in (Tensor, "Tensor", "torch.Tensor"):
        return "x"
    required = [other.name for other in others if other.default is other.empty]
    if first.name in ("data", "batch", "graph"):
        return "x" if "edge_index" in required else None
    takes_parts = first.name == "x" and any(o.name in ("edge_index", *data.keys()) for o in others)
    return "x" if required or takes_parts else None


def _argument(model: nn.Module, data: Data, parameter: Parameter) -> Any:
    name, needed = parameter.name, parameter.default is parameter.empty
    if name == "edge_weight" and "edge_index" in data:
        return edge_weights_of(data) if getattr(model, "supports_edge_weight", True) else None
    if name in _COUNTS:
        return getattr(data, name, 1)
    if name == "batch" and data.batch is None and needed:
        device = next(value.device for _, value in data if isinstance(value, Tensor))
        return torch.zeros(data.num_nodes, dtype=torch.int64, device=device)
    if needed:
        return _required(model, data, name)
    # An optional y would be the labels, which some models take as further inputs.
    return data[name] if name in data and name != "y" else None


def _required(model: nn.Module, data: Data, name: str) -> Any:
    if name not in data:
        raise ValueError(f"{type(model).__name__} takes {name}, which the PyG batch does not have")
    return data[name]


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
