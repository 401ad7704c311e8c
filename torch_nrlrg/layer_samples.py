"""Finds the features and targets of a model's last linear layer, so that a head can replace it.

Between that layer and the loss, models rearrange axes, undo a scaler and add a skip connection.
Each prediction is then p = s·o + b, for one entry o of the layer's output, and the output that
would have predicted the reading y is o + (y − p) / s. Autograd knows both the slopes s and which
entry belongs to which prediction: a backward pass carries any v to the layer's layout, as s·v.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from torch_nrlrg._input.arrays import ArrayLike, as_tensor
from torch_nrlrg._torch.devices import sent
from torch_nrlrg._torch.modes import without_autograd

Step = Callable[[Any], tuple[Tensor, ArrayLike]]


def samples_for(
    layer: nn.Module, step: Step, batches: Iterable[Any]
) -> Iterable[tuple[Tensor, Tensor]]:
    """The features that a layer gets and the outputs that it should give, batch by batch.

    After the layer, the model may rearrange, select, scale and shift its outputs. The samples are
    in the layer's units, so a fit to them does not weigh errors by such a scale.

    Args:
        layer: An ``nn.Linear``, ``NodeLinear`` or fitted ``NRLRGHead`` of a model in eval mode.
            For features per node it must get [..., M, K], or PyG's [B·M, K], graph after graph.
        step: Runs the model on a batch, and returns its predictions and their targets, both in the
            same shape and units. NaN marks a gap. It runs twice on the first batch, as a check.
        batches: What ``step`` takes, such as the batches of a loader.

    Returns:
        Pairs of (features, targets), shaped like the layer's input and output, with any axes
        before [M, K] merged into one. Each pass over them runs the model again.
    """
    _check_mode(layer)
    return _Samples(layer, step, batches)


@dataclass
class _Samples:
    layer: nn.Module
    step: Step
    batches: Iterable[Any]
    started: bool = False

    def __iter__(self) -> Iterator[tuple[Tensor, Tensor]]:
        count = 0
        # Batches made in inference mode could not take part in a backward pass.
        batches, draw = without_autograd(iter)(self.batches), without_autograd(next)
        while (batch := draw(batches, self)) is not self:
            self.started, count = True, count + 1
            yield self._sample(batch, check=count == 1)
        if self.started and not count:
            raise ValueError(
                "batches is used up, so the samples cannot be read again: pass a list or a "
                "loader in place of a generator or another iterator"
            )

    @without_autograd
    def _sample(self, batch: Any, check: bool) -> tuple[Tensor, Tensor]:
        call = self._call(batch, torch.nan_to_num)  # the head then reports features that are NaN
        errors = call.targets - call.predictions
        slope = call.backward(~errors.isnan())
        # A gap has no slope, and becomes 0 / 0.
        targets = call.output + call.backward(errors.where(~errors.isnan(), 0)) / slope / slope
        if check:
            _check_entrywise(call, self._call(batch, lambda output: 1e4 * _signs(output)))
        last = max(call.features.dim() - 3, 0)
        return call.features.flatten(0, last), targets.flatten(0, last)

    def _call(self, batch: Any, replace: Callable[[Tensor], Tensor]) -> "_Call":
        """Run the step, with the layer's output replaced by a function of it."""
        _check_mode(self.layer)
        seen = []

        def record(_: nn.Module, args: tuple, kwargs: dict, output: Tensor) -> Tensor:
            features, *others = *args, *kwargs.values()
            if any(other is not None for other in others) or (
                output.shape[: features.dim() - 1] != features.shape[:-1]
            ):
                raise ValueError(
                    "the layer must take features [..., K] alone and map their last axis, as "
                    "nn.Linear does; run the model on the whole graph, without the nodes' numbers"
                )
            precise = output.detach().to(torch.promote_types(output.dtype, torch.float32))
            leaf = replace(precise).requires_grad_()
            seen.append((features.detach(), leaf))
            torch.set_grad_enabled(True)  # only from here on, so the backbone keeps no graph
            return leaf.clone()  # which the model may change in place

        # Compiled code would not notice a new hook.
        with (
            self.layer.register_forward_hook(record, with_kwargs=True),
            torch.no_grad(),
            torch.compiler.set_stance("force_eager"),
        ):
            result = self.step(batch)
        if not seen:
            raise ValueError(
                "step did not call the layer. If another layer has taken its place in the model, "
                "call samples_for on that one."
            )
        if len(seen) > 1:
            raise ValueError(
                f"step must call the layer once, but called it {len(seen)} times: apply it to the "
                "stacked features of all calls, or let each step make one prediction"
            )
        return _Call(*seen[0], *_read_result(result))


@dataclass(frozen=True)
class _Call:
    """What one step gave to the layer, got from it and returned."""

    features: Tensor
    output: Tensor
    predictions: Tensor
    targets: Tensor

    def backward(self, values: Tensor) -> Tensor:
        """Carry a value for each prediction to the layer's output, times the slope."""
        carried = None
        if self.predictions.requires_grad:
            (carried,) = torch.autograd.grad(
                self.predictions,
                self.output,
                values.to(self.predictions.dtype),
                retain_graph=True,
                allow_unused=True,
            )
        if carried is None:
            raise ValueError(
                "autograd cannot trace the predictions to the layer: step must return them "
                "first, and must not use detach, no_grad or inference_mode"
            )
        return carried


def _read_result(result: Any) -> tuple[Tensor, Tensor]:
    if not (isinstance(result, tuple | list) and len(result) == 2):
        raise ValueError(
            "step must return (predictions, targets); in place of a mask, put NaN in the targets"
        )
    predictions, targets = as_tensor("predictions", result[0]), as_tensor("targets", result[1])
    if predictions.squeeze().shape != targets.squeeze().shape:
        raise ValueError(
            f"step must return predictions and targets of one shape, got "
            f"{list(predictions.shape)} and {list(targets.shape)}"
        )
    return predictions, sent(targets, predictions.device).to(predictions.dtype).reshape_as(
        predictions
    )


def _check_mode(layer: nn.Module) -> None:
    if layer.training:
        raise ValueError(
            "the layer is in training mode, where dropout and batch norm change the features: "
            "call model.eval() first, and again after putting in a new layer"
        )


def _check_entrywise(call: _Call, far_off: _Call) -> None:
    """Refuse unless each prediction is s·o + b, given the same step at far-off outputs."""
    ones = torch.ones_like(call.predictions)
    slope = call.backward(ones)
    if not torch.allclose(far_off.backward(ones), slope, rtol=1e-3, atol=0, equal_nan=True):
        raise ValueError(
            "the predictions are not linear in the layer's output: an activation, a clamp or "
            "the like follows it. Pass the model's last layer, and let step return the "
            "predictions from before the activation, with targets in their units."
        )
    # Random signs cancel where an entry feeds several predictions.
    signed = call.backward(_signs(ones))
    shared = not torch.allclose(signed.abs(), slope.abs(), rtol=1e-3, atol=0, equal_nan=True)
    if shared or (slope.abs() > 0).sum() > ones.numel():
        raise ValueError(
            "the model mixes the entries of the layer's output, as a sum, a mean or a further "
            "layer does: pass its last layer, each of whose outputs makes one prediction"
        )


def _signs(like: Tensor) -> Tensor:
    """Random ±1, which leave the caller's random state alone."""
    bits = torch.randint(2, like.shape, generator=torch.Generator().manual_seed(0), device="cpu")
    return (2 * bits - 1).to(like)
