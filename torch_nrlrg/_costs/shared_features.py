"""What the costs with one feature row for all nodes have in common."""

from abc import abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Protocol, TypeVar

import torch
from torch import Tensor, nn

from torch_nrlrg._costs.protocol import Cost, Fitted
from torch_nrlrg._fitted.samples import Samples, accumulate
from torch_nrlrg._input.arrays import ArrayLike, as_tensor, check_width, output_dtype
from torch_nrlrg._input.batch import Batch, read_batch
from torch_nrlrg._torch.distributed import Group


class FittedOnSamples(Fitted, Protocol):
    @property
    def samples(self) -> Samples: ...


S = TypeVar("S", bound=FittedOnSamples)


class SharedFeatureCost(Cost[S]):
    """These costs remember the same samples, so ``set_graph`` can pass from one to another."""

    @abstractmethod
    def fit(self, samples: Samples, previous: FittedOnSamples | None) -> S:
        """The minimiser. ``previous`` has the same nodes, and may serve as a first guess."""

    def read(
        self,
        features: ArrayLike,
        targets: ArrayLike,
        sample_weight: ArrayLike | None,
        device: torch.device,
    ) -> Batch:
        nodes = self.graph.num_nodes
        return read_batch(
            features, targets, sample_weight, width=self.width, num_nodes=nodes, device=device
        )

    def predict(
        self, features: Tensor, buffers: Mapping[str, Any], single: bool, channels: int | None
    ) -> Tensor:
        check_width(features, self.width)
        dtype, weight, offset = features.dtype, buffers["_single_weight"], buffers["_single_offset"]
        if not single or dtype == torch.float64 or not dtype.is_floating_point:
            wide = as_tensor("features", features).double()
            flat = nn.functional.linear(wide, buffers["W"].flatten(1).T, buffers["_offset"])
        elif dtype == torch.float32 and not torch._C._is_any_autocast_enabled():
            flat = nn.functional.linear(features, weight, offset)
        else:
            with torch.autocast(features.device.type, enabled=False):
                flat = nn.functional.linear(features.float(), weight, offset)
        if flat.dtype != dtype:
            flat = flat.to(output_dtype(features))
        return flat if channels is None else flat.unflatten(-1, (-1, channels))

    def feature_rows(self, features: Tensor) -> tuple[Tensor, tuple[int, ...]]:
        check_width(features, self.width)
        return features.reshape(-1, 1, self.width), (*features.shape[:-1], self.graph.num_nodes)

    def fit_batches(
        self, batches: Iterable[Sequence[ArrayLike]], device: torch.device, group: Group
    ) -> S:
        samples = accumulate(batches, self.graph, self.settings, self.width, device, group)
        return self.fit(samples, None)

    def partial_fit(self, previous: S | None, batch: Batch, forget: float) -> S:
        samples = Samples.of(batch, self.settings)
        if previous is not None:
            samples = previous.samples.merged(samples, forget)
        return self.fit(samples, previous)

    def to_linear(self, state: S, dtype: torch.dtype) -> nn.Linear:
        buffers: dict[str, Any] = state.buffers()
        weight, bias = buffers["W"].flatten(1).T, self.settings.bias
        linear = nn.utils.skip_init(
            nn.Linear, self.width, len(weight), bias, device=weight.device, dtype=dtype
        )
        linear.weight.copy_(weight)
        if bias:
            linear.bias.copy_(buffers["_offset"])
        return linear
