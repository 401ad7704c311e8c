"""Features per node in a long table, which has a row for each sample and node, in any order."""

from dataclasses import dataclass

import numpy as np
import torch

from torch_nrlrg._input.arrays import as_tensor
from torch_nrlrg._input.labels.axis import Labels
from torch_nrlrg._input.labels.containers import Labelled
from torch_nrlrg._input.labels.matching import same_set


@dataclass(frozen=True)
class LongForm:
    cells: np.ndarray  # each row's place among the N·M pairs
    samples: Labels | None
    nodes: Labels

    def unstacked(self, table: Labelled) -> Labelled:
        """[N·M, ...] to [N, M, ...]."""
        values = as_tensor("the rows", table.values)
        values = values[torch.from_numpy(np.argsort(self.cells))].unflatten(
            0, (-1, len(self.nodes))
        )
        others = table.axes[1:] or (None,) * (values.dim() - 2)
        return Labelled(values, (self.samples, self.nodes, *others))


def long_form_of(table: Labelled, names: Labels | None, num_nodes: int) -> LongForm | None:
    """``None`` unless the rows' labels say which node each belongs to."""
    if not table.axes or table.axes[0] is None:
        return None
    levels = table.axes[0] if isinstance(table.axes[0], tuple) else table.axes[:1]
    distinct = [_distinct(Labels.read(level)) for level in levels]
    named = [at for at, (labels, _) in enumerate(distinct) if _are_nodes(labels, names)]
    # Without names, the nodes are the last level that has as many labels and is not a time.
    guessed = [
        at
        for at, (labels, _) in enumerate(distinct)
        if len(levels) > 1 and len(labels) == num_nodes and not labels.are_times
    ]
    if not (candidates := named or guessed):
        return None
    level = candidates[-1]
    (nodes, columns), others = distinct[level], levels[:level] + levels[level + 1 :]
    samples: Labels | None = None
    if others:
        samples, rows = _distinct(Labels.read(others if len(others) > 1 else others[0]))
    else:
        rows = _occurrences(columns)
    cells = rows * num_nodes + columns
    if len(cells) % num_nodes == 0 and np.array_equal(np.sort(cells), np.arange(len(cells))):
        return LongForm(cells, samples, nodes)
    raise ValueError(
        f"a long table must have one row for each sample and each of the {num_nodes} nodes, got "
        f"{len(cells)} rows for {rows.max() + 1} samples and {len(nodes)} nodes. Drop repeated "
        "rows, and add missing ones as NaN."
    )


def _are_nodes(labels: Labels, names: Labels | None) -> bool:
    if names is None or names.counts or labels.counts or not len(labels):
        return False
    return bool((labels.find_in(names)[0] >= 0).all()) or same_set(labels, names)


def _distinct(labels: Labels) -> tuple[Labels, np.ndarray]:
    """In order of appearance, and each row's number among them."""
    firsts, numbers = np.unique(labels.find_in(labels)[0], return_inverse=True)
    return labels.take(firsts), numbers


def _occurrences(numbers: np.ndarray) -> np.ndarray:
    """How often each number has appeared before."""
    order = np.argsort(numbers, kind="stable")
    ordered = numbers[order]
    return (np.arange(len(order)) - ordered.searchsorted(ordered))[np.argsort(order)]
