"""The minimiser with features per node, by stacked least squares in NumPy.

It shares no code with the package. Its unknowns are the weights on the raw features and a plain
intercept, and each penalty is written as differences of predictions at every observed row.
"""

import numpy as np


class NodeReference:
    """``weights`` is [N] or [N, M]. ``total`` is the cost's N, by default their sum."""

    def __init__(
        self,
        features,
        targets,
        adjacency,
        alpha=1,
        beta=1,
        pooling=0,
        bias=False,
        bias_beta=None,
        weights=None,
        total=None,
    ):
        features, targets = np.asarray(features, dtype=float), np.asarray(targets, dtype=float)
        adjacency = np.asarray(adjacency, dtype=float)
        count, num_nodes, width = features.shape
        weights = np.ones(count) if weights is None else np.asarray(weights, dtype=float)
        total = weights.sum() if total is None else total
        weights = np.broadcast_to(weights.reshape(count, -1), (count, num_nodes))
        self.bias = bias
        design, nodes = self.design(features), np.eye(num_nodes)
        size = design.shape[-1]
        pairs = np.argwhere(np.triu(adjacency, 1))
        edges = np.array([np.sqrt(adjacency[i, j]) * (nodes[i] - nodes[j]) for i, j in pairs])
        edges = edges.reshape(-1, num_nodes)
        solutions, self.cost = [], 0.0
        for channel in np.moveaxis(targets.reshape(count, num_nodes, -1), -1, 0):
            seen = ~np.isnan(channel)
            rows, weight, owner = design[seen], weights[seen], np.nonzero(seen)[1]
            scale = np.sqrt(total * weight / (weight.sum() or 1))[:, None]
            mean = weight @ rows / (weight.sum() or 1) if bias else np.zeros(size)
            level_beta = beta if bias_beta is None else bias_beta
            data = (nodes[owner][:, :, None] * rows[:, None]).reshape(-1, num_nodes * size)
            matrix = np.vstack(
                [
                    data * np.sqrt(weight)[:, None],
                    np.kron(nodes, np.sqrt(alpha) * np.eye(size)[:width]),
                    np.kron(edges, np.sqrt(beta) * _root(scale * (rows - mean))),
                    np.kron(edges, np.sqrt(level_beta * total) * mean),
                    np.kron(nodes - 1 / num_nodes, np.sqrt(pooling) * _root(scale * rows)),
                ]
            )
            rhs = np.pad(channel[seen] * np.sqrt(weight), (0, len(matrix) - len(rows)))
            solution = np.linalg.lstsq(matrix, rhs, rcond=1e-13)[0]
            self.cost += np.square(matrix @ solution - rhs).sum()
            solutions.append(solution.reshape(num_nodes, size).T)
        self.coefficients = np.stack(solutions, -1).reshape(size, *targets.shape[1:])
        self.W = self.coefficients[:width]

    def design(self, features):
        features = np.asarray(features, dtype=float)
        return np.concatenate([features, np.ones((*features.shape[:-1], int(self.bias)))], -1)

    def __call__(self, features):
        return np.einsum("nmk,km...->nm...", self.design(features), self.coefficients)


def _root(rows):
    return np.linalg.qr(rows, mode="r") if len(rows) else rows
