"""What weights below 1, such as those that ``forget`` leaves, do to the residuals."""

from dataclasses import dataclass

from torch import Tensor

# Of a series' weight. Its own Σw² is not kept, and is far below the network's after an outage.
# This bounds its noise variance at three times its mean squared residual.
_LEAST_FREE_SHARE = 1 / 3
_ROUNDING = 1e-9  # of a sum of weights


@dataclass(frozen=True)
class Discount:
    """The default is that of whole samples."""

    unit: float = 1.0  # the weight of one effective sample: Σw²/Σw, at most 1
    least_free_share: float = 0.0

    @classmethod
    def of(cls, total: float, count: int, rank: int, weights: Tensor | None = None) -> "Discount":
        """Of ``count`` rows of ``total`` weight, and their ``weights`` if those are kept."""
        unit = 1.0 if weights is None else min(1.0, float(weights @ (weights / total)))
        if (total / count if weights is None else unit) > 1 - _ROUNDING:
            return cls()
        rows = count if weights is None else int(weights.count_nonzero())
        return cls(unit, _LEAST_FREE_SHARE if rows > rank else 0.0)

    def freedom(self, observed: Tensor, fitted: Tensor) -> Tensor:
        """The expected weighted sum of squared residuals, over the variance of the noise."""
        return (observed - self.unit * fitted).maximum(self.least_free_share * observed)
