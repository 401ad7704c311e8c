"""The sums over samples that have a feature row for each node."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_nrlrg._input.batch import Batch, Layout
from torch_nrlrg._samples.basis import Basis, Gram, by_channel, design_rows
from torch_nrlrg._samples.moments import Moments, moments_of, ratio
from torch_nrlrg._samples.sums import Sums, check_channels
from torch_nrlrg._torch.distributed import Group, total


@dataclass(frozen=True)
class NodeSums(Sums):
    """Each series' moments. A newcomer's rows do not add to the ``count`` or the ``weight``."""

    moments: Moments

    @classmethod
    def of(cls, batch: Batch, earlier: Moments | None = None) -> "NodeSums":
        count = len(batch.features)
        weight = float(count if batch.weights is None else batch.weights.sum())
        return cls.around(count, weight, batch.layout, moments_of(batch, earlier))

    @staticmethod
    def around(count: int, weight: float, layout: Layout, moments: Moments) -> "NodeSums":
        return NodeSums(count, weight, layout, moments.weight.expand_as(moments.squares), moments)

    @classmethod
    def merged(cls, parts: Sequence["NodeSums"]) -> "NodeSums":
        """The sums of all parts' rows."""
        sets = max(part.moments.weight.shape[1] for part in parts)
        moments = parts[0].moments.with_sets(sets).scaled(1.0)
        for part in parts[1:]:
            moments.absorb_(part.moments)
        count, weight = sum(part.count for part in parts), sum(part.weight for part in parts)
        return cls.around(count, weight, parts[0].layout, moments)

    @property
    def are_uniform(self) -> bool:
        return False

    def with_samples(self, batch: Batch) -> "NodeSums":
        check_channels(self.layout, batch.layout)
        more = self.of(batch, self.moments)
        count, weight = self.count + more.count, self.weight + more.weight
        return self.around(count, weight, self.layout, more.moments)

    def scaled(self, factor: float) -> "NodeSums":
        return replace(self._with(self.moments.scaled(factor)), weight=self.weight * factor)

    def with_nodes(self, batch: Batch) -> "NodeSums":
        return self._with(self.moments.with_nodes(moments_of(batch)))

    def of_nodes(self, nodes: Tensor) -> "NodeSums":
        return self._with(self.moments.of_nodes(nodes))

    def of_channels(self, channels: slice) -> "NodeSums":
        return self._with(self.moments.map(lambda t: t if t.shape[1] == 1 else t[:, channels]))

    def over_ranks(self, group: Group) -> "NodeSums":
        if group is None:
            return self
        count, weight = total(self.observed.new_tensor([self.count, self.weight]), group).tolist()
        return self.around(int(count), weight, self.layout, self.moments.over_ranks(group))

    def finished(self) -> "NodeSums":
        self._check(*self.moments.tensors())
        return self

    def decomposed(self, bias: bool, node_weight: Tensor | None) -> Gram:
        """H: N times the weighted mean of φφᵀ over all observed pairs of a sample and a node."""
        moments = self.moments
        if node_weight is None:
            weights, within = moments.weight, moments.gram.sum(0)
        else:
            weights = moments.weight * node_weight
            within = (node_weight.T[:, None] @ moments.gram.flatten(2).transpose(0, 1))[:, 0]
            within = within.unflatten(1, moments.gram.shape[2:])
        shares = ratio(weights, weights.sum(0))[..., None]
        mean = moments.mean.new_zeros(within.shape[:2])
        for _ in range(2 if bias else 0):  # the second pass leaves a constant exact
            mean = mean + ((moments.mean - mean) * shares).sum(0)
        steps = moments.mean - mean
        between = (steps * shares).permute(1, 2, 0) @ steps.transpose(0, 1)
        covariance = ratio(within, weights.sum(0)[:, None, None]) + between
        return Gram.of(self.weight, mean if bias else None, self.weight * covariance)

    def right_side(self, gram: Gram) -> Tensor:
        moments = self.moments
        centres = design_rows(moments.mean, gram.mean)
        sums = (moments.weight * moments.target_mean)[..., None]
        return pad(moments.cross, (0, gram.mean is not None)).addcmul(centres, sums)

    def magnitudes(self, gram: Gram) -> Tensor:
        """Moments are summed about each series' own mean, so a large mean costs no digits."""
        return gram.matrix.diagonal(dim1=1, dim2=2)

    def rotated_grams(self, basis: Basis) -> Tensor:
        """[M, S, r, r], each series' Gram matrix of design rows in the basis."""
        moments, (sets, _, size) = self.moments, basis.vectors.shape
        grams = moments.gram.new_empty(len(moments.gram), sets, size, size)
        for at, vectors in enumerate(basis.vectors[:, : moments.mean.shape[-1]]):
            own = moments.gram[:, at % moments.gram.shape[1]]
            grams[:, at] = (own @ vectors).mT.contiguous() @ vectors  # two large products
        centres = basis.rotate(design_rows(moments.mean, basis.gram.mean))
        return grams.addcmul_((centres * moments.weight[..., None])[..., None], centres[:, :, None])

    def _with(self, moments: Moments) -> "NodeSums":
        return self.around(self.count, self.weight, self.layout, moments)


class NodeRows(NodeSums):
    """The sums of one unweighted batch, left as its rows: forming moments takes most of a step.

    Attributes:
        design: [M, N, R], the design rows, centred on one ``origin`` [K] for all channels.
        readings: [M, C, N], with 0 at the gaps.
        seen: [M, S, N], 1 at the readings and 0 at the gaps.
    """

    def __init__(self, batch: Batch, bias: bool) -> None:
        features = batch.features.detach().transpose(0, 1)
        targets = batch.targets.detach().permute(1, 2, 0)
        seen = ~targets.isnan()
        self.batch, self.readings = batch, targets.nan_to_num().contiguous()
        self.seen = (seen[:, :1] if (seen == seen[:, :1]).all() else seen).double().contiguous()
        self.design, self.origin = features, None
        if bias:
            counts = self.seen.sum(1, keepdim=True)  # whole numbers leave a constant exact
            self.origin = ratio((counts @ features).sum((0, 1)), counts.sum())
            self.design = features.new_empty(*features.shape[:2], features.shape[2] + 1)
            self.design[..., -1] = 1.0
            torch.sub(features, self.origin, out=self.design[..., :-1])
        count, observed = targets.shape[-1], seen.sum(-1).double()
        Sums.__init__(self, count, float(count), batch.layout, observed)

    @cached_property
    def moments(self) -> Moments:
        return moments_of(self.batch)

    def row_weights(self, node_weight: Tensor | None) -> Tensor:
        """[M, S, N], what each squared error counts for."""
        return self.seen if node_weight is None else self.seen * node_weight[..., None]

    def recentring(self, gram: Gram) -> Tensor:
        """[S, R, R], which takes ``design`` to the rows that are centred on a channel's mean."""
        result = self.design.new_ones(len(gram.values), self.design.shape[-1]).diag_embed()
        if self.origin is not None and gram.mean is not None:
            result[:, -1, :-1] = self.origin - gram.mean
        return result

    def finished(self) -> "NodeRows":
        self._check(self.readings.square())
        return self

    def decomposed(self, bias: bool, node_weight: Tensor | None) -> Gram:
        weights = self.row_weights(node_weight).transpose(0, 1).flatten(1)
        rows, common = self.design.flatten(0, 1), weights.amin(0)
        products = (rows if (common == 1).all() else rows * common[:, None]).T @ rows
        # What only some channels observed is added, so that the other rows are summed once.
        uneven = (weights.amax(0) > common).nonzero()[:, 0]
        rows, extra = rows.index_select(0, uneven), (weights - common)[:, None, uneven]
        products = ratio(products + (rows.T * extra) @ rows, weights.sum(1)[:, None, None])
        if self.origin is None:
            return Gram.of(self.weight, None, self.weight * products)
        step = products[:, -1, :-1]
        covariance = products[:, :-1, :-1] - step[:, None] * step[..., None]
        return Gram.of(self.weight, self.origin + step, self.weight * covariance)

    def right_side(self, gram: Gram) -> Tensor:
        return by_channel(self.readings @ self.design, self.recentring(gram))
