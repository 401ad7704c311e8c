"""The eigenbasis of G, in which the features decouple."""

from dataclasses import dataclass

import torch
from scipy.linalg.lapack import dgejsv
from torch import Tensor

from torch_nrlrg._equations.statistics import Statistics

EPS = torch.finfo(torch.float64).eps
SMALLEST = 1e-250  # long forgetting drives G toward underflow, where 1 / λ is infinite
LEAST_ROUNDINGS = 16  # of an eigenvalue; with more features, one for each
# Ratios of G's diagonal entries. eigh resolves nothing below eps times the largest, and an SVD of
# a root of G nothing below eps², which would erase the features in small units.
_UNEVEN_FOR_EIGH = 1e6
_UNEVEN_FOR_SVD = 1e12


@dataclass(frozen=True)
class Basis:
    values: Tensor  # [D], ascending; D < K leaves out directions that no sample has
    vectors: Tensor  # [K, D]
    noise: Tensor  # [D], a bound on the rounding error of each value


def decompose(statistics: Statistics) -> Basis:
    return basis_of(statistics.gram, statistics.root)


def basis_of(gram: Tensor, root: Tensor | None = None) -> Basis:
    energies = gram.diagonal()
    rounding = EPS * max(len(gram), LEAST_ROUNDINGS)
    spread = float(energies.max() / energies.masked_fill(energies == 0, torch.inf).min())
    if root is None and spread > _UNEVEN_FOR_EIGH:
        scale = energies.sqrt().clamp_min(SMALLEST**0.5)
        values, vectors = torch.linalg.eigh(gram / scale / scale[:, None])
        # At exactly zero, the rounding of two equal large features would pass for a small one.
        root = (vectors * values.clamp_min(EPS).sqrt()).T * scale
    if root is None:
        values, vectors = torch.linalg.eigh(gram)
        values = values.clamp_min(0)
    else:
        if spread > _UNEVEN_FOR_SVD:
            vectors, singular = _jacobi_svd(root)
        else:
            vectors, singular, _ = torch.linalg.svd(root.T, full_matrices=False)
        values, vectors = singular.square().flip(0), vectors.flip(1)
    if spread > _UNEVEN_FOR_EIGH:
        floor = rounding * values[-1] if spread <= _UNEVEN_FOR_SVD else 0
        noise = rounding * ((energies.sqrt() @ vectors.abs()).square() + floor)
    else:
        noise = (rounding * values[-1]).expand_as(values)
    return Basis(values, vectors, noise.clamp_min(SMALLEST))


def _jacobi_svd(root: Tensor) -> tuple[Tensor, Tensor]:
    """Right singular vectors and values, each accurate relative to itself at any column scales."""
    count, width = root.shape
    square = torch.nn.functional.pad(root, (0, 0, 0, width - count)).cpu().numpy()
    # joba=2 pivots rows and columns; jobr=0 and jobp=0 leave small values as they are.
    singular, _, vectors, work, _, failed = dgejsv(square, joba=2, jobr=0, jobp=0)
    if failed:
        raise torch.linalg.LinAlgError("the decomposition of the features did not converge")
    singular = singular[:count] * (work[0] / work[1])
    return root.new_tensor(vectors[:, :count]), root.new_tensor(singular)
