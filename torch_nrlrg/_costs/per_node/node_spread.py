"""What ``predict_std`` needs of a fit with features per node."""

import torch

from torch_nrlrg._costs.per_node.moments import times
from torch_nrlrg._costs.per_node.node_state import NodeState
from torch_nrlrg._costs.per_node.node_system import NodeSystem
from torch_nrlrg._uncertainty.discount import Discount
from torch_nrlrg._uncertainty.evidence import Evidence, Prior
from torch_nrlrg._uncertainty.laplacian_prior import laplacian_prior
from torch_nrlrg._uncertainty.spread import Spread


def node_spread(state: NodeState) -> Spread:
    sets = state.samples.moments.weight.shape[1]
    channels = [slice(None)] if sets == 1 else [slice(at, at + 1) for at in range(sets)]
    return Spread(_of_channels(state, at) for at in channels)


def _of_channels(state: NodeState, at: slice) -> tuple[Evidence, Prior]:
    settings, samples = state.settings, state.samples
    moments = samples.moments.map(lambda tensor: tensor[:, at])
    weights, offset = state.weights[:, at], state.offset[:, at]
    system = NodeSystem.of(state.graph, moments, samples.weight, settings.bias)
    frame, kept = system.frame, system.resolved(settings)[0]
    coefficients, values = frame.rotate(frame.joined(weights, offset)), frame.values[0, kept]
    grams = system.grams[:, 0]
    evidence = Evidence(
        frame.pooled.mean[0] if settings.bias else None,
        frame.vectors[0][:, kept],
        values / samples.weight,
        moments.weight[:, 0],
        torch.arange(len(grams), device=grams.device),
        grams if kept.all() else grams[:, kept][..., kept],
        coefficients[..., kept],
        (system.rhs - times(coefficients, system.grams))[..., kept],
        moments.squared_errors(weights, offset),
        Discount.of(samples.weight, state.num_samples, len(values)),
        1 / settings.alpha if settings.alpha else 0.0,
    )
    penalty, smoothing = settings.alpha * frame.is_weight, system.smoothing(settings)[0]
    pooling = settings.pooling * values if settings.pooling and values.any() else None
    return evidence, laplacian_prior(evidence, state.graph, penalty[kept], smoothing[kept], pooling)
