"""What the Lightning layer reads from a head and gives to it, beyond the public methods."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeAlias

from torch_nrlrg._head.metadata import Metadata
from torch_nrlrg.graph._adjacency.structure import Graph

Head: TypeAlias = Any  # an NRLRGHead, which this layer cannot import


def graph_of(head: Head) -> Graph:
    return head._cost.graph


def metadata_of(head: Head) -> Metadata:
    return head._metadata


def set_network(head: Head, graph: Graph, metadata: Metadata) -> None:
    """Give a head that is not fitted a graph, and the labels and positions of its nodes."""
    head._change(graph, head._cost.settings, metadata)


def update_metadata(head: Head, **changes: Any) -> None:
    """Change labels or positions, and leave the fit as it is."""
    head._metadata = replace(head._metadata, **changes)


def fitted_on(head: Head) -> bytes | None:
    """The digest of the backbone's weights that the fit carries, into copies and checkpoints too.

    It is ``None`` for a fit that was made outside a model.
    """
    return head._fitted_on


def set_fitted_on(head: Head, digest: bytes) -> None:
    head._fitted_on = digest


def record_with_each_fit(head: Head, digest: Callable[[], bytes | None]) -> None:
    """Have each new fit carry what ``digest`` then returns. A copy of the head forgets this."""
    head._digest_of_weights = digest
