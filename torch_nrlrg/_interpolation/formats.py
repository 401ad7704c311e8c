"""Turns what format 1 of the interpolator saved into the present entries, which fill the same."""

from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_nrlrg._interpolation.groups import NEIGHBOURS
from torch_nrlrg._interpolation.model import Model
from torch_nrlrg._interpolation.places import KrigedPlaces


def from_format_1(saved: dict[str, Tensor]) -> dict[str, Tensor]:
    """It had one scale for all places, and knew nothing of moving levels or other channels."""
    if not saved.keys() >= {"unit", "offset_ratio", "kernel", "scale"}:
        return saved
    saved = {key: value.cpu() for key, value in saved.items()}
    unit, ratio, stations = saved.pop("unit"), saved.pop("offset_ratio"), saved["scale"].shape[-1]
    length, smooth, nugget, sill = saved["kernel"].view(len(unit), 4).T
    surroundings = torch.stack([unit, torch.ones_like(unit), ratio], 1)
    return saved | {
        "ranges": unit.new_tensor([-torch.inf, torch.inf]).expand(2, len(unit), 2),
        "memory": torch.full_like(unit, torch.nan),
        "kernel": torch.stack([length, sill, sill * nugget, smooth + 0.5], 1),
        "surroundings": surroundings[..., None].expand(-1, -1, stations),
        "couplings": unit.new_zeros(len(unit), 2, len(unit)),
    }


def places_of_release(old: Any, model: Model) -> KrigedPlaces:
    """From pickled places, which held the stations and their regression in units of that scale."""
    stations, (weights, variance) = old[:2]
    unit, *factors = model.surroundings[:, 0]
    spare = 0, min(NEIGHBOURS, len(model.scale)) - stations.shape[1]
    variances = (factor * variance * unit**2 for factor in factors)
    return KrigedPlaces(pad(stations, spare), pad(unit * weights, spare), *variances)
