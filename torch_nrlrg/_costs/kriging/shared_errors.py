"""What a node with a short history learns from its parents' errors on the same samples.

Neighbours share much of a sample's error. A parent with a longer history is a *witness*: the
residual of its own ridge regression shows that error, and it is taken off the node's reading. The
penalty α is corrected alike, as it stands for readings of 0 at which the residual is −w.
Nothing here depends on W, so the cost stays quadratic.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torch_nrlrg._costs.kriging.kriging_system import KrigingSystem
from torch_nrlrg._costs.kriging.own_ridge import OwnRidge
from torch_nrlrg._differentiable.implicit_gradient import Scalar
from torch_nrlrg._torch.distributed import Group, total

# A parent is a full witness to a node with up to the first share of its readings, and none from
# the second on. Over like histories the shared errors cancel, so scattered gaps cost nothing here.
_FULL_TRUST, _NO_TRUST = 0.5, 0.75
# Witnesses stand in for the absent parents, unless their own kriging weights are as small as this.
_FAINT_WITNESSES = 0.1
_GATHERED_ENTRIES = 2**21


@dataclass(frozen=True)
class SharedErrors:
    series: Tensor  # [Y], those that have a witness
    errors: Tensor  # [N, Y], to take off their readings; 0 at their gaps
    centres: Tensor  # [Y, R], toward which α shrinks them; 0 at the level


def blend(weights: Tensor, trust: Tensor) -> Tensor:
    """[..., k], the witnesses' shares, from the kriging weights and a trust between 0 and 1."""
    direct = weights * trust
    size = direct.abs()
    spare = (1 - direct.sum(-1, keepdim=True)) / (size.sum(-1, keepdim=True) + _FAINT_WITNESSES)
    return direct + spare * size


def shared_errors(
    system: KrigingSystem,
    design: Tensor,
    readings: Callable[[Tensor], Tensor],
    first: int = 0,
    alpha: Scalar | None = None,
    group: Group = None,
) -> SharedErrors | None:
    """Those of the nodes from ``first`` on, or ``None`` if they have none. Differentiable.

    Args:
        design: [N, R], this rank's rows.
        readings: Gives those of some series, [N, J].
        alpha: The system's, as a tensor, if it needs a gradient.
    """
    strength = system.graph.kernel.shared_error
    if strength == 0 or not system.statistics.has_gaps:
        return None
    series, parents, weights, trust = _witnessed(system, first)
    if len(series) == 0:
        return None
    witnesses = parents[trust > 0].unique()
    at = torch.searchsorted(witnesses, parents).clamp_max(len(witnesses) - 1)
    fits, residuals, seen = _own_fits(system, design, readings, witnesses, alpha, group)
    errors, centres = [], []
    step = max(1, _GATHERED_ENTRIES // (max(design.shape) * at.shape[1]))
    for some, index, kriged, trusted in zip(
        *(tensor.split(step) for tensor in (series, at, weights, trust)), strict=True
    ):
        rows, columns = (~readings(some).isnan()).nonzero(as_tuple=True)
        pairs = rows[:, None], index[columns]
        shares = blend(kriged[columns], trusted[columns] * seen[pairs])
        blank = design.new_zeros(len(design), len(some))
        errors.append(blank.index_put((rows, columns), (shares * residuals[pairs]).sum(1)))
        centres.append((blend(kriged, trusted)[:, None] @ fits[index])[:, 0])
    return SharedErrors(series, strength * torch.cat(errors, 1), strength * torch.cat(centres))


def _witnessed(system: KrigingSystem, first: int) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The series [Y] that have a witness, and their parents' series, weights and trust [Y, k]."""
    graph, observed = system.graph, system.statistics.observed.cpu().numpy()
    own = observed[first:]
    nodes, channels = np.nonzero((own > 0) & (own < _NO_TRUST * observed.max(0)))
    nodes += first
    parents = graph.parents[nodes].astype(np.int64) * observed.shape[1] + channels[:, None]
    with np.errstate(divide="ignore", over="ignore"):
        ratio = observed[nodes, channels, None] / observed.ravel()[parents]
        trust = ((_NO_TRUST - ratio) / (_NO_TRUST - _FULL_TRUST)).clip(0, 1)
    weights = graph.weights[nodes]
    trust[weights == 0] = 0
    parts = nodes * observed.shape[1] + channels, parents, weights, trust
    series, *rest = (torch.from_numpy(part[trust.any(1)]).to(system.device) for part in parts)
    return series, rest[0], rest[1], rest[2]


def _own_fits(
    system: KrigingSystem,
    design: Tensor,
    readings: Callable[[Tensor], Tensor],
    series: Tensor,
    alpha: Scalar | None,
    group: Group,
) -> tuple[Tensor, Tensor, Tensor]:
    """The weights [J, R] with a level of 0, the residuals [N, J], and where there are readings."""
    vectors, value, targets = system.directions.vectors, system.settings.alpha, readings(series)
    rows, gaps, fits, done = design @ vectors, targets.isnan(), [], 0
    for ridge in OwnRidge.in_parts(system, series.cpu().numpy()):
        fit, part = ridge.solve(ridge.cross, value), slice(done, done + len(ridge.series))
        if alpha is not None and torch.is_grad_enabled():
            # A Newton step from the solution changes nothing, and has the solution's derivative.
            errors = (targets[:, part] - rows @ fit.T).masked_fill(gaps[:, part], 0.0)
            slope = total(errors.T @ rows, group) - alpha * ridge.share * ridge.is_weight * fit
            fit = fit + ridge.solve(slope - slope.detach(), value)
        fits.append(fit)
        done = part.stop
    fit = torch.cat(fits)
    residuals = (targets - rows @ fit.T).masked_fill(gaps, 0.0)
    return (fit * ridge.is_weight) @ vectors.T, residuals, ~gaps


def corrected_cross(
    system: KrigingSystem, shared: SharedErrors | None, weighted: Tensor, first: int, group: Group
) -> Tensor:
    """The right side from node ``first`` on. ``weighted`` is the design times the rows' weights."""
    statistics = system.statistics
    cross = statistics.cross[first:]
    if shared is None:
        return cross
    with torch.no_grad():
        share = statistics.observed.flatten()[shared.series, None] / statistics.weight
        change = system.settings.alpha * share * shared.centres
        change -= total(shared.errors.T @ weighted, group)
    at = shared.series - first * cross.shape[1]
    return cross.flatten(0, 1).index_add(0, at, change).view_as(cross)
