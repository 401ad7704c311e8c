"""Scores each reading against all the others, to find the false ones."""

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, max_pool1d

from torch_nrlrg._interpolation.conditional import filled, reading_precisions
from torch_nrlrg._interpolation.groups import weighted_sums
from torch_nrlrg._interpolation.model import Fill, Model, nearby_mean

_MEDIAN_ERROR = 0.6745  # of a standard normal distribution
_SUSPECT = 4.0  # standard deviations
_FAINT_ECHO = 0.1  # of the greatest error in the nearby rows
_ROUNDS = 2
_TIED_STATIONS = 8  # with the station itself
_OWN_ROWS = 12  # on either side, whose errors tell how volatile a station is
_PRIOR_READINGS = 4


def z_scores(model: Model, fill: Fill) -> Tensor:
    """[N, M]: each reading's error when it is left out, in standard deviations; NaN at the gaps.

    A false reading gives those around it errors too. So a suspect whose error is the greatest
    among them is replaced by its prediction when they are scored.
    """
    chain, missing = model.chain, fill.missing
    roots = reading_precisions(chain, missing).sqrt()
    ties = chain.inner.abs() / chain.inner.diagonal().sqrt()
    tied = ties.topk(min(_TIED_STATIONS, len(ties))).indices
    errors = (chain.times(fill.anomalies) / roots).masked_fill_(missing, 0)
    removed = torch.zeros_like(errors)
    for _ in range(_ROUNDS):
        rest = errors - removed
        nearby = max_pool1d(rest.abs().T, 3, 1, 1)
        least = torch.maximum(nearby[tied].amax(1), _FAINT_ECHO * nearby.amax(0)).T
        suspects = (rest.abs() >= least) & (rest.abs() > _SUSPECT * _row_scales(errors, missing))
        if not suspects.any():
            break
        removed += suspects * rest
        rows = filled(chain, (fill.anomalies - removed / roots).masked_fill_(missing, torch.nan))
        errors = (chain.times(rows) / roots + removed).masked_fill_(missing, 0)
    errors /= _row_scales(errors, missing)
    squares, counts = (
        _around(each.T, tied)
        for each in (errors.square().clamp(max=_SUSPECT**2), 1.0 - missing.double())
    )
    return (errors * (counts / squares).sqrt().T).masked_fill_(missing, torch.nan)


def _row_scales(errors: Tensor, missing: Tensor) -> Tensor:
    """[N, 1]: the size of the errors near each row, by medians, which resist false readings."""
    medians = errors.abs().masked_fill_(missing, torch.nan).nanmedian(1).values.nan_to_num()
    return nearby_mean(medians / _MEDIAN_ERROR * (~missing).sum(1), missing)


def _around(values: Tensor, tied: Tensor) -> Tensor:
    """[M, N]: the prior, plus the sum over the nearby rows and over the tied stations."""
    width = 2 * _OWN_ROWS + 1
    in_time = width * avg_pool1d(values, width, 1, _OWN_ROWS)
    in_space = weighted_sums(values, tied, values.new_ones(tied.shape))
    return _PRIOR_READINGS + in_time + in_space - 2 * values
