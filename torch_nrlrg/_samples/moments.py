"""Each series' weight, means and centred sums, where every node has its own features.

Sums are kept about the series' own means, so that no large mean cancels in them. While all
channels have the same gaps, they share the sums of the features: the axis S then has length 1,
and otherwise C.
"""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace

import torch
from torch import Tensor

from torch_nrlrg._input.batch import Batch
from torch_nrlrg._samples.basis import by_channel
from torch_nrlrg._samples.gaps import LEAST_REMAINDER, listed_rows
from torch_nrlrg._torch.distributed import Group, total

_CHUNK_ENTRIES = 2**20  # the float64 rows of a chunk of nodes stay in the cache
_CHECKED_ROWS = 64  # at a time; the first few mostly show that channels differ in their gaps
_MOST_MISSED = 1 / 4  # of the rows; all lists of a chunk of nodes are padded to the longest


@dataclass(frozen=True)
class Moments:
    """The first and second moments of each series' observed rows."""

    weight: Tensor  # [M, S], of the observed rows
    mean: Tensor  # [M, S, K]
    gram: Tensor  # [M, S, K, K], Σ (φ − φ̄)(φ − φ̄)ᵀ
    target_mean: Tensor  # [M, C]
    cross: Tensor  # [M, C, K], Σ (φ − φ̄)(t − t̄)
    squares: Tensor  # [M, C], Σ (t − t̄)²

    @staticmethod
    def shapes(nodes: int, sets: int, channels: int, width: int) -> dict[str, tuple[int, ...]]:
        return {
            "weight": (nodes, sets),
            "mean": (nodes, sets, width),
            "gram": (nodes, sets, width, width),
            "target_mean": (nodes, channels),
            "cross": (nodes, channels, width),
            "squares": (nodes, channels),
        }

    @classmethod
    def zeros(cls, nodes: int, channels: int, width: int, device: torch.device) -> "Moments":
        shapes = cls.shapes(nodes, 1, channels, width).values()
        return cls(*(torch.zeros(shape, dtype=torch.float64, device=device) for shape in shapes))

    def tensors(self) -> list[Tensor]:
        return [getattr(self, field.name) for field in fields(self)]

    def map(self, function: Callable[[Tensor], Tensor]) -> "Moments":
        return Moments(*map(function, self.tensors()))

    def of_nodes(self, nodes: Tensor | slice) -> "Moments":
        return self.map(lambda tensor: tensor[nodes])

    def with_nodes(self, other: "Moments") -> "Moments":
        sets = max(self.weight.shape[1], other.weight.shape[1])
        pairs = zip(self.with_sets(sets).tensors(), other.with_sets(sets).tensors(), strict=True)
        return Moments(*map(torch.cat, pairs))

    def with_sets(self, sets: int) -> "Moments":
        """With at least so many sets of feature sums."""
        if self.weight.shape[1] >= sets:
            return self
        weight, mean, gram = (t.repeat_interleave(sets, 1) for t in self.tensors()[:3])
        return replace(self, weight=weight, mean=mean, gram=gram)

    def scaled(self, factor: float) -> "Moments":
        """A copy, with the weight of every row multiplied."""
        return Moments(
            self.weight * factor,
            self.mean.clone(),
            self.gram * factor,
            self.target_mean.clone(),
            self.cross * factor,
            self.squares * factor,
        )

    def absorb_(self, other: "Moments") -> None:
        """Add other rows of the same series in place, by the update of Chan, Golub and LeVeque."""
        share = ratio(other.weight, self.weight + other.weight)
        between = self.weight * share
        step, target_step = other.mean - self.mean, other.target_mean - self.target_mean
        weighted = step * between[..., None]
        self.gram.add_(other.gram).addcmul_(weighted[..., None], step[..., None, :])
        self.cross.add_(other.cross).addcmul_(weighted, target_step[..., None])
        self.squares.add_(other.squares).addcmul_(between * target_step, target_step)
        self.mean.lerp_(other.mean, share[..., None])
        self.target_mean.lerp_(other.target_mean, share)
        self.weight.add_(other.weight)

    def over_ranks(self, group: Group) -> "Moments":
        """The moments of all ranks' rows together."""
        apart = total(self.weight.new_tensor(self.weight.shape[1] - 1), group)
        own = self.with_sets(self.cross.shape[1] if apart else 1)
        weight = total(own.weight, group)
        share = ratio(own.weight, weight)

        def average(means: Tensor, shares: Tensor) -> Tensor:
            rough = total(means * shares, group)  # a second pass leaves a constant exact
            return rough + total((means - rough) * shares, group)

        mean, target_mean = average(own.mean, share[..., None]), average(own.target_mean, share)
        step, target_step = own.mean - mean, own.target_mean - target_mean
        weighted = step * own.weight[..., None]
        return Moments(
            weight,
            mean,
            total(own.gram.addcmul(weighted[..., None], step[..., None, :]), group),
            target_mean,
            total(own.cross.addcmul(weighted, target_step[..., None]), group),
            total(own.squares.addcmul(own.weight * target_step, target_step), group),
        )

    def squared_errors(self, weights: Tensor, offset: Tensor | None) -> Tensor:
        """[M, C]: Σ (t − φᵀw − offset)² over the rows, for weights [M, C, K]."""
        explained = (weights * (2 * self.cross - by_channel(weights, self.gram))).sum(-1)
        bias = self.target_mean - (weights * self.mean).sum(-1) - (0 if offset is None else offset)
        return (self.squares - explained).clamp_min_(0) + self.weight * bias.square()


def ratio(part: Tensor, whole: Tensor) -> Tensor:
    """Zero where the whole is."""
    return part / whole.masked_fill(whole == 0, 1.0)


def moments_of(batch: Batch, earlier: Moments | None = None) -> Moments:
    """The moments of a batch, with those of ``earlier`` rows, which are overwritten."""
    features, targets = batch.features.detach(), batch.targets.detach()
    (count, nodes, width), channels = features.shape, targets.shape[-1]
    result = earlier or Moments.zeros(nodes, channels, width, features.device)
    if count == 0:
        return result
    result = result.with_sets(sets_of(batch))
    weights = weights_of(batch)
    step = max(1, _CHUNK_ENTRIES // (max(count, width) * width))
    for first in range(0, nodes, step):
        at = slice(first, first + step)
        rows, readings = (
            features[:, at].transpose(0, 1),
            targets[:, at].transpose(0, 1).contiguous(),
        )
        result.of_nodes(at).absorb_(_summed(rows, readings, weights, batch.may_have_gaps))
    return result


def weights_of(batch: Batch) -> Tensor:
    """[N], ones if the batch has none."""
    if batch.weights is None:
        return batch.targets.new_ones(len(batch.targets))
    return batch.weights.detach()


def sets_of(batch: Batch) -> int:
    """S: 1 if all channels have the same gaps, and otherwise their number."""
    if not batch.may_have_gaps:
        return 1
    gaps = (part.isnan() for part in batch.targets.split(_CHECKED_ROWS))
    return 1 if all((part == part[..., :1]).all() for part in gaps) else batch.targets.shape[-1]


def _summed(features: Tensor, targets: Tensor, weights: Tensor, may_have_gaps: bool) -> Moments:
    """From [m, n, K], [m, n, C] and [n], in one product over the rows that have any reading.

    Each channel then takes the few rows that it missed off that product.
    """
    (_, count, width), gaps = features.shape, targets.isnan() if may_have_gaps else None
    rows, *shifts = _shifted_rows(features, targets, weights, gaps)
    products, size = rows.mT @ rows, width + 1
    design, cross = products[:, None, :size, :size], products[:, size:, :size]
    squares = products.diagonal(dim1=1, dim2=2)[:, size:]
    whole = _centred(design, cross, squares, *shifts)
    if gaps is None or not (missed := gaps & ~gaps.all(-1, keepdim=True)).any():
        return whole
    counts = missed.sum(1)
    is_listed = counts <= _MOST_MISSED * count
    node, _, row = (missed & is_listed[:, None]).mT.nonzero().T
    lists = listed_rows(rows.flatten(0, 1)[:, :size], counts * is_listed, node * (count + 1) + row)
    result = _centred(design - lists.mT @ lists, cross, squares, *shifts)
    kept, before = (
        torch.cat([each.gram.diagonal(dim1=2, dim2=3), each.weight[..., None]], 2)
        for each in (result, whole)
    )
    node, channel = (~(is_listed & (kept >= LEAST_REMAINDER * before).all(2))).nonzero().T
    if len(node):  # the difference would cancel, so these are summed by themselves
        alone = _summed(features[node], targets[node, :, channel, None], weights, True)
        for part, again in zip(result.tensors(), alone.tensors(), strict=True):
            part[node, channel] = again[:, 0]
    return result


def _shifted_rows(
    features: Tensor, targets: Tensor, weights: Tensor, gaps: Tensor | None
) -> tuple[Tensor, Tensor, Tensor]:
    """[m, n + 1, K + 1 + C]: features, 1 and targets times the roots of the weights, then zeros.

    Features and targets are shifted by the heaviest row's, which are returned too. That makes a
    constant exactly zero, and leaves a mean so small that taking it out afterwards costs at most
    a factor n in precision.
    """
    nodes, count, width = features.shape
    counted = weights.expand(nodes, count)
    if gaps is None:
        target_shift = targets[:, weights.argmax()]
    else:
        counted, ranks = counted * ~gaps.all(-1), weights.argsort().argsort().int()[:, None] + 1
        heaviest = torch.where(gaps, 0, ranks).max(1, keepdim=True).indices
        target_shift = targets.gather(1, heaviest)[:, 0].nan_to_num()
    shift = features[torch.arange(nodes, device=weights.device), counted.argmax(1)].double()
    padded = weights.new_empty(nodes, count + 1, width + 1 + targets.shape[-1])
    padded[:, -1], rows = 0.0, padded[:, :-1]
    rows[..., :width], rows[..., width] = features, 1.0
    rows[..., :width] -= shift[:, None]
    rows[..., width + 1 :] = (targets - target_shift[:, None]).nan_to_num_(0.0)
    if not (counted == 1).all():
        rows *= counted.sqrt()[..., None]
    return padded, shift, target_shift


def _centred(
    design: Tensor, cross: Tensor, squares: Tensor, shift: Tensor, target_shift: Tensor
) -> Moments:
    """From the products of shifted rows that end in a 1: with each other, and with the targets."""
    weight, sums, target_sums = design[..., -1, -1], design[..., -1, :-1], cross[..., -1]
    mean, target_mean = ratio(sums, weight[..., None]), ratio(target_sums, weight)
    return Moments(
        weight,
        (mean + shift[:, None]) * (weight > 0)[..., None],
        torch.addcmul(design[..., :-1, :-1], sums[..., None], mean[..., None, :], value=-1),
        (target_mean + target_shift) * (weight > 0),
        torch.addcmul(cross[..., :-1], target_sums[..., None], mean, value=-1),
        torch.addcmul(squares, target_sums, target_mean, value=-1),
    )
