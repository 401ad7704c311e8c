"""Finds how far the readings of a call have moved each station's level since the fit.

A reading's error is what the other stations of its row do not explain. The level at a row is the
mean error of the station's readings around it, shrunk toward 0 as far as that mean is in doubt.
"""

import numpy as np
import torch
from torch import Tensor

from torch_nrlrg._interpolation.memory import redundancy

_WINDOW = 40  # readings on either side of a row
_STANDARD_ERRORS = 6  # beyond which a mean error shows that a level has changed
_FADING_ROWS = 30  # this far from its readings, a change needs twice the evidence
_LEAST_MOVE = 0.1  # in standard deviations of a reading
_SWEEPS = 2


def levels(
    rows: Tensor, seen: Tensor, precision: Tensor, variance: Tensor, counts: Tensor, memory: float
) -> tuple[Tensor, Tensor]:
    """The levels [N, M] of filled ``rows`` whose ``precision`` is [M, M], and their variances.

    The fit saw ``counts`` [M] readings, and left each level with a ``variance`` [M].
    """
    ties, read, prior = precision.numpy(), seen.T.contiguous().numpy(), variance.numpy()[:, None]
    own, pulls, level = ties.diagonal()[:, None], (precision @ rows.T).numpy(), np.zeros(read.shape)
    # A call may repeat the readings of the fit, which must not count twice.
    fresh = ((read.sum(1) - counts.numpy()).clip(0) / read.sum(1).clip(1))[:, None]

    def estimate(at: slice) -> tuple[np.ndarray, np.ndarray]:
        errors, times = pulls[at] / own[at] + level[at], np.indices(read[at].shape)[1]
        count, mean, square, centre = _around(read[at], errors, errors**2, times)
        # The errors' own spread keeps a spike from passing for a new level.
        noise = np.maximum(square - mean**2, 1 / own[at]) * redundancy(count, memory) / count
        least = _STANDARD_ERRORS**2 * noise * (1 + abs(times - centre) / _FADING_ROWS)
        expected = np.maximum(fresh[at] * prior[at], mean**2 - least)
        share = expected / (expected + noise) * read[at].any(1, keepdims=True)
        return share * mean, (1 - share) * np.maximum(prior[at], expected)

    # A station that has moved gives its neighbours errors too, so the surest one goes first.
    for _ in range(_SWEEPS):
        target, doubt = estimate(slice(None))
        moves = abs(target - level).max(1) * own[:, 0] ** 0.5
        if not (moving := (moves > _LEAST_MOVE).sum()):
            break
        for station in np.argsort(-moves)[:moving]:
            change = estimate(slice(station, station + 1))[0][0] - level[station]
            level[station] += change
            tied = ties[station].nonzero()[0]
            pulls[tied] -= ties[station, tied, None] * (change * read[station])
    # A newcomer that has nothing new to tell goes with its neighbours, as a map does.
    silent = (fresh[:, 0] == 0) & (counts.numpy() < _WINDOW)
    level[silent] -= ties[silent][:, ~silent] @ level[~silent] / own[silent]
    return torch.from_numpy(level.T), torch.from_numpy(doubt.T)


def _around(seen: np.ndarray, *values: np.ndarray) -> tuple[np.ndarray, ...]:
    """Of the readings around each entry [S, N]: their number, at least 1, and each value's mean."""
    ranks = seen.cumsum(1)
    starts = (ranks[:, -1].cumsum() - ranks[:, -1])[:, None]
    first = starts + (ranks - _WINDOW).clip(0)
    last = starts + np.minimum(ranks + _WINDOW, ranks[:, -1:])
    sums = (np.append(0, each[seen].cumsum()) for each in values)
    count = (last - first).clip(1)
    return count, *((each[last] - each[first]) / count for each in sums)
