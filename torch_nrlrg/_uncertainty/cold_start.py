"""How far a young node's true coefficients lie from where the graph alone would put them.

The penalties imply an answer, but they are chosen to predict well, or not chosen at all. So it is
measured: each established node shows how much worse it would be fitted at its own centre.
"""

import torch
from torch import Tensor

from torch_nrlrg._uncertainty.evidence import Evidence, Prior
from torch_nrlrg._uncertainty.noise import nearby_mean

_UNSEEN = 1e-6  # of the hold: readings that say less of a direction show only rounding there


def cold_start_variances(evidence: Evidence, prior: Prior, hold: Tensor, noise: Tensor) -> Tensor:
    """[Y, C, r], of the young nodes."""
    old = torch.from_numpy(evidence.established).to(noise.device)
    coefficients, diagonals = evidence.coefficients[old], evidence.diagonals[old, None]
    # Whatever its neighbours do not know, a newcomer does not know either.
    inherited = noise[~old, :, None] / (evidence.diagonals + hold + prior.ridge)[old].mean(0)
    if len(coefficients) < 2:  # nothing to compare, so the penalties have the word
        return inherited + noise[~old, :, None] / hold[~old, None]
    steps = coefficients - prior.centres[old]
    losses = steps * torch.addcmul(2 * evidence.slopes[old], steps, diagonals)
    energy = (diagonals + _UNSEEN * hold[old, None]).sum(0)
    scaled = (losses * prior.closeness[old, None, None]).sum(0) / energy
    unevenness = _unevenness(losses, old, evidence, prior)[~old, :, None]
    variances = unevenness * scaled.clamp_min(0) / prior.closeness[~old, None, None]
    if prior.fades:  # at worst, the node is like any other of the network
        apart = coefficients.var(0) + (coefficients.mean(0) - prior.centres[~old]).square()
        variances = variances.fmin(apart.maximum(losses.sum(0) / energy))
    return inherited + variances


def _unevenness(losses: Tensor, old: Tensor, evidence: Evidence, prior: Prior) -> Tensor:
    """[M, C]: the losses around each node, over those of the whole network.

    Their roots are averaged, so that one odd station does not widen all bands around it.
    """
    weights = evidence.observed * old
    each = losses.new_zeros(len(old), losses.shape[1])
    each[old] = losses.sum(-1).clamp_min(0) * (prior.closeness / weights)[old, None]
    nearby = nearby_mean(each.sqrt(), weights, prior.links).square()
    return (nearby / (weights @ each / weights.sum())).nan_to_num(1.0)
