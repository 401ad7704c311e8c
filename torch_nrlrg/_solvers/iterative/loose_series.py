"""The series that their own readings do not hold, and what the iteration must do about them."""

import torch
from torch import Tensor

from torch_nrlrg._equations.terms import Equations
from torch_nrlrg._solvers.iterative import hold_strength
from torch_nrlrg._solvers.iterative.hold_strength import of_channels
from torch_nrlrg._solvers.iterative.weak_groups import WeakGroups

WEAK_HOLD = 1e-5  # the iteration cannot be trusted to resolve less
_FIRM_HOLD = 1e-2  # a pinned neighbour then disturbs a series by at most a thousandth
_SAFE_HOLD = 1e-7  # with less, rounding in a Gram matrix can show in W
_LEAST_HOLD = 1e-16  # below it, rounding decides anyway
_UNDERFLOW = 1e-295  # smaller entries of F have lost their digits


class LooseSeries:
    """On a Laplacian. ``sparse`` [M, C] marks series with hardly any readings, and ``loose`` those
    and the ones whose readings leave out a direction.

    Attributes:
        series: The loose ones.
        hold: [len(series), r], theirs.
        groups: Those that are solved directly, if any.
        pins: [len(series), r], their entries that the iteration must keep near zero.
        is_resolved: False if some weak series are too many to solve directly.
        is_in_doubt: Whether rounding in the Gram matrices may move the solution.
        underflowing: Nodes whose entries of F are too small for float64.
    """

    def __init__(self, equations: Equations, sparse: Tensor, loose: Tensor) -> None:
        share = equations.blocks.share
        assert share is not None
        self.equations, self.series = equations, loose.flatten().nonzero()[:, 0]
        self.groups: WeakGroups | None = None
        self.underflowing: list[int] = []
        self.is_resolved = True
        penalty = hold_strength.by_penalty(equations, self.series)
        readings = hold_strength.by_readings(equations, self.series)
        hold = torch.maximum(penalty, hold_strength.by_neighbours(equations, loose))
        # Any reading holds the level, which is the direction without a penalty.
        is_level = (penalty == 0) & (penalty > 0).any(-1, keepdim=True)
        hold = torch.maximum(hold, readings * is_level)
        self.hold, self.pins = hold.clamp_min(_LEAST_HOLD), torch.zeros_like(is_level)
        rounding = of_channels(equations.magnitudes / equations.ridge, self.series)
        has_readings = share.flatten()[self.series] > 0
        self.is_in_doubt = bool((hold < _SAFE_HOLD * rounding)[has_readings].any())
        if (is_sparse := sparse.flatten()[self.series]).any():
            at_best = torch.maximum(penalty + readings, hold)[is_sparse]
            if not is_sparse.all():
                at_best = at_best.maximum(hold_strength.by_neighbours(equations, sparse))
            if (at_best < WEAK_HOLD).any():
                self.pins[is_sparse] = self._separate(self.series[is_sparse], at_best, share)

    def _separate(self, series: Tensor, hold: Tensor, share: Tensor) -> Tensor:
        weak, size = hold < WEAK_HOLD, hold * of_channels(self.equations.ridge, series)
        lost = ((size > 0) & (size < _UNDERFLOW)).any(-1)
        self.underflowing = (series[lost] // share.shape[1]).tolist()
        self.is_in_doubt |= bool(self.underflowing)
        candidates, required = series.new_zeros((2, *share.shape), dtype=torch.bool)
        required.view(-1)[series] = weak.any(-1)
        # Series that would give way to a pinned neighbour join its group, if there is room.
        for numbers, held in ((self.series, self.hold), (series, hold)):
            candidates.zero_().view(-1)[numbers] = (held < _FIRM_HOLD).any(-1)
            groups = WeakGroups(self.equations, candidates | required, required)
            solved = torch.isin(series, groups.series)[:, None]
            self.is_resolved = not (weak & ~solved).any()
            if self.is_resolved:
                break
        self.groups = groups if len(groups.series) else None
        return weak & solved
