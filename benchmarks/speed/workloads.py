"""Inputs, and a check of answers that shares no code with the package."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp
import torch
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

ACCURACY = 1e-6


@dataclass(frozen=True)
class Work:
    features: torch.Tensor
    targets: torch.Tensor
    graph: sp.csr_array
    alpha: float = 1.0
    beta: float = 1.0
    bias: bool = False

    @property
    def width(self):
        return self.features.shape[1]

    @property
    def nodes(self):
        return self.graph.shape[0]

    def first(self, nodes):
        targets = self.targets[:, :nodes].contiguous()
        return replace(self, targets=targets, graph=self.graph[:nodes, :nodes])

    def edges_of(self, node):
        return torch.from_numpy(self.graph[[node], :node].toarray()[0])

    def laplacian(self):
        return (sp.diags_array(self.graph.sum(1)) - self.graph).tocsr()

    def smoother(self):
        return (sp.eye_array(self.nodes) + self.beta * self.laplacian()).tocsr()

    def check(self, W):
        """Stop unless W is within ACCURACY of exact; return the bound on its relative error.

        In G's eigenbasis F is at least λ + α, which bounds the error by the residual.
        """
        features, targets, W = self.features.numpy(), self.targets.numpy(), np.asarray(W)
        predictions = features @ W
        residual = features.T @ (targets - predictions @ self.smoother()) - self.alpha * W
        values, vectors = np.linalg.eigh(features.T @ features)
        bound = np.linalg.norm(vectors.T @ residual / (values + self.alpha)[:, None])
        return require_accuracy(bound / np.linalg.norm(W))

    def check_with_gaps(self, W, bias_beta=None):
        """Likewise, against SciPy's CG on the masked equations, run to 1e-13 from W."""
        design, W, laplacian = self.features.numpy(), np.asarray(W), self.laplacian()
        seen, start, ridge = ~self.targets.isnan().numpy(), W, np.full((len(W), 1), self.alpha)
        if self.bias:
            design = np.column_stack([design - design.mean(0), np.ones(len(design))])
            start, ridge = np.pad(W, ((0, 1), (0, 0))), np.pad(ridge, ((0, 1), (0, 0)))
        gram, smoothing = design.T @ design, np.full_like(ridge, self.beta)
        if bias_beta is not None:
            smoothing[-1] = bias_beta
        inverse = np.linalg.inv(gram + np.diagflat(ridge))

        def operator(function):
            def times(flat):
                return function(flat.reshape(start.shape)).ravel()

            return sp.linalg.LinearOperator((start.size, start.size), times, dtype=float)

        def normal(x):
            data = design.T @ (seen * (design @ x))
            return data + smoothing * gram @ (x @ laplacian) + ridge * x

        rhs = (design.T @ self.targets.nan_to_num().numpy()).ravel()
        exact, failed = sp.linalg.cg(
            operator(normal), rhs, start.flatten(), rtol=1e-13, M=operator(inverse.__matmul__)
        )
        if failed:
            raise SystemExit("the reference solve did not converge")
        exact = exact.reshape(start.shape)[: len(W)]
        return require_accuracy(np.linalg.norm(W - exact) / np.linalg.norm(exact))

    def missing(self, mask):
        return replace(self, targets=self.targets.masked_fill(torch.from_numpy(mask), torch.nan))


def require_accuracy(error):
    if not error <= ACCURACY:
        raise SystemExit(f"wrong answer: relative error {error:.1e}")
    return error


def outages(samples, nodes, share, length, rng):
    """A mask with about this share missing, in runs of this mean length at random nodes."""
    count = round(-np.log(1 - share) * samples * nodes / length)
    starts, ends = rng.integers(samples, size=count), rng.geometric(1 / length, count)
    missing = np.zeros((samples, nodes), bool)
    for node, start, end in zip(
        rng.integers(nodes, size=count), starts, starts + ends, strict=True
    ):
        missing[np.arange(start, end) % samples, node] = True
    return missing


def make(nodes, width=64, samples=256, *, graph="plane", beta=1.0):
    """Standard normal data on random points, in random order, in the unit square."""
    rng = np.random.default_rng(0)
    points = rng.random((nodes, 2))
    if graph == "kernel":
        squares = cdist(points, points, "sqeuclidean")
        adjacency = sp.csr_array(np.exp(-squares / squares.sum()) - np.eye(nodes))
    else:
        rows = np.arange(nodes).repeat(8)
        columns = KDTree(points).query(points, 9)[1][:, 1:].ravel()
        if graph == "hubs":  # every other node also joins one of five hubs
            spokes = np.arange(5, nodes)
            rows, columns = np.concatenate([rows, spokes]), np.concatenate([columns, spokes % 5])
        adjacency = sp.csr_array((np.ones(len(rows)), (rows, columns)), shape=(nodes, nodes))
        adjacency = (adjacency + adjacency.T).minimum(1).tocsr()
    features, targets = (rng.standard_normal((samples, size)) for size in (width, nodes))
    return Work(torch.from_numpy(features), torch.from_numpy(targets), adjacency, beta=beta)
