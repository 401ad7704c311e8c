"""What a fit needs of its samples, whether all nodes share the features or each has its own."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Self

from torch import Tensor

from torch_nrlrg._input.arrays import all_finite
from torch_nrlrg._input.batch import Batch, Layout
from torch_nrlrg._samples.basis import Gram
from torch_nrlrg._torch.distributed import Group


@dataclass(frozen=True)
class Sums(ABC):
    """Weighted sums over the samples, from which a cost's normal equations follow."""

    count: int
    weight: float  # of all samples together: the N of the costs
    layout: Layout
    observed: Tensor  # [M, C], the weight of each series' readings

    @property
    @abstractmethod
    def are_uniform(self) -> bool:
        """Whether all series have the same Gram matrix."""

    @abstractmethod
    def with_samples(self, batch: Batch) -> Self:
        """With further rows. It may overwrite these sums, so call it on a ``scaled`` copy."""

    @abstractmethod
    def scaled(self, factor: float) -> Self:
        """With the weight of every sample multiplied."""

    @abstractmethod
    def with_nodes(self, batch: Batch) -> Self:
        """With the nodes of a batch, which has no rows if they have no readings."""

    @abstractmethod
    def of_nodes(self, nodes: Tensor) -> Self: ...

    @abstractmethod
    def over_ranks(self, group: Group) -> Self:
        """Those of all ranks' samples, in rank order."""

    @abstractmethod
    def finished(self) -> Self:
        """Checked, and in the form that is solved with."""

    @abstractmethod
    def decomposed(self, bias: bool, node_weight: Tensor | None) -> Gram:
        """The Gram matrix of a complete or typical series. The sums must be ``finished``."""

    @abstractmethod
    def right_side(self, gram: Gram) -> Tensor:
        """[M, C, R], each series' sum of design rows times readings: B transposed."""

    def magnitudes(self, gram: Gram) -> Tensor:
        """[S, K], the features' sums of squares that these sums are rounded relative to."""
        return gram.energies

    def _check(self, *tensors: Tensor) -> None:
        if self.weight <= 0:
            raise ValueError(
                f"expected at least one sample of positive weight, got {self.count} samples "
                "of total weight 0"
            )
        check_overflow(*tensors)


def check_overflow(*sums: Tensor) -> None:
    if not all(map(all_finite, sums)):
        raise ValueError("products of the features and targets overflow float64: rescale them")


def check_channels(earlier: Layout, later: Layout) -> None:
    if later.channels != earlier.channels:
        expected, got = (
            "[N, M]" if layout.channels is None else f"[N, M, {layout.channels}]"
            for layout in (earlier, later)
        )
        raise ValueError(f"targets must have shape {expected} like the earlier ones, got {got}")
