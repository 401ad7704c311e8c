"""Equations made ready for iteration: their products, a preconditioner and a measure of error."""

from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor

from torch_nrlrg._equations.gap_grams import fits_in_memory
from torch_nrlrg._equations.terms import Dense, Equations
from torch_nrlrg._solvers.iterative import hold_strength
from torch_nrlrg._solvers.iterative.hold_strength import of_channels
from torch_nrlrg._solvers.iterative.loose_series import WEAK_HOLD, LooseSeries
from torch_nrlrg._solvers.iterative.products import (
    GapProduct,
    Preconditioner,
    Product,
    invert,
    invert_shifted,
    squared_times,
)
from torch_nrlrg._solvers.iterative.running_gaps import RunningGaps, are_long
from torch_nrlrg._solvers.iterative.weak_groups import WeakGroups

_TOO_STIFF = 1e7  # β·degree, from which rounding in L x comes near the default tolerance
LEAST_DIVISOR = 1e-300  # a size of zero is raised to this, whose reciprocal is still finite
_SINGLE_RANGE = 1e30  # of edge weights that float32 can multiply by
# Mean square of a block's rows off the diagonal, at unit scale. From here on, its inverse saves
# more steps than it costs.
_FAR_FROM_DIAGONAL = 0.3
_TOLERATED_SOFTNESS = 10  # as on complete data, W's error may be this many times the tolerance


class Operator:
    """``rough`` is for estimates: it spares the search for soft series, and most inverses."""

    def __init__(self, equations: Equations, channels: int, rough: bool = False) -> None:
        self.equations, self.ridge, blocks = equations, equations.ridge, equations.blocks
        self.shape = (len(equations.couplings[0].diagonal), channels, self.ridge.shape[1])
        # Fresh memory costs more than the arithmetic done in it, so one vector is reused.
        self.scratch = self.ridge.new_empty(self.shape)
        self.is_complete = blocks.share is None and equations.pooling is None
        self.use_single = all(float(c.diagonal.max()) < _SINGLE_RANGE for c in equations.couplings)
        self.softest = 1.0  # the least eigenvalue that CG has met, after preconditioning
        self.weak: WeakGroups | None = None
        self.loose: LooseSeries | None = None
        self.running_gaps: RunningGaps | None = None

        gaps = None if blocks.listed is None else GapProduct(blocks.listed)
        self._single_gaps = None if gaps is None else gaps.single(self.ridge.rsqrt())
        self._unpinned, jacobi = self._diagonals()
        self.product = self.pinned = Product(
            self._unpinned, equations.couplings, blocks.dense, gaps, equations.pooling
        )
        self.preconditioner = Preconditioner(jacobi)
        soft = None
        if blocks.share is not None:
            soft = None if rough else hold_strength.soft_series(equations, self._single_gaps)
            self._treat_loose(blocks.share, soft, rough)
        if (
            gaps
            and self._single_gaps
            and are_long(gaps.listed)
            and soft is not None
            and not soft.any()
        ):
            self.running_gaps = RunningGaps(gaps, self._single_gaps, self.ridge.rsqrt())
            self.product = replace(self.product, gaps=self.running_gaps)
        if self._is_too_stiff():
            self.solve_directly()
        if blocks.dense is not None and blocks.dense.unrelated and not rough:
            self._invert_all(blocks.dense)
        elif not blocks.are_diagonal:
            self._invert_blocks(soft, rough)
        if equations.pooling is not None:
            self.preconditioner = replace(self.preconditioner, common=self._common_inverse())

    def _diagonals(self) -> tuple[Tensor, Tensor]:
        """The diagonal part of F's product, and an estimate of its whole diagonal."""
        equations, blocks = self.equations, self.equations.blocks
        diagonal = equations.penalty + (blocks.values if blocks.share is None else 0)
        for coupling in equations.couplings:
            diagonal = torch.addcmul(diagonal, coupling.diagonal[:, None, None], coupling.strength)
        jacobi = diagonal
        if blocks.share is not None:
            jacobi = torch.addcmul(diagonal, blocks.share[..., None], blocks.values)
            shared = (blocks.share > 0).double()
            if (dense := blocks.dense) is not None:
                shared.view(-1)[dense.series] = 0
                jacobi.flatten(0, 1)[dense.series] = self._rows(diagonal, dense.series) + (
                    dense.diagonals().clamp_min(0)
                )
            diagonal = (
                jacobi
                if blocks.are_diagonal
                else torch.addcmul(diagonal, shared[..., None], blocks.values)
            )
        return diagonal, jacobi if equations.pooling is None else jacobi + equations.pooling

    def _rows(self, values: Tensor, series: Tensor) -> Tensor:
        return values.expand(self.shape)[series // self.shape[1], series % self.shape[1]]

    def _treat_loose(self, share: Tensor, soft: Tensor | None, rough: bool) -> None:
        sparse = share <= hold_strength.SPARSE_SHARE * share.amax(0)
        loose = sparse if soft is None else sparse | soft
        if not loose.any():
            return
        series = loose.flatten().nonzero()[:, 0]
        diagonal = self._rows(self.preconditioner.diagonal, series)
        if rough and (diagonal >= WEAK_HOLD * of_channels(self.ridge, series)).all():
            return
        # What nothing holds is zero, and any term that keeps F regular leaves it so.
        self._pin(series, diagonal == 0, for_good=True)
        if self.equations.laplacian is not None:
            self.loose = found = LooseSeries(self.equations, sparse, loose)
            self.weak, self.use_single = found.groups, self.use_single and found.is_resolved
            self._pin(series, found.pins, for_good=False)

    @property
    def is_in_doubt(self) -> bool:
        return self.loose is not None and self.loose.is_in_doubt

    def _pin(self, series: Tensor, entries: Tensor, for_good: bool) -> None:
        """Hold these entries near zero: in the corrections, or in F itself."""
        if not entries.any():
            return
        pins = torch.zeros_like(self.scratch)
        pins.flatten(0, 1)[series] = entries * of_channels(self.ridge, series)
        self.pinned = replace(self.pinned, diagonal=self.pinned.diagonal + pins)
        self.preconditioner = Preconditioner(self.preconditioner.diagonal + pins)
        if for_good:
            self.product = self.pinned

    def stop_running_gaps(self) -> None:
        if self.running_gaps is not None:
            self.product, self.running_gaps = (
                replace(self.product, gaps=self.running_gaps.exact),
                None,
            )

    def solve_directly(self) -> bool:
        """Treat the whole graph as weak groups, if it is small enough."""
        if self.equations.laplacian is None or self.equations.pooling is not None:
            return False
        everything = torch.ones(self.shape[:2], dtype=torch.bool, device=self.ridge.device)
        groups = WeakGroups(self.equations, everything, everything)
        if affordable := len(groups.series) == everything.numel():
            self.weak = groups
        return affordable

    def _is_too_stiff(self) -> bool:
        laplacian = self.equations.laplacian
        if laplacian is None:
            return False
        return bool(laplacian.diagonal.max() * (laplacian.strength / self.ridge).max() > _TOO_STIFF)

    def own_blocks(self, series: Tensor) -> Tensor:
        """[len(series), r, r], their diagonal blocks of F."""
        matrices = self.equations.blocks.matrices(series)
        matrices.diagonal(dim1=1, dim2=2).add_(_beside_data(self.equations, series, self.shape))
        return matrices

    def _invert_all(self, dense: Dense) -> None:
        others, pooling = self.pinned.diagonal, self.equations.pooling
        others = (others if pooling is None else others + pooling).expand(self.shape).flatten(0, 1)
        inverses = invert_shifted(dense.matrices, others[:: dense.repeats])
        self.preconditioner = replace(self.preconditioner, inverses=Dense(dense.series, inverses))

    def _invert_blocks(self, soft: Tensor | None, rough: bool) -> None:
        blocks, width = self.equations.blocks, self.shape[2]
        chosen = torch.zeros(self.shape[:2], dtype=torch.bool, device=self.ridge.device).flatten()
        if (dense := blocks.dense) is not None and not rough:
            slack = self._rows(self.preconditioner.diagonal, dense.series).reciprocal()
            squares = squared_times(dense.matrices, slack)
            on_diagonal = dense.matrices.diagonal(dim1=1, dim2=2) * slack
            spread = (squares * slack - on_diagonal.square()).mean(-1)
            chosen[dense.series] = ~(spread < _FAR_FROM_DIAGONAL)
        if soft is not None and fits_in_memory(3 * int(soft.sum()), width):
            chosen |= soft.flatten()
        if self.weak is not None and self.pinned.diagonal is self._unpinned:
            chosen[self.weak.series] = False
        if len(series := chosen.nonzero()[:, 0]) == 0:
            return
        matrices = self.own_blocks(series)
        if self.pinned.diagonal is not self._unpinned:
            pins = self._rows(self.pinned.diagonal, series) - self._rows(self._unpinned, series)
            matrices.diagonal(dim1=1, dim2=2).add_(pins)
        inverses = Dense(series, invert(matrices))
        self.preconditioner = replace(self.preconditioner, inverses=inverses)

    def _common_inverse(self) -> Tensor:
        equations, (size, channels, width) = self.equations, self.shape
        blocks = equations.blocks
        if blocks.dense is not None and len(blocks.dense.series) == size * channels:
            summed = blocks.dense.matrices.view(size, -1, width, width).sum(0)
        else:
            weight = size if blocks.share is None else blocks.share.sum(0)[:, None]
            summed = (weight * blocks.values).expand(channels, -1).diag_embed()
        assert equations.pooling is not None
        # The blocks' inverses already supply the share that pooling is not on their diagonal.
        part = (equations.pooling / (equations.pooling + self.ridge)).sqrt()
        inverse = invert(summed + equations.penalty.expand(self.shape).sum(0).diag_embed())
        return inverse * part[:, None] * part[:, :, None]

    @cached_property
    def in_single(self) -> tuple[Product, Preconditioner]:
        """In float32, for the unknowns x·√ridge."""
        unit = self.ridge.rsqrt()
        product = self.pinned.single(unit, self._single_gaps)
        preconditioner = self.preconditioner.single(unit)
        if self.running_gaps and self.equations.laplacian and preconditioner.inverses is None:
            preconditioner = replace(preconditioner, sweeps=product.couplings[0])
        return product, preconditioner

    def residual(self, rhs: Tensor, x: Tensor, out: Tensor | None = None) -> Tensor:
        """rhs − F x, after solving for the rows of x that belong to weak groups."""
        if self.weak is None:
            return self.product.residual(rhs, x, out)
        self.weak.settle(rhs, x)
        result = self.product.residual(rhs, x, out)
        result.flatten(0, 1)[self.weak.series] = 0  # what is left there is this product's rounding
        return result

    def measure(self, residual: Tensor, scale: Tensor) -> Tensor:
        """[M], each node's residual in units of W, relative to ``scale``.

        On complete data their norm bounds the error, as F ⪰ ridge. A node with gaps is held less
        firmly, so its residual counts for more.
        """
        if self.is_complete:
            return self.measure_as_complete(residual, scale)
        softness = 1 / (_TOLERATED_SOFTNESS * self.softest * self.stiffness)
        steps = self.preconditioner(residual, self.scratch).mul_(self._node_stiffness)
        sizes = torch.linalg.vector_norm(steps.mul_(softness.clamp_min(1) / scale), dim=-1)
        if self.loose is not None:
            loose = self.loose.series
            errors = residual.flatten(0, 1)[loose] / of_channels(self.ridge * scale, loose)
            at_worst = torch.linalg.vector_norm(errors / self.loose.hold, dim=-1)
            sizes.view(-1)[loose] = torch.maximum(sizes.view(-1)[loose], at_worst)
        return torch.linalg.vector_norm(sizes, dim=-1)

    def measure_as_complete(self, residual: Tensor, scale: Tensor) -> Tensor:
        relative = torch.mul(residual, (self._held * scale).reciprocal(), out=self.scratch)
        return torch.linalg.vector_norm(relative.flatten(1), dim=1)

    @cached_property
    def _held(self) -> Tensor:
        """What holds a complete series, apart from its neighbours."""
        pooling = self.equations.pooling
        return self.ridge if pooling is None else self.ridge + pooling

    @cached_property
    def stiffness(self) -> Tensor:
        """By how much the couplings raise a typical complete node's diagonal."""
        raised = sum(c.diagonal.mean() * c.strength for c in self.equations.couplings)
        return 1 + raised / self.ridge

    @cached_property
    def _node_stiffness(self) -> Tensor:
        """[M, 1, 1], the most by which the couplings raise a complete node's diagonal."""
        raised = sum(c.diagonal * (c.strength / self._held).max() for c in self.equations.couplings)
        return (torch.ones_like(self.scratch[:, 0, 0]) + raised)[:, None, None]


def _beside_data(equations: Equations, series: Tensor, shape: tuple[int, int, int]) -> Tensor:
    nodes, channels = series // shape[1], series % shape[1]
    diagonal = equations.penalty.expand(shape)[nodes, channels]
    for coupling in equations.couplings:
        diagonal = diagonal + coupling.diagonal[nodes, None] * of_channels(
            coupling.strength, series
        )
    if equations.pooling is not None:
        diagonal = diagonal + of_channels(equations.pooling, series)
    return diagonal
