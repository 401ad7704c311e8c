"""Features, targets and weights, paired row by row and put in a head's order of columns."""

from dataclasses import dataclass, replace

from torch_nrlrg._input.arrays import ArrayLike, as_tensor
from torch_nrlrg._input.labels.axis import Labels
from torch_nrlrg._input.labels.containers import Labelled, split
from torch_nrlrg._input.labels.long_form import long_form_of
from torch_nrlrg._input.labels.matching import same_set
from torch_nrlrg._input.labels.names import CHANNELS, FEATURES, NODES, Names, Shape
from torch_nrlrg._input.labels.row_warnings import warn_if_mispaired
from torch_nrlrg._input.libraries import is_from

Arguments = tuple[ArrayLike, ArrayLike, ArrayLike | None]  # features, targets and sample_weight


@dataclass(frozen=True)
class LabelledBatch:
    features: Labelled
    targets: Labelled
    weights: Labelled
    per_node: bool  # the features have an axis of nodes
    flat: bool = False  # the targets have none, and are stacked like PyG's [B·M]

    @classmethod
    def read(cls, arguments: Arguments, names: Names, shape: Shape) -> "LabelledBatch":
        """With the rows in the order of the features."""
        features = split("features", arguments[0], shape.width)
        targets, weights = split("targets", arguments[1]), split("sample_weight", arguments[2])
        if not (features.axes or targets.axes or weights.axes):
            return cls(features, targets, weights, False)
        _refuse_series("features", arguments[0])
        if not shape.per_node:
            _refuse_series("targets", arguments[1])
        features = replace(features, values=as_tensor("features", features.values))
        targets = replace(targets, values=as_tensor("targets", targets.values))
        features, targets = pair_rows(features.transposed(-1, names.features), targets)
        flat = False
        if shape.per_node and features.values.dim() == 2 and shape.num_nodes:
            features, targets, flat = _unstacked(features, targets, names, shape.num_nodes)
        if not flat:
            targets = targets.transposed(1, names.nodes)
        per_node = shape.per_node and features.values.dim() == 3
        if per_node:
            features = features.transposed(1, targets.labels(1))
        features.check_columns("features", -1, shape.width, names.features)
        if not flat:
            targets.check_columns("targets", 1, shape.num_nodes, names.nodes)
        warn_if_mispaired("The targets' rows", targets.labels(0), features.labels(0))
        return cls(features, targets, pair_weights(weights, features, targets), per_node, flat)

    @property
    def is_plain(self) -> bool:
        return not (self.features.axes or self.targets.axes)

    @property
    def names(self) -> Names:
        features = self.features.labels(-1) if len(self.features.axes) > 1 else None
        if self.flat:
            return Names(features, None, self.targets.labels(1))
        nodes = self.targets.labels(1) or (self.features.labels(1) if self.per_node else None)
        return Names(features, nodes, self.targets.labels(2))

    @property
    def rows(self) -> Labels | None:
        """A newcomer's readings are dated like the targets, which in a forecast lie ahead."""
        return self.targets.labels(0) or self.features.labels(0)

    @property
    def is_shifted(self) -> bool:
        first, second = self.features.labels(0), self.targets.labels(0)
        return first is not None and second is not None and not same_set(first, second)

    @property
    def arguments(self) -> Arguments:
        return self.features.values, self.targets.values, self.weights.values

    def aligned(self, names: Names) -> "LabelledBatch":
        features, targets = (
            self.features.aligned(-1, names.features, FEATURES, "warn"),
            self.targets,
        )
        if not self.flat:
            targets = targets.aligned(1, names.nodes, NODES, "warn")
        targets = targets.aligned(1 if self.flat else 2, names.channels, CHANNELS, "warn")
        if self.per_node:
            features = features.aligned(1, names.nodes, "the features' nodes", "warn")
        return replace(self, features=features, targets=targets)


def pair_rows(features: Labelled, targets: Labelled) -> tuple[Labelled, Labelled]:
    """Rows with other labels, as in a forecast, go by position."""
    if (dim := _samples_dim(features, targets)) is not None:
        features, targets = (array.moved(array.dims.index(dim), 0) for array in (features, targets))
    elif features.dims:
        features = features.transposed(0, targets.labels(0))
    return features, targets.aligned(0, features.labels(0), "the targets' rows", "accept")


def pair_weights(weights: Labelled, features: Labelled, targets: Labelled) -> Labelled:
    if not weights.axes:
        return weights
    rows = features.labels(0)
    rows = rows if same_set(weights.labels(0), rows) else targets.labels(0) or rows
    weights = weights.aligned(0, rows, "the rows of sample_weight", "accept")
    warn_if_mispaired("The rows of sample_weight", weights.labels(0), rows)
    return weights


def _refuse_series(name: str, value: ArrayLike) -> None:
    if is_from("pandas", "Series", value):
        raise ValueError(
            f"{name} must have shape [N, columns], got a Series of length {len(value)}; pass one "
            "sample as frame.iloc[[i]], or one column as series.to_frame()"
        )


def _samples_dim(features: Labelled, targets: Labelled) -> object | None:
    """The dimension of time that two xarray objects share."""
    for axis, dim in enumerate(features.dims):
        if dim in targets.dims and (labels := features.labels(axis)) and labels.are_times:
            return dim
    return None


def _unstacked(
    features: Labelled, targets: Labelled, names: Names, num_nodes: int
) -> tuple[Labelled, Labelled, bool]:
    """Also whether the targets are still flat."""
    flat = targets.values.shape[:1] == features.values.shape[:1]
    form = long_form_of(features, names.nodes, num_nodes)
    own = long_form_of(targets, names.nodes, num_nodes) if flat else None
    if (either := form or own) is None:
        return features, targets, flat
    targets = (own or either).unstacked(targets) if flat else targets
    return *pair_rows(either.unstacked(features), targets), False
