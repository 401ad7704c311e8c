"""Lets a station's other channels help to fill its gaps.

A channel's anomalies are a weighted sum of the other channels', plus a chain of their own. So a
gap is corrected by how far the other channels differ from what that chain would have filled in.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from torch_nrlrg._interpolation.conditional import filled
from torch_nrlrg._interpolation.groups import SCORED_STATIONS, weighted_sums
from torch_nrlrg._interpolation.memory import Previous
from torch_nrlrg._interpolation.model import Fill, Model

_RIDGE = 1e-3  # of each channel's energy, as one may be a sum of others
_SHARP = 0.02  # the blur, as a share of the variance, that halves the weight of an entry
_LEAST_SHARE = 0.02  # of the variance; a smaller gain is not worth a second fill
_CHANCE = 5  # times the share that unrelated channels would seem to explain
_GREATEST_SHARE = 0.99


def couplings(model: Model, channel: int, series: Sequence[Tensor], seen: Tensor) -> Tensor:
    """[2, C]: each channel's weight in this one, and the share of its variance that it explains.

    They are regressions of what is new in the filled ``series`` [C][M, N], ``seen`` [C, M, N].
    """
    sample = model.counts.argsort(descending=True, stable=True)[:SCORED_STATIONS]
    members, whitening = model.members[0, sample], model.first[0, sample]
    # Neighbours that were filled in blur the relation, so such entries count for less.
    blur = weighted_sums((~seen).any(0).double(), members, (whitening / whitening[:, :1]) ** 2)
    seen, news = seen[:, sample], []
    weights = (_SHARP + blur + Previous.of(blur, seen[channel]).values).rsqrt()
    for each in series:
        errors = weighted_sums(each, members, whitening)
        new = Previous.of(errors, seen[channel]).innovations(errors, float(model.memory))
        news.append((weights * new)[seen[channel]])
    weights = weights[seen[channel]] ** 2
    gram, others = torch.stack(news) @ torch.stack(news).T, torch.arange(len(series)) != channel
    result, among = gram.new_zeros(2, len(series)), gram[others][:, others]
    among.diagonal().mul_(1 + _RIDGE).add_(_RIDGE)
    result[0, others] = torch.linalg.solve(among, gram[others, channel])
    shares = result[0] * gram[channel] / (gram[channel, channel] + _RIDGE)
    present = seen[:, seen[channel]].double() @ weights / weights.sum()
    result[1] = shares / present.clamp(min=_LEAST_SHARE)
    chance = others.sum() * weights.square().sum() / weights.sum() ** 2
    return result * (shares.sum() > _LEAST_SHARE + _CHANCE * chance)


def fills(models: Sequence[Model], residuals: Tensor) -> list[Fill]:
    """Of ``residuals`` [C, N, M]: each channel alone, and then each with the others' help."""
    result = [model.fill(each) for model, each in zip(models, residuals, strict=True)]
    for channel, (model, own) in enumerate(zip(models, result, strict=True)):
        helpers = [each for each in zip(*model.couplings, result, strict=True) if each[0]]
        if not any((own.missing & ~other.missing).any() for *_, other in helpers):
            continue
        known = sum(weight * other.anomalies for weight, _, other in helpers)
        explained = sum(share * ~other.missing for _, share, other in helpers)
        rest = filled(model.chain, (own.anomalies - known).masked_fill_(own.missing, torch.nan))
        unexplained = (own.unexplained - explained).clamp(1 - _GREATEST_SHARE, 1)
        result[channel] = own._replace(anomalies=rest + known, unexplained=unexplained)
    return result
