"""The evidence of a fit on features that all nodes share."""

from collections.abc import Iterator

import torch
from torch import Tensor

from torch_nrlrg._equations.basis import EPS
from torch_nrlrg._equations.terms import Blocks
from torch_nrlrg._fitted.state import State
from torch_nrlrg._solvers.iterative.products import GapProduct
from torch_nrlrg._uncertainty.discount import Discount
from torch_nrlrg._uncertainty.evidence import Evidence

_ROUNDINGS = 16  # of Σ t², below which the residuals' sum of squares is not resolved
# A series' Gram matrix counts as a multiple of G until its gaps have taken this share of the
# samples that the fit has to spare. Where it has hardly any, a few gaps must still stay cheap.
_REGULAR_GAPS, _LEAST_SPARE = 0.5, 0.25


def shared_evidence(state: State) -> Iterator[Evidence]:
    """Of all channels together or, with gaps, of each."""
    system, statistics, directions = state.system, state.system.statistics, state.system.directions
    if statistics.squares is None:
        raise ValueError(
            "predict_std needs a refit: this head comes from a checkpoint of format 1, which does "
            "not record the size of the residuals. Call fit or tune on the training data."
        )
    coefficients, cross = map(directions.rotate, (state.solved.coefficients, statistics.cross))
    blocks, total = system.blocks(), statistics.weight
    slopes = cross - _times_grams(blocks, coefficients)
    errors = statistics.squares - (coefficients * (cross + slopes)).sum(-1)
    errors = errors.maximum(_ROUNDINGS * EPS * statistics.squares)
    spare = max(total - len(directions.values), _LEAST_SPARE * total)
    weights = None if statistics.history is None else statistics.history.weights
    discount = Discount.of(total, statistics.count, len(directions.values), weights)
    channels = errors.shape[1]
    step = 1 if statistics.has_gaps else channels
    for first in range(0, channels, step):
        at, observed = slice(first, first + step), statistics.observed[:, first]
        irregular = ((observed > 0) & (total - observed > _REGULAR_GAPS * spare)).nonzero()[:, 0]
        yield Evidence(
            statistics.mean,
            directions.vectors,
            directions.values / total,
            observed,
            irregular,
            blocks.matrices(irregular * channels + first),
            coefficients[:, at],
            slopes[:, at],
            errors[:, at],
            discount,
            system.dropped_inverse,
        )


def _times_grams(blocks: Blocks, x: Tensor) -> Tensor:
    result = x * blocks.values
    if blocks.share is not None:
        result *= (blocks.share > 0)[..., None]
    if blocks.listed is not None:
        result -= GapProduct(blocks.listed)(x)
    if (dense := blocks.dense) is not None:
        own = torch.bmm(x.flatten(0, 1)[dense.series, None], dense.matrices)
        result.flatten(0, 1)[dense.series] = own[:, 0]
    return result
