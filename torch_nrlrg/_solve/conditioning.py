"""Estimates of what rounding in the features' sums does to W and to predictions."""

import torch
from torch import Tensor

from torch_nrlrg._samples.basis import EPS, LEAST_ROUNDINGS, SMALLEST, Gram, by_channel
from torch_nrlrg._solve.problem import Problem
from torch_nrlrg.errors import listed, warn

_DOUBTFUL_ERROR = 2e-7  # a fifth of the accuracy that is promised, as the estimates are rough
_CANCELLING = 1e-4  # a direction's λ, over what its features would give without cancellation
_MAX_CANCELLATION = 100.0  # in a prediction; float32 sums then keep five digits
_NO_WEIGHTS = 1e-12  # of the predictions' energy: if the features explain less, W is just zero
_HARMLESS_STIFFNESS = 1e3  # W itself is small in such a direction, by about this much
_NAMED_SHARE = 0.3  # of the largest part in a direction, for a feature to be named
_SAMPLED_NODES = 64  # enough to judge the size of all coefficients
_SMOOTHING_MARGIN = 30  # smoothing can make W this much smaller than its ridge estimate


def may_cancel(gram: Gram) -> bool:
    """False where no combination of the features is far smaller than its terms."""
    if gram.values.shape[1] < gram.matrix.shape[1]:
        return True
    pairs = zip(gram.values.tolist(), gram.energies.tolist(), strict=True)
    return not all(values[0] > _CANCELLING * sum(energies) for values, energies in pairs)


def needs_double(gram: Gram, coefficients: Tensor) -> bool:
    """Whether predictions are small differences of large terms, which float32 would round away.

    That happens with nearly collinear features, or with a mean far from zero.
    """
    weights, _, of_all = _energies(gram, coefficients)
    return bool((weights.square() * gram.energies).sum() > _MAX_CANCELLATION**2 * of_all)


def least_alphas(problem: Problem, coefficients: Tensor | None = None) -> Tensor:
    """[S, D]: for each eigenvector of the Gram matrix, the α that keeps rounding out of W."""
    gram = problem.basis.gram
    parts, width = gram.vectors.abs(), gram.matrix.shape[1]
    needed = gram.noise / max(width, LEAST_ROUNDINGS) / _DOUBTFUL_ERROR
    # Where G's rounding is all there is, stiff edges multiply it.
    needed = needed * (1 + (needed > gram.values) * problem.stiffness / _HARMLESS_STIFFNESS)
    centred = gram.matrix.diagonal(dim1=1, dim2=2)
    sizes = (problem.sums.magnitudes(gram).sqrt()[:, None] @ parts)[:, 0]
    cancelling = gram.values < _CANCELLING * sizes.square()
    if coefficients is not None and cancelling.any():
        weights, of_weights, of_all = _energies(gram, coefficients)
        if of_weights > _NO_WEIGHTS * of_all:
            # B is rounded relative to the targets, however small W is.
            rounding = EPS * sizes * of_all.sqrt() / weights.norm()
            needed = needed.maximum(cancelling * rounding / _DOUBTFUL_ERROR)
    is_constant = (centred[:, None] @ parts)[:, 0] == 0
    return (
        (needed - gram.values).clamp_min(0).masked_fill(is_constant | (gram.noise <= SMALLEST), 0)
    )


def safe_alpha(problem: Problem) -> float:
    """An α from which a fit is unlikely to be warned of, before W is known."""
    basis = problem.basis
    ridge = basis.values + _CANCELLING * basis.values.mean()
    rough = basis.unrotate(problem.right_side() / ridge.clamp_min(SMALLEST))
    return _SMOOTHING_MARGIN * float(least_alphas(problem, rough).max())


def warn_if_collinear(problem: Problem, coefficients: Tensor) -> None:
    gram, alpha = problem.basis.gram, problem.settings.alpha
    least = least_alphas(problem, coefficients)
    if alpha == 0:  # then what G does not resolve is left out, by definition
        least = least.masked_fill(gram.values <= gram.noise, 0)
    if (needed := float(least.max())) <= alpha:
        return
    at, direction = divmod(int(least.argmax()), least.shape[1])
    parts = gram.vectors[at, :, direction].abs() * gram.matrix[at].diagonal().sqrt()
    columns = torch.nonzero(parts >= _NAMED_SHARE * parts.max())[:, 0].tolist()
    warn(
        f"Rounding limits the accuracy of W: feature columns {listed(columns)} are too nearly "
        f"collinear or constant for alpha={alpha:g}. Drop or standardise them, or raise alpha to "
        f"{needed:.0e}."
    )


def _energies(gram: Gram, coefficients: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Some nodes' weights, and the sums of their squared predictions without and with levels."""
    sample, width = (
        coefficients[:: max(1, len(coefficients) // _SAMPLED_NODES)],
        gram.matrix.shape[1],
    )
    weights = sample[..., :width]
    of_weights = (by_channel(weights, gram.matrix) * weights).sum()
    return weights, of_weights, of_weights + gram.weight * sample[..., width:].square().sum()
