"""The variance of a reading about its prediction.

With a node's Gram matrix G, its hold A and D = G + A, the error of its coefficients is
D⁻¹(Σ row · noise + A·δ), where δ is how far the truth lies from their centre. With y = D⁻¹·row,

    variance = σ²·(1 + yᵀrow) + Σ_k y_k²·surplus_k,    surplus = A²·Var δ − σ²·A.

An established node's residuals show its δ already, and it takes Var δ = σ²/A: no surplus.
With weights below 1, every σ² but the reading's own is multiplied by ``Discount.unit``. With
node weights, σ² is that of a node of weight 1, and the reading's own is divided by its weight.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_nrlrg._error_bars.fit_summary import FitSummary
from torch_nrlrg._error_bars.levels import Levels, factors_at
from torch_nrlrg._error_bars.noise import cold_start_variances, noise_variances
from torch_nrlrg._error_bars.priors import Prior
from torch_nrlrg._samples.basis import design_rows
from torch_nrlrg._solve.iterative.preconditioner import invert_shifted

_LEAST_HOLD = 1e-6  # of a node's readings; with less, the two terms above cancel to rounding
_LEAST_FREEDOM = 0.5  # of all residuals together: less than one reading says nothing of the noise
_CHUNK_ENTRIES = 2**20
# What the module from ``head.at`` saves of its error bars. A change raises its format version.
_LEVEL_KEYS = ("level_weights", "level_offsets", "level_factors")
PLACE_KEYS = ("basis_vectors", "unseen_variance", "noise", "weight_variances", *_LEVEL_KEYS)


@dataclass(frozen=True)
class _Variances:
    """The variances of C channels that have the same Gram matrices."""

    mean: Tensor | None
    vectors: Tensor
    unseen_variance: float
    noise: Tensor  # [M, C]
    unit_noise: Tensor  # [M, C], as it enters the coefficients
    diagonal: Tensor  # [M, C, r], the coefficients' variances where D is diagonal
    irregular: Tensor  # [P], the other nodes
    inverses: Tensor  # [P, r, r], their D⁻¹
    surplus: Tensor  # [P, C, r]

    @classmethod
    def of(cls, summary: FitSummary, prior: Prior, noise_scale: float) -> "_Variances | None":
        """``None`` if the fit leaves no residuals to measure the noise by."""
        observed, irregular = summary.observed, summary.irregular
        if not observed.any():
            return None
        readings = observed.masked_fill(observed == 0, 1.0) * summary.node_weight
        least = _LEAST_HOLD * readings[:, None] * summary.values
        hold = torch.maximum(prior.hold, least, out=least)
        penalties = hold + prior.ridge
        blocks = summary.diagonals + penalties
        inverses = invert_shifted(summary.grams, penalties[irregular])
        fitted, read = torch.zeros_like(observed), observed.nonzero()[:, 0]
        fitted[read] = (summary.diagonals[read] / blocks[read]).sum(1)
        fitted[irregular] = (1 - inverses.diagonal(dim1=1, dim2=2) * penalties[irregular]).sum(1)
        discount = summary.discount
        freedom = discount.freedom(observed, fitted) / discount.unit
        if freedom.sum() < _LEAST_FREEDOM and not discount.least_free_share:
            return None
        noise = noise_variances(summary, prior, freedom)
        noise = noise * noise_scale**2
        unit_noise = discount.unit * noise
        if summary.established.all():
            surplus = torch.zeros_like(summary.coefficients)
        else:
            surplus = cold_start_variances(summary, prior, hold, unit_noise)
            surplus.mul_(hold[:, None]).sub_(unit_noise[..., None]).mul_(hold[:, None])
            surplus[torch.from_numpy(np.flatnonzero(summary.established))] = 0
        diagonal = torch.addcdiv(unit_noise[..., None], surplus, blocks[:, None]).div_(
            blocks[:, None]
        )
        asked = slice(-summary.num_places, None)  # the places, or without any all nodes
        return cls(
            summary.mean,
            summary.vectors,
            summary.unseen_variance * discount.unit,
            (noise / summary.node_weight[:, None])[asked],
            unit_noise[asked],
            diagonal[asked],
            irregular[:0] if summary.num_places else irregular,
            inverses,
            surplus[irregular],
        )

    def at(self, features: Tensor) -> Tensor:
        """[M, N, C], from features [M, N, K], or [1, N, K] if all nodes share them."""
        design = design_rows(features, self.mean)
        rows, (nodes, channels) = design @ self.vectors, self.noise.shape
        if len(rows) == 1:
            flat = self.diagonal.flatten(0, 1) @ rows[0].square().T
            excess = flat.unflatten(0, (nodes, channels)).mT
        else:
            excess = rows.square() @ self.diagonal.mT
        if len(self.irregular):
            step = max(1, _CHUNK_ENTRIES // max(rows[0].numel(), 1))
            parts = (slice(at, at + step) for at in range(0, len(self.irregular), step))
            exact = torch.cat([self._exact(rows, part) for part in parts])
            excess = excess.index_copy(0, self.irregular, exact)
        factor: Tensor | float = 1.0
        if self.unseen_variance and rows.shape[-1] < design.shape[-1]:
            unseen = (design - rows @ self.vectors.T).square().sum(-1, keepdim=True)
            factor = 1 + self.unseen_variance * unseen
        return excess.clamp_min(0) + self.noise[:, None] * factor

    def _exact(self, rows: Tensor, part: slice) -> Tensor:
        nodes = self.irregular[part]
        rows = rows if len(rows) == 1 else rows[nodes]
        solved = rows @ self.inverses[part]
        leverage = (solved * rows).sum(-1, keepdim=True)
        return leverage * self.unit_noise[nodes, None] + solved.square() @ self.surplus[part].mT


class ErrorBars:
    """Gives ``predict_std`` of a whole fit, from its groups of channels in their order."""

    by_level: tuple[Levels, Tensor] | None = None  # and the table of their factors

    def __init__(self, groups: Iterable[tuple[FitSummary, Prior]], noise_scale: float) -> None:
        self._groups = [
            (
                _Variances.of(summary, prior, noise_scale),
                summary.squared_errors[-summary.num_places :].shape,
            )
            for summary, prior in groups
        ]
        if all(variances is None for variances, _ in self._groups):
            raise ValueError(
                "predict_std measures the noise by the residuals, and this fit leaves none: fit "
                "on more samples, or raise alpha. Samples do not count once forget or "
                "sample_weight has taken their weight to 0."
            )

    def std(self, features: Tensor) -> Tensor:
        """[N, M, C], from float64 features [N, M, K], or [N, 1, K] if all nodes share them."""
        parts = [
            features.new_full((nodes, len(features), channels), torch.inf)
            if variances is None
            else variances.at(features.transpose(0, 1))
            for variances, (nodes, channels) in self._groups
        ]
        # At exactly zero, the root's gradient would be infinite.
        tiny = torch.finfo(features.dtype).tiny
        std = torch.cat([part.transpose(0, 1) for part in parts], 2).clamp_min_(tiny).sqrt_()
        if self.by_level is None:
            return std
        return std * factors_at(self.by_level[0](features), self.by_level[1])

    def entries(self) -> dict[str, Any]:
        """Those of places, which have no readings. All their channels then fit in one group."""
        first = next(variances for variances, _ in self._groups if variances)
        # A channel that has no variances is its own group, and has infinite noise.
        blank = replace(first, noise=first.noise + torch.inf, diagonal=first.diagonal * 0)
        groups = [variances or blank for variances, _ in self._groups]
        by_level = (*vars(self.by_level[0]).values(), self.by_level[1]) if self.by_level else ()
        return dict(zip(_LEVEL_KEYS, by_level, strict=False)) | {
            "basis_vectors": first.vectors,
            "unseen_variance": float(first.unseen_variance),
            "noise": torch.cat([group.noise for group in groups], 1),
            "weight_variances": torch.cat([group.diagonal for group in groups], 1),
        }

    @classmethod
    def of_entries(cls, saved: Mapping[str, Tensor], mean: Tensor | None) -> "ErrorBars":
        """The inverse of :meth:`entries`. ``mean`` is [1, K], with a bias."""
        vectors, unseen, noise, diagonal, *levels, table = (saved[key] for key in PLACE_KEYS)
        bars, none = cls.__new__(cls), noise[:0]
        variances = _Variances(mean, vectors, float(unseen), noise, none, diagonal, *[none] * 3)
        bars._groups = [(variances, noise.shape)]
        bars.by_level = (Levels(*levels), table) if table.numel() else None
        return bars
