"""Fills gaps and draws maps from a head's predictions and the readings that exist."""

import copy
from collections.abc import Callable
from dataclasses import fields
from typing import Self

import numpy as np
import torch
from torch import Tensor, nn

from torch_nrlrg._head import stray_values
from torch_nrlrg._input.arrays import ArrayLike
from torch_nrlrg._interpolation import fitting
from torch_nrlrg._interpolation.arguments import (
    Bound,
    Given,
    by_channel,
    check_bounds,
    read,
    read_bounds,
)
from torch_nrlrg._interpolation.channels import fills
from torch_nrlrg._interpolation.formats import from_format_1, places_of_release
from torch_nrlrg._interpolation.model import Fill, Model
from torch_nrlrg._interpolation.places import KrigedPlaces
from torch_nrlrg._interpolation.z_scores import z_scores
from torch_nrlrg._torch.devices import HOST
from torch_nrlrg._torch.modes import without_autograd
from torch_nrlrg._torch.saving import SavedModule
from torch_nrlrg.errors import NotFittedError
from torch_nrlrg.graph._stations.positions import Positions
from torch_nrlrg.head import NRLRGHead

MAX_STATIONS = 5000  # each channel then holds 0.8 GB

_MODEL_KEYS = tuple(field.name for field in fields(Model))


class Interpolator(SavedModule):
    """Fills the gaps in a network's readings, from the other stations, rows and channels.

    The head gives the mean. Its errors are modelled as Gaussian, correlated across stations and in
    time, and are conditioned on the readings that exist. The work is done in float64 on the CPU,
    without autograd, for up to 5,000 stations.

    Args:
        head: Any ``NRLRGHead``. It is shared, not copied, and is part of the ``state_dict``. After
            a change of the head, such as ``grow_at``, call :meth:`fit` again.
        bounds: The least and the greatest value of fills and maps, such as ``(0, None)`` for rain.
            Each is ``None``, a number, or one of those for each channel in the head's order.
    """

    _FORMAT_VERSION = 2
    _KEYS = ("format_version", "bounds", "fingerprint", "ranges", *_MODEL_KEYS)
    _UNPICKLED = ("_bounds", "_fingerprint", "_ranges", "_models")

    def __init__(self, head: NRLRGHead, bounds: tuple[Bound, Bound] | None = None) -> None:
        if not isinstance(head, NRLRGHead):
            raise ValueError(f"head must be an NRLRGHead, got {type(head).__name__}")
        _check_size(head)
        super().__init__()
        self.head, self._bounds = head, read_bounds(bounds)
        self._models: list[Model] = []
        # The ranges [2, C, 2] are of the fitted readings, and of their departures from their rows.
        self._fingerprint = self._ranges = self._bounds.new_empty(0)

    @without_autograd
    def fit(self, features: ArrayLike, readings: ArrayLike) -> Self:
        """Learn how the fitted head's errors are correlated. The head is not changed.

        Args:
            features: As the head takes them, with N rows at even steps in time, oldest first.
            readings: [N, M] or [N, M, C]; NaN marks a gap.
        """
        _check_size(self.head)
        if not self.head.num_samples:
            raise NotFittedError(
                "the Interpolator's head is not fitted: call head.tune or head.fit first"
            )
        given = read(self.head, features, readings)
        check_bounds(self._bounds, given.values)
        ranges = torch.stack([*map(stray_values.usual_ranges, (given.values, given.departures()))])
        residuals = given.trusted(ranges, warns=True)
        if (empty := residuals.isnan().flatten(1).all(1)).any():
            where = f" in channel {int(empty.nonzero()[0])}" if given.readings.dim() == 3 else ""
            raise ValueError(f"fit needs at least one reading, got only gaps{where}")
        models = fitting.fit(residuals, given.means, _embedded(self.head._positions, self.head))
        self._models, self._ranges, self._fingerprint = models, ranges, _fingerprint(self.head)
        return self

    @without_autograd
    def forward(self, features: ArrayLike, readings: ArrayLike) -> Tensor:
        """The readings, [N, M] or [N, M, C], with each gap filled from all rows of this call.

        The arguments are as in :meth:`fit`, for any rows. The columns are in the head's order.
        """
        given, filled = self._fill(features, readings)
        values = self._bounded(given.means + self._each(Model.mean, filled))
        return given.shaped(torch.where(given.values.isnan(), values, given.values))

    @without_autograd
    def predict_std(self, features: ArrayLike, readings: ArrayLike) -> Tensor:
        """The standard deviation of each missing reading about its fill, and 0 at the others."""
        given, filled = self._fill(features, readings)
        return given.shaped(self._each(Model.std, filled) * given.values.isnan())

    @without_autograd
    def z_scores(self, features: ArrayLike, readings: ArrayLike) -> Tensor:
        """How far each reading is from what all others of its channel predict; NaN at the gaps.

        It is in standard deviations, which follow the errors nearby, and shaped like the readings.
        A reading that stands out from those around it is not held against them.
        """
        given = read(self._current_head(), features, readings)
        residuals = given.trusted(self._ranges, warns=False)
        filled = [model.fill(each) for model, each in zip(self._models, residuals, strict=True)]
        scores = self._each(z_scores, filled)
        if (ignored := residuals.isnan() & ~given.values.isnan()).any():
            errors = given.values - given.means - self._each(Model.mean, filled)
            scores = torch.where(ignored, errors / self._each(Model.std, filled), scores)
        return given.shaped(scores)

    @without_autograd
    def at(self, coordinates: ArrayLike, covariates: ArrayLike | None = None) -> "InterpolatorAt":
        """A read-only module that fills P other places. It needs a kriging graph.

        The arguments are those of ``NRLRGHead.at``. The module does not follow later changes.
        """
        head = self._current_head()
        cells, stations = head.at(coordinates, covariates), head._positions
        assert stations is not None
        both = _embedded(stations.extended(stations.read_new(coordinates, covariates)[0]), head)
        places = [KrigedPlaces.of(both, m.counts, m.kernel, m.surroundings) for m in self._models]
        snapshot = Interpolator(copy.deepcopy(head))
        vars(snapshot).update({name: getattr(self, name) for name in self._UNPICKLED})
        return InterpolatorAt(snapshot, cells, places)

    def _fill(self, features: ArrayLike, readings: ArrayLike) -> tuple[Given, list[Fill]]:
        given = read(self._current_head(), features, readings)
        return given, fills(self._models, given.trusted(self._ranges, warns=True))

    def _each(
        self, method: Callable[..., Tensor], filled: list[Fill], *more: list[KrigedPlaces]
    ) -> Tensor:
        """A method of each channel's model: [C, N, M], or [C, N, P] at places."""
        channels = zip(self._models, filled, *more, strict=True)
        return torch.stack([method(*arguments) for arguments in channels])

    def _bounded(self, values: Tensor) -> Tensor:
        return values.clamp(*self._bounds[..., None, None])

    def _current_head(self) -> NRLRGHead:
        if not self._models:
            raise NotFittedError(
                "this Interpolator is not fitted: call fit, or load a fitted state_dict"
            )
        if not _same(_fingerprint(self.head), self._fingerprint):
            raise NotFittedError(
                "the head has changed since this Interpolator was fitted: call its fit again, with "
                f"readings for the head's {self.head.num_nodes} nodes"
            )
        return self.head

    def _saved(self) -> dict[str, Tensor]:
        """The same keys whether fitted or not. The models' entries are stacked by channel."""
        saved = {"format_version": torch.tensor(self._FORMAT_VERSION)}
        saved |= {key: getattr(self, f"_{key}").clone() for key in self._KEYS[1:4]}
        for key in _MODEL_KEYS:
            parts = [getattr(model, key) for model in self._models]
            saved[key] = torch.stack(parts) if parts else self._bounds.new_empty(0)
        return saved

    def _restore(self, saved: dict[str, Tensor], device: torch.device) -> None:
        bounds, fingerprint, ranges, *entries = (
            saved[k].to(HOST, copy=True) for k in self._KEYS[1:]
        )
        self._models = [Model(*channel) for channel in zip(*entries, strict=True)]
        self._bounds, self._fingerprint, self._ranges = bounds, fingerprint, ranges

    def _migrated(self, saved: dict[str, Tensor]) -> dict[str, Tensor]:
        if int(saved.get("format_version", 0)) != 1:
            return saved
        return {"bounds": self._bounds} | from_format_1(saved)

    def _upgrade_pickle(self) -> None:
        self._pickled, self._device = vars(self).pop("_models"), HOST
        self._bounds = read_bounds(None)

    def _move(self, device: torch.device) -> None:
        """The models stay on the host."""


class InterpolatorAt(SavedModule):
    """What an :class:`Interpolator` predicts at other places. Made by :meth:`Interpolator.at`."""

    _version, _FORMAT_VERSION = 2, 1
    _KEYS = ("format_version", *KrigedPlaces._fields)
    _UNPICKLED = ("_places",)

    def __init__(self, field: Interpolator, cells: nn.Module, places: list[KrigedPlaces]) -> None:
        super().__init__()
        self._field, self._cells, self._places = field, cells, places

    @without_autograd
    def forward(self, features: ArrayLike, readings: ArrayLike) -> Tensor:
        """[N, P] or [N, P, C], from the features and the stations' readings of these rows."""
        given, filled = self._field._fill(features, readings)
        residuals = self._field._each(Model.mean, filled, self._places)
        return given.shaped(
            self._field._bounded(by_channel(self._cells(given.features)) + residuals)
        )

    @without_autograd
    def predict_std(self, features: ArrayLike, readings: ArrayLike) -> Tensor:
        """The standard deviation of a reading at each place about that prediction."""
        given, filled = self._field._fill(features, readings)
        return given.shaped(self._field._each(Model.std, filled, self._places))

    def _saved(self) -> dict[str, Tensor]:
        entries = map(torch.stack, zip(*self._places, strict=True))
        return dict(zip(self._KEYS, [torch.tensor(self._FORMAT_VERSION), *entries], strict=True))

    def _restore(self, saved: dict[str, Tensor], device: torch.device) -> None:
        entries = (saved[key].to(HOST, copy=True) for key in KrigedPlaces._fields)
        self._places = [KrigedPlaces(*channel) for channel in zip(*entries, strict=True)]

    def _upgrade_pickle(self) -> None:
        self._places = [*map(places_of_release, self._places, self._field._models)]
        self._pickled, self._device = self._saved(), HOST

    def _move(self, device: torch.device) -> None:
        """The weights stay on the host."""


def _check_size(head: NRLRGHead) -> None:
    if head.num_nodes > MAX_STATIONS:
        raise ValueError(
            f"an Interpolator takes up to {MAX_STATIONS:,} stations, got {head.num_nodes:,}. Split "
            "the network into regions. For places without readings, use at in place of grow_at."
        )


def _embedded(positions: Positions | None, head: NRLRGHead) -> Positions:
    """In the space where the kernel measures straight lines; NaN where they are unknown."""
    if positions is None:
        return Positions.of(np.full((head.num_nodes, 1), np.nan), "euclidean")
    return Positions.of(positions.points, "euclidean", positions.covariates)


def _fingerprint(head: NRLRGHead) -> Tensor:
    """The head's prediction from fixed features, which changes when the head does."""
    probe = torch.arange(1, head.in_features + 1, dtype=torch.float64, device=head.W.device).sin()
    return head(probe.expand(head.num_nodes, -1) if head.per_node else probe).cpu()


def _same(first: Tensor, second: Tensor) -> bool:
    return first.shape == second.shape and bool((first - second).norm() <= 1e-10 * second.norm())
