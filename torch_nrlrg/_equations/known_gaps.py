"""What the lists of gaps made of the last solution, kept from one ``partial_fit`` to the next.

A stream's solution changes little, so its next solve need only multiply that change by the lists.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torch_nrlrg._equations.missed_rows import MissedRows

_MOST_NEW_ROWS = 256  # more would move the solution too far for this to help


@dataclass(frozen=True)
class KnownGaps:
    coefficients: Tensor  # [M, C, R], θ
    product: Tensor  # [M, C, R], the weighted sum of φφᵀθ over each series' missed rows
    rounding: float  # an estimate of its error, in units of 1/√ridge

    def followed_by(
        self, forget: float, step: Tensor | None, rows: Tensor, missed: MissedRows
    ) -> "KnownGaps | None":
        """After more samples, given as design rows times the roots of their weights.

        ``step`` [R] is what the old design rows have gained from the move of the mean.
        """
        if len(rows) > _MOST_NEW_ROWS:
            return None
        coefficients, product = self.coefficients, self.product * forget
        if step is not None:
            coefficients = coefficients.clone()
            coefficients[..., -1] -= self.coefficients @ step
            product.addcmul_(product[..., -1:].clone(), step)
        gaps = torch.from_numpy(missed.matrix(len(rows)).toarray()).to(rows.device)
        product.flatten(0, 1).addmm_(coefficients.flatten(0, 1) @ rows.T * gaps, rows)
        return KnownGaps(coefficients, product, self.rounding)
