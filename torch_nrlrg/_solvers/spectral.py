"""The closed form: F is diagonal in the eigenvectors of G and of L. Q holds its inverse."""

from collections.abc import Callable

from torch import Tensor

from torch_nrlrg._equations.system import System
from torch_nrlrg._solvers.result import Solved


def inverse_of(system: System) -> Callable[[Tensor], Tensor]:
    Q = eigenvalues(system)
    return lambda rhs: _solve(system, Q, rhs)


def fit(system: System, guess: Tensor | None = None) -> Solved:
    Q = eigenvalues(system)
    return Solved("spectral", _solve(system, Q, system.statistics.cross), Q)


def grow(system: System, previous: Solved) -> Solved:
    return fit(system)  # a new node changes every eigenvector of L


def eigenvalues(system: System) -> Tensor:
    """[M, R], those of F⁻¹."""
    return system.inverse_diagonal(system.graph.spectrum(system.device)[0])


def _solve(system: System, Q: Tensor, rhs: Tensor) -> Tensor:
    directions, modes = system.directions, system.graph.spectrum(system.device)[1]
    rotated = directions.rotate(rhs)
    spectral = (modes.T @ rotated.flatten(1)).view_as(rotated)
    spectral *= Q[:, None, directions.num_dropped :]
    return directions.unrotate((modes @ spectral.flatten(1)).view_as(rotated))
