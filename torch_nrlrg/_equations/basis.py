"""The eigenbasis of G, in which the features decouple."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torch_nrlrg._equations.statistics import Statistics

EPS = torch.finfo(torch.float64).eps
_SMALLEST = 1e-250  # long forgetting drives G toward underflow, where 1 / λ is infinite
_UNEVEN_SCALES = 1e6


@dataclass(frozen=True)
class Basis:
    values: Tensor  # [D], ascending; D < K leaves out directions that no sample has
    vectors: Tensor  # [K, D]
    noise: Tensor  # [D], the rounding error of each value


def decompose(statistics: Statistics) -> Basis:
    gram, root = statistics.gram, statistics.root
    energies = gram.diagonal()
    rounding = EPS * max(len(gram), 16)
    smallest = energies.masked_fill(energies == 0, torch.inf).min()
    uneven = bool(energies.max() > _UNEVEN_SCALES * smallest)
    if root is None and uneven:
        # eigh resolves nothing below eps·λ_max, which would erase features in small units.
        # A root taken at unit scale has the square root of G's condition number.
        scale = energies.sqrt().clamp_min(_SMALLEST**0.5)
        values, vectors = torch.linalg.eigh(gram / scale / scale[:, None])
        root = (vectors * values.clamp_min(0).sqrt()).T * scale
    if root is None:
        values, vectors = torch.linalg.eigh(gram)
        values = values.clamp_min(0)
    else:
        vectors, singular, _ = torch.linalg.svd(root.T, full_matrices=False)
        values, vectors = singular.square().flip(0), vectors.flip(1)
    if uneven:
        noise = rounding * ((energies.sqrt() @ vectors.abs()).square() + rounding * values[-1])
    else:
        noise = (rounding * values[-1]).expand_as(values)
    return Basis(values, vectors, noise.clamp_min(_SMALLEST))
