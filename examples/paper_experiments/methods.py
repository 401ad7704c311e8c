"""The methods under comparison. Each sees only a trial's training part."""

from collections.abc import Iterator

import torch
from torch import Tensor

from paper_experiments.trials import Trial
from torch_nrlrg import NRLRGHead
from torch_nrlrg.graph import knn_graph

ALPHAS = torch.logspace(-2, 5, 8, dtype=torch.float64)
BETAS = torch.tensor([0, 1e-3, 1e-2, 0.1, 1, 10], dtype=torch.float64)


def lr(trial: Trial) -> NRLRGHead:
    return _cross_validated(trial, BETAS[:1])


def lrg(trial: Trial) -> NRLRGHead:
    return _cross_validated(trial, BETAS)


def growing(trial: Trial, start: int, solver: str = "auto") -> Iterator[NRLRGHead]:
    """NR-LRG: one head, yielded at every size. α and β stay those chosen on the first nodes."""
    head = lrg(trial.first_nodes(start))
    head.solver = solver
    yield head
    for node in range(start, len(trial.adjacency)):
        yield head.grow(trial.adjacency[node, :node], trial.targets[:, node])


def nr_lrg(trial: Trial, start: int = 5) -> NRLRGHead:
    *_, head = growing(trial, start)
    return head


def recursion_gap(trial: Trial) -> float:
    """The largest difference between recursive and batch W at any size, over W's largest entry."""
    gaps = []
    for head in growing(trial, 5, "recursive"):
        part = trial.first_nodes(head.num_nodes)
        batch = _head(part, alpha=head.alpha, beta=head.beta, solver="spectral")
        batch.fit(part.features, part.targets)
        gaps.append((head.W - batch.W).abs().max() / batch.W.abs().max())
    return float(torch.stack(gaps).max())


def tuned(trial: Trial) -> NRLRGHead:
    return _head(trial).tune(trial.features, trial.targets)


def tuned_with_bias(trial: Trial) -> NRLRGHead:
    return _head(trial, bias=True).tune(trial.features, trial.targets)


def tuned_on_neighbours(trial: Trial) -> NRLRGHead:
    graph = knn_graph(trial.coordinates, metric="geodesic").adjacency
    head = NRLRGHead(trial.features.shape[1], graph, bias=True)
    return head.tune(trial.features, trial.targets)


def ridge_with_bias(trial: Trial) -> NRLRGHead:
    """The control that tells the graph's gain from that of the bias and of tune."""
    head = _head(trial, bias=True)
    return head.tune(trial.features, trial.targets, betas=[0], bias_betas=[0], tie=0)


def _cross_validated(trial: Trial, betas: Tensor) -> NRLRGHead:
    head = _head(trial)
    return head.tune(trial.features, trial.targets, alphas=ALPHAS, betas=betas, splits=4, tie=0)


def _head(trial: Trial, **settings) -> NRLRGHead:
    return NRLRGHead(trial.features.shape[1], trial.adjacency, **settings)
