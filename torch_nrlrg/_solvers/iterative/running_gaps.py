"""The gaps' share of a residual, updated instead of recomputed where the lists are long."""

import torch
from torch import Tensor

from torch_nrlrg._equations.terms import Listed
from torch_nrlrg._solvers.iterative.products import GapProduct

_LONG_LIST = 48  # rows per series; a shorter one costs less than keeping the last product
_SINGLE_ROUNDING = 2e-7


def are_long(listed: Listed) -> bool:
    return listed.missed.size > _LONG_LIST * (len(listed.missed.starts) - 1)


class RunningGaps:
    """A ``GapProduct`` in float64 that multiplies only the change since its last call, in float32.

    ``rounding`` adds up what that has cost, as a norm in units of 1/√ridge. Before it would pass
    the ``allowance``, the product is taken afresh.
    """

    def __init__(self, exact: GapProduct, single: GapProduct, unit: Tensor) -> None:
        self.exact, self.single, self.unit = exact, single, unit
        self.allowance = self.rounding = 0.0
        self.last: tuple[Tensor, Tensor] | None = None  # x and its product

    def __call__(self, x: Tensor) -> Tensor:
        if (product := self._updated(x)) is None:
            product, self.rounding = self.exact(x), 0.0
        self.last = x.clone(), product
        return product

    def _updated(self, x: Tensor) -> Tensor | None:
        if self.last is None:
            return None
        before, product = self.last
        if torch.equal(before, x):
            return product
        if not self.allowance:
            return None
        change = (x - before).div_(self.unit)
        size = float(change.norm()) or 1.0
        more = self.single(change.div_(size).float())
        self.rounding += _SINGLE_ROUNDING * size * float(more.norm())
        if not self.rounding <= self.allowance:
            return None
        return product.addcdiv_(more, self.unit, value=size)
