"""The fitted map as a weight and an offset, with a float32 copy for fast prediction."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torch_nrlrg._equations.conditioning import sampled_series
from torch_nrlrg._equations.statistics import Statistics
from torch_nrlrg._input.batch import Layout
from torch_nrlrg._torch.spare_rows import append, with_room

MAX_CANCELLATION = 100.0  # float32 sums then keep five digits


@dataclass(frozen=True)
class Readout:
    single_weight: Tensor  # [M, C, K], float32
    offset: Tensor | None  # [M, C], ȳ − Wᵀφ̄
    single_offset: Tensor | None
    needs_double: bool

    @classmethod
    def of(cls, coefficients: Tensor, mean: Tensor | None, needs_double: bool) -> "Readout":
        if mean is None:
            return cls(with_room(coefficients, torch.float32), None, None, needs_double)
        offset = coefficients @ torch.nn.functional.pad(-mean, (0, 1), value=1.0)
        weight = with_room(coefficients[..., :-1], torch.float32)
        return cls(weight, with_room(offset), with_room(offset, torch.float32), needs_double)

    def tensors(self) -> list[Tensor]:
        return [t for t in (self.single_weight, self.offset, self.single_offset) if t is not None]

    def buffers(self, coefficients: Tensor, Q: Tensor, layout: Layout) -> dict[str, Tensor | None]:
        """The head's buffers, as views of node-major tensors."""
        width = self.single_weight.shape[-1]
        return {
            "W": layout.shaped(coefficients[..., :width].permute(2, 0, 1)),
            "Q": Q.T,
            "_offset": _flat(self.offset),
            "_single_weight": self.single_weight.flatten(0, 1),
            "_single_offset": _flat(self.single_offset),
        }

    def extended(self, other: "Readout") -> "Readout":
        weight, *offsets = map(append, self.tensors(), other.tensors())
        offset, single_offset = offsets or (None, None)
        return Readout(weight, offset, single_offset, self.needs_double)


def cancels(coefficients: Tensor, statistics: Statistics) -> bool:
    """Whether predictions are small differences of large terms, which float32 would round away.

    That happens with nearly collinear features, or with a mean far from zero.
    """
    sample = sampled_series(coefficients)
    energies = statistics.gram.diagonal()
    if statistics.mean is not None:
        energies = torch.addcmul(
            energies, statistics.mean, statistics.mean, value=statistics.weight
        )
    terms = (sample[:, : len(energies)].square() @ energies).sum()
    predictions = ((sample @ statistics.design_gram) * sample).sum()
    return bool(terms > MAX_CANCELLATION**2 * predictions)


def _flat(tensor: Tensor | None) -> Tensor | None:
    return None if tensor is None else tensor.flatten()
