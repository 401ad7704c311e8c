"""Approximate solves of F x = residual. Callers check the true residual and repeat."""

import math

import torch
from torch import Tensor

from torch_nrlrg._solvers.iterative.operator import Operator

_ALWAYS_CHEBYSHEV_STEPS = 40
_CG_STEP_COST = 5  # in float32 Chebyshev steps
_SINGLE_ROUNDING = 1e-7


def reduce(
    operator: Operator, residual: Tensor, scale: Tensor, error: float, goal: float
) -> Tensor:
    """A correction that takes the measured ``error`` to ``goal``, or as far as float32 can.

    The residual is overwritten.
    """
    factor = max(goal / error, 1e-16)
    rho = operator.contraction
    if rho < 1 - 1e-5:
        reachable = _SINGLE_ROUNDING / (1 - rho)
        # Equal shares: a last round that has little left to do wastes its start-up.
        rounds = math.ceil(math.log(factor) / math.log(reachable))
        steps = chebyshev_steps(rho, factor ** (1 / rounds))
        if steps > _ALWAYS_CHEBYSHEV_STEPS and operator.prefers_cg is None:
            operator.prefers_cg = _cg_is_faster(operator, factor, rounds * steps)
        if not operator.prefers_cg:
            return _chebyshev(operator, residual, (scale * error).clamp_min(1e-300), steps)
    return _conjugate_gradients(operator, residual, scale, factor * error)


def chebyshev_steps(rho: float, factor: float) -> int:
    rate = max(rho / (1 + math.sqrt(1 - rho**2)), 1e-30)
    return max(1, math.ceil(math.log(factor / 2) / math.log(rate)))


def _chebyshev(operator: Operator, residual: Tensor, unit: Tensor, steps: int) -> Tensor:
    """Accelerated Jacobi steps in float32: no dot products, and three passes over memory.

    ``unit`` [C, r] brings each direction into float32's range.
    """
    first = operator.precondition(residual, residual).mul_(unit.reciprocal()).float().flatten(1)
    gain, blocks = operator.gain.flatten(1), operator.blocks
    products = operator.adjacency.single_products(first.shape[1])
    # Slicing costs as much as the arithmetic on a small block, so it is done once.
    iterates = first.clone(), torch.zeros_like(first)
    parts = [(times, first[at], gain[at], [x[at] for x in iterates]) for at, times in products]
    rho_squared, omega = operator.contraction**2, 2.0
    for step in range(1, steps):
        omega = 1 / (1 - rho_squared * omega / 4)
        x, older = iterates[1 - step % 2], step % 2
        if blocks is None:
            for times, start, gains, rows in parts:
                pull = times(x)
                rows[older].lerp_(torch.addcmul(start, pull, gains, out=pull), omega)
        else:
            pull = torch.cat([times(x) for _, times in products])
            series, units = pull.view(-1, unit.shape[1]), unit[blocks.series % len(unit)]
            own = blocks.times(blocks.inverses, series[blocks.series] * units * operator.coupling)
            torch.addcmul(first, pull, gain, out=pull)
            series.index_add_(0, blocks.series, own.div_(units).float())
            iterates[older].lerp_(pull, omega)
    return residual.copy_(iterates[1 - steps % 2].view_as(residual)).mul_(unit)


def _cg_is_faster(operator: Operator, factor: float, chebyshev: int) -> bool:
    """Whether CG beats Chebyshev, as on small or densely joined graphs. One vector tells."""
    strength = float((operator.coupling / operator.ridge).max())
    diagonal = torch.from_numpy(operator.anchor + strength * operator.degree).to(operator.ridge)
    diagonal = diagonal.masked_fill(diagonal == 0, 1)[:, None]
    residual = torch.arange(len(diagonal)).to(diagonal).square().cos()[:, None]
    direction = residual / diagonal
    energy = start = float((residual * direction).sum())
    for _ in range(chebyshev // _CG_STEP_COST):
        image = diagonal * direction - strength * operator.adjacency.times(direction)
        residual = residual - image * (energy / (direction * image).sum())
        preconditioned = residual / diagonal
        energy, last = float((residual * preconditioned).sum()), energy
        if not energy > factor**2 * start:
            return True
        direction = preconditioned + direction * (energy / last)
    return False


def _conjugate_gradients(
    operator: Operator, residual: Tensor, scale: Tensor, target: float
) -> Tensor:
    """Preconditioned CG in float64, with step sizes of its own for each independent system."""

    def dot(a: Tensor, b: Tensor) -> Tensor:
        products = torch.mul(a, b, out=operator.scratch).sum(0)
        return products if operator.blocks is None else products.sum(-1, keepdim=True)

    def ratio(a: Tensor, b: Tensor) -> Tensor:
        return (a / b).nan_to_num_(0.0, 0.0, 0.0)  # a solved system stays put

    unit = (residual.abs().amax() / operator.ridge.max().sqrt()).clamp_min(1e-300)
    residual, scale = residual.div_(unit), scale / unit  # so that dot products do not underflow
    x, image = torch.zeros_like(residual), torch.empty_like(residual)
    preconditioned = operator.precondition(residual, torch.empty_like(residual))
    direction = preconditioned.clone()
    energy = length = dot(residual, preconditioned)
    softest, zero = torch.ones_like(energy), residual.new_zeros(())
    for step in range(1, 200 + min(20 * len(residual), 20_000)):
        curvature = -dot(direction, operator.residual(zero, direction, image))
        size = ratio(energy, curvature)
        x.addcmul_(direction, size)
        residual.addcmul_(image, size)
        operator.precondition(residual, preconditioned)
        energy, last = dot(residual, preconditioned), energy
        turn = ratio(energy, last)
        if operator.has_gaps:
            # Gaps can leave modes that are hardly held, whose error the residual understates.
            # The search directions' Rayleigh quotients show how soft these are.
            softest = torch.fmin(softest, (curvature / length).abs())
            length = torch.addcmul(energy, length, turn.square())
        if step < 8 or step % 4 == 0:
            error = float(operator.measure(residual, scale).norm())
            if operator.has_gaps and error <= target:
                error = float((preconditioned / (scale * softest)).norm())
            if not error > target:
                break
        torch.addcmul(preconditioned, direction, turn, out=direction)
    return x.mul_(unit)
