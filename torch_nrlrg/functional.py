"""Linear Regression over Graphs as a pure, differentiable function."""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from torch_nrlrg._costs.paper import PaperCost
from torch_nrlrg._gradients.solution import solution_of
from torch_nrlrg._gradients.terms import terms_of
from torch_nrlrg._head.metadata import Metadata
from torch_nrlrg._input.arrays import ArrayLike, device_of_results
from torch_nrlrg._input.batch import read_batch
from torch_nrlrg._input.labels.labelled_batch import LabelledBatch
from torch_nrlrg._input.labels.names import Names, Shape
from torch_nrlrg._settings import Settings
from torch_nrlrg._torch.devices import widened
from torch_nrlrg._torch.modes import eager
from torch_nrlrg.graph._adjacency.forms import (
    GraphLike,
    as_matrix,
    has_incidental_order,
    node_names,
)
from torch_nrlrg.graph._adjacency.reading import read_graph

__all__ = ["lrg_solve"]


@eager
def lrg_solve(
    features: ArrayLike,
    targets: ArrayLike,
    graph: GraphLike,
    alpha: float | Tensor = 1.0,
    beta: float | Tensor = 1.0,
    *,
    solver: str = "auto",
    tol: float = 1e-8,
) -> Tensor:
    """The W that minimises ‖T − ΦW‖² + α‖W‖² + β·tr(ΦW L WᵀΦᵀ).

    Differentiable, once, in the first five arguments. An edge's gradient is shared equally between
    its two directions, so a gradient step keeps the graph symmetric.

    Args:
        features: Φ, [N, K].
        targets: T, [N, M] or [N, M, C]; NaN marks a gap.
        graph: As in :class:`NRLRGHead`. Named nodes follow the order of the targets' columns.
        alpha: The ridge penalty, >= 0.
        beta: The smoothness penalty, >= 0.
        solver: As in :class:`NRLRGHead`.
        tol: As in :class:`NRLRGHead`.

    Returns:
        W, [K, M] or [K, M, C], in the dtype and on the device of the features.
    """
    adjacency = as_matrix(graph)
    checked = read_graph(adjacency)
    given = LabelledBatch.read((features, targets, None), Names(), Shape(None, checked.num_nodes))
    metadata = Metadata(
        Names(nodes=node_names(graph, checked)), order_is_incidental=has_incidental_order(graph)
    )
    checked, _ = metadata.in_order_of(checked, given.names.nodes)
    penalties = {"alpha": alpha, "beta": beta}
    settings = Settings(solver=solver, tol=tol).with_penalties(penalties)
    batch = read_batch(*given.arguments, width=None, num_nodes=checked.num_nodes, device=None)
    cost = PaperCost(batch.features.shape[1], checked, settings)
    cost.check()
    terms = terms_of(cost, batch, penalties, None)
    edges = None
    if isinstance(adjacency, Tensor) and adjacency.requires_grad:
        edges = widened(adjacency, batch.features.device)
        terms = replace(terms, operator=_laplacian_of(edges))
    W = solution_of(cost, terms, edges).W
    return W.to(device_of_results(features, W.device))


def _laplacian_of(adjacency: Tensor) -> Callable[[Tensor], Tensor]:
    def dense(rows: Tensor) -> Tensor:
        weights = (adjacency + adjacency.T) / 2
        return ((weights.sum(1).diag() - weights) @ rows.flatten(1)).view_as(rows)

    def sparse(rows: Tensor) -> Tensor:
        edges = adjacency.to_sparse_coo().coalesce()
        source, target = edges.indices()
        flow = (rows[source] - rows[target]) * (edges.values() / 2)[:, None, None]
        return torch.zeros_like(rows).index_add(0, source, flow).index_add(0, target, -flow)

    return dense if adjacency.layout == torch.strided else sparse
