"""What a cost says of its fit, so that one calculation gives the error bars of all costs.

Vectors are in r orthonormal directions in which the cost's penalties are diagonal.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from torch import Tensor

from torch_nrlrg._uncertainty.discount import Discount

_ESTABLISHED_SHARE = 0.5  # of a typical history; with less, own residuals miss much of the error


@dataclass(frozen=True)
class Evidence:
    """The readings of C channels that have the same gaps, and the fit to them."""

    mean: Tensor | None  # [K], with a bias
    vectors: Tensor  # [R, r]
    values: Tensor  # [r], the diagonal Gram matrix of one typical reading
    observed: Tensor  # [M], the weight of each node's readings
    irregular: Tensor  # [P], rising: nodes whose Gram matrix is far from observed · values
    grams: Tensor  # [P, r, r], theirs
    coefficients: Tensor  # [M, C, r]
    slopes: Tensor  # [M, C, r], Σ row · residual
    squared_errors: Tensor  # [M, C], Σ residual²
    discount: Discount
    unseen_variance: float = 0.0  # of a weight outside the r directions, over that of the noise

    @cached_property
    def established(self) -> np.ndarray:
        """[M]: whose history is long. A crowd of young nodes hardly lowers the bar."""
        observed = self.observed.cpu().numpy()
        if not observed.any():
            return observed > 0
        return observed >= _ESTABLISHED_SHARE * np.average(observed, weights=observed)

    @cached_property
    def diagonals(self) -> Tensor:
        """[M, r], of the Gram matrices."""
        diagonals = self.observed[:, None] * self.values
        diagonals[self.irregular] = self.grams.diagonal(dim1=1, dim2=2).clamp_min(0)
        return diagonals


@dataclass(frozen=True)
class Prior:
    """What the penalties make of each node, given the established nodes other than itself."""

    links: sp.csr_array  # [M, M], not negative: how alike it is to each of those
    centres: Tensor  # [M, C, r], its coefficients if it had no readings
    hold: Tensor  # [M, r], how firmly it is held there
    closeness: Tensor  # [M], inversely proportional to its variance about that centre
    # Whether closeness can fall to nothing, and so says little of how different a far node is.
    fades: bool
    ridge: Tensor | float = 0.0  # [M, r], a penalty that comes with its readings
