"""Solves with features per node by eliminating each node, for ``cost`` and for ``tune``.

Without edges the nodes meet only in their mean weights μ. Node m obeys A_m θ_m = b_m + c_m μ, where
c_m is the pooling and A_m = G_m + α + c_m. Eliminating each θ_m leaves one small system for μ:

    Σ_m (c_m − c_m A_m⁻¹ c_m) μ = Σ_m c_m A_m⁻¹ b_m

That is the whole solve where β = 0. Elsewhere it preconditions conjugate gradients, with the edges
counted as more pooling. ``tune`` does this in float64, on a fold's sums.

``cost`` does it in float32, on a batch's rows, with one channel standing for all. Float32 suffices
because two things are done in float64 first: the regression that all nodes share is taken off the
readings, and the rows are whitened. So no scale or mean of the data is left.
"""

from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from torch_nrlrg._samples.basis import by_channel
from torch_nrlrg._samples.node_sums import NodeRows
from torch_nrlrg._solve.equations import Equations
from torch_nrlrg._solve.iterative.preconditioner import invert, invert_shifted
from torch_nrlrg._solve.iterative.products import Product
from torch_nrlrg._solve.problem import Problem

Map = Callable[[Tensor], Tensor]  # of [M, C, r]

_MAX_STEPS = 200
_MAX_STIFFNESS = 200  # beyond it, the preconditioner's estimate of the error is too low
_LEAST_HOLD = 1e-4  # that the preconditioner assumes of the penalties, as it divides by them
_LEAST_SQUARES = 1e-5  # of the common regression's; float32 would not resolve a closer fit
_LEAST_DOUBLE_HOLD = 1e-10  # the same in float64, of a complete series' ridge
_STALE = 11.0  # a ratio of penalties, up to which an earlier elimination serves


class PooledSums:
    """Solves the equations of one fold's sums, under one setting of the penalties after another."""

    def __init__(self) -> None:
        self._made: tuple[Tensor, Map] | None = None

    def solve(self, equations: Equations, rhs: Tensor, x: Tensor | None, energy: float) -> Tensor:
        """From a guess x that is overwritten, until the cost can fall by only about ``energy``."""
        degree, dense = equations.degree[:, None, None], equations.blocks.dense
        assert dense is not None
        edges = degree * equations.coupling
        pull = edges if equations.pooling is None else edges + equations.pooling
        hold = (equations.penalty + pull).maximum(_LEAST_DOUBLE_HOLD * equations.ridge)
        if self._made is None or not (hold / self._made[0]).log_().abs_().exp_().max() < _STALE:
            inverses = invert_shifted(dense.matrices, hold.flatten(0, 1))
            self._made = hold, _eliminated(inverses.unflatten(0, hold.shape[:2]), pull)
        product = Product(
            equations.penalty + edges,
            equations.links,
            equations.coupling,
            dense,
            None,
            None,
            equations.pooling,
        )
        x = torch.zeros_like(rhs) if x is None else x
        steps = _steps(
            lambda v: product.residual(None, v).neg_(), self._made[1], x, product.residual(rhs, x)
        )
        for _, left in steps:
            if left <= energy:
                break
        return x


@torch.no_grad()
def solve(problem: Problem, rhs: Tensor) -> Tensor | None:
    """[M, C, r], whose cost is within ``tol`` of the least; ``None`` leaves it to "cg"."""
    sums, basis, ridge = problem.sums, problem.basis, problem.strengths.penalty
    if not isinstance(sums, NodeRows) or basis.num_dropped or basis.unused is not None:
        return None
    if problem.stiffness > _MAX_STIFFNESS:
        return None
    problem.check_determined()
    weights, shares = sums.row_weights(problem.node_weight), problem.weighted_share().mean(0)
    common = rhs.mean(0) / (shares[:, None] * basis.values + ridge)  # [C, r]
    vectors = sums.recentring(basis.gram) @ basis.vectors
    errors = sums.readings - (sums.design @ (vectors @ common[..., None])[..., 0].T).mT
    if not (size := _dot(errors * weights, errors) ** 0.5) > 0:
        return None
    with torch.autocast(problem.device.type, enabled=False):
        system, errors = _Whitened(problem, sums, weights), (errors / size).float().contiguous()
        residual = (errors * system.weights) @ system.rows
        residual -= by_channel((ridge * common / size)[None], system.to_basis.mT).float()
        x = _minimised(system, errors, residual, problem.settings.tol)
    return None if x is None else by_channel(x.double(), size * system.to_basis) + common


class _Whitened:
    """F in float32, in the basis of the channel with most readings, scaled to a ridge of 1.

    Attributes:
        rows: [M, N, r], the design rows in it.
        to_basis: [S, r, r], which takes coefficients in it to each channel's own basis.
    """

    def __init__(self, problem: Problem, sums: NodeRows, weights: Tensor) -> None:
        basis, strengths = problem.basis, problem.strengths
        self.channel = int(weights.sum((0, 2)).argmax())
        centring, unit = sums.recentring(basis.gram), problem.ridge[self.channel].rsqrt()
        vectors = centring[self.channel] @ basis.vectors[self.channel] * unit
        self.rows, self.weights = (sums.design @ vectors).float(), weights.float()
        recentred = torch.linalg.solve_triangular(centring, vectors, upper=False)
        self.to_basis = recentred.mT @ basis.vectors

        def metric(strength: Tensor | None) -> Tensor | None:
            if strength is None or not strength.any():
                return None
            return (self.to_basis * strength[:, None] @ self.to_basis.mT).float()

        self.ridge, self.coupling, self.pooling = map(
            metric, (strengths.penalty, strengths.coupling, strengths.pooling)
        )
        self.degree = torch.from_numpy(problem.graph.degree).to(self.rows)[:, None, None]
        self.links = problem.graph.adjacency(problem.device)

    def plus_penalties(self, result: Tensor, x: Tensor) -> Tensor:
        """Add their part of F x to the ``result``."""
        differences = x - x.mean(0)
        if self.ridge is not None:
            result += by_channel(x, self.ridge)
        if self.pooling is not None:
            result += by_channel(differences, self.pooling)
        if self.coupling is not None:
            flow = self.links.times(differences).addcmul_(differences, self.degree, value=-1)
            result -= by_channel(flow, self.coupling)
        return result

    def pooled_inverse(self) -> Map | None:
        """F⁻¹ by the elimination above; ``None`` if float32 cannot factorise it."""
        ridge, coupling, pooling = (
            torch.zeros_like(self.rows[0, 0]) if part is None else part[self.channel].diagonal()
            for part in (self.ridge, self.coupling, self.pooling)
        )
        pull = pooling + self.degree * coupling  # [M, 1, r], the c of each node
        hold = (ridge + pull).clamp_min(_LEAST_HOLD)
        inverses, failed = _block_inverses(self.rows, self.weights.mean(1), hold)
        return None if failed.any() else _eliminated(inverses[:, None], pull)


def _eliminated(inverses: Tensor, pull: Tensor) -> Map:
    """F⁻¹ by the elimination above, from the A⁻¹ [M, S, r, r] and the c [M, S, r]."""
    held = pull.sum(0)
    passed_on = (inverses * pull[:, :, None]).mul_(pull[..., None]).sum(0)
    of_mean = invert((held + (held == 0)).diag_embed() - passed_on)

    def inverse(residual: Tensor) -> Tensor:
        mean = by_channel(by_channel(residual, inverses).mul_(pull).sum(0, keepdim=True), of_mean)
        return by_channel(torch.addcmul(residual, pull, mean), inverses)

    return inverse


def _block_inverses(rows: Tensor, weights: Tensor, diagonal: Tensor) -> tuple[Tensor, Tensor]:
    """[M, r, r], the inverses of the rows' Gram matrices plus diagonals; and where that failed."""
    unit, (count, width) = diagonal.rsqrt(), rows.shape[1:]
    rows = (rows * unit).mul_(weights.sqrt()[..., None])
    # With few rows Z it is cheaper to factorise I + ZZᵀ: (I + ZᵀZ)⁻¹ = I − Zᵀ(I + ZZᵀ)⁻¹Z.
    is_dual = count < width
    grams = rows @ rows.mT if is_dual else rows.mT @ rows
    grams.diagonal(dim1=1, dim2=2).add_(1)
    factors, failed = torch.linalg.cholesky_ex(grams)
    right = rows.mT if is_dual else torch.eye(width).to(rows)
    roots = torch.linalg.solve_triangular(factors.mT, right, upper=True, left=False).mT.mul_(unit)
    inverses = roots.mT @ roots
    if is_dual:
        inverses.neg_().diagonal(dim1=1, dim2=2).add_(unit[:, 0].square())
    return inverses, failed


def _minimised(system: _Whitened, errors: Tensor, residual: Tensor, tol: float) -> Tensor | None:
    """Conjugate gradients from zero, where the squares of the ``errors`` [M, C, N] sum to 1."""
    if (precondition := system.pooled_inverse()) is None:
        return None
    x, fitted = torch.zeros_like(residual), torch.zeros_like(errors)

    def times(direction: Tensor) -> Tensor:
        torch.bmm(direction, system.rows.mT, out=fitted)
        return system.plus_penalties((fitted * system.weights) @ system.rows, direction)

    for length, energy in _steps(times, precondition, x, residual):
        errors.sub_(fitted, alpha=length)
        if not (squares := _dot(errors * system.weights, errors)) > _LEAST_SQUARES:
            break
        if abs(energy) <= tol * squares:
            return x
    return None


def _steps(
    times: Map, precondition: Map, x: Tensor, residual: Tensor
) -> Iterator[tuple[float, float]]:
    """Conjugate gradients in place. Yields each step's length, and what the cost can yet fall."""
    direction = precondition(residual)
    energy = _dot(residual, direction)
    for _ in range(_MAX_STEPS):
        image = times(direction)
        if not (energy > 0 and (curvature := _dot(direction, image)) > 0):
            return
        x.add_(direction, alpha=(length := energy / curvature))
        step = precondition(residual.sub_(image, alpha=length))
        energy, last = _dot(residual, step), energy
        yield length, energy
        direction = step.add_(direction, alpha=energy / last)


def _dot(left: Tensor, right: Tensor) -> float:
    return float(left.flatten() @ right.flatten())
