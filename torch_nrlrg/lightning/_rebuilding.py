"""What a checkpoint says of the backbone, so that the package's own can be built from it."""

from typing import Any

from torch import nn

from torch_nrlrg import backbones

# A checkpoint can name these and nothing else, so loading one runs no foreign code.
_REBUILDABLE = {name: getattr(backbones, name) for name in backbones.__all__}
_REBUILDABLE["Identity"] = nn.Identity


def describe_backbone(backbone: nn.Module) -> dict[str, Any]:
    kind = type(backbone)
    known = _REBUILDABLE.get(kind.__name__) is kind
    return {
        "name": kind.__name__,
        "arguments": getattr(backbone, "arguments", {}) if known else None,
    }


def rebuild_backbone(description: dict[str, Any]) -> nn.Module:
    name, arguments = description["name"], description["arguments"]
    if arguments is None or name not in _REBUILDABLE:
        raise ValueError(
            f"the checkpoint's backbone is a {name}, which it cannot rebuild: pass one, "
            f"as in LRGModule.load_from_checkpoint(path, backbone={name}(...))"
        )
    return _REBUILDABLE[name](**arguments)
