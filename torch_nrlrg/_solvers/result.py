"""What a solver returns."""

from dataclasses import dataclass

from torch import Tensor


@dataclass(frozen=True)
class Drift:
    """What iterative solves have left unsolved. Its norm stays within the tolerance."""

    scale: Tensor  # [C, r], what residuals are measured against
    leftover: Tensor  # [M], a bound on each node's measured residual


@dataclass(frozen=True)
class Edit:
    """A change to some old nodes, to be written in place when it is committed."""

    nodes: Tensor
    change: Tensor  # to add to their coefficients
    Q: Tensor  # new rows for the first few of them, whose degrees changed


@dataclass(frozen=True)
class Solved:
    solver: str
    coefficients: Tensor  # [M, C, R]: W transposed, then the level ȳ with a bias
    Q: Tensor  # node-major, so the head's buffer is its transpose
    drift: Drift | None = None
    edit: Edit | None = None
