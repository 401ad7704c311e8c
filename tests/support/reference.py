"""The LRG minimiser by stacked least squares, in NumPy. It shares no code with the package."""

import numpy as np


def laplacian(adjacency):
    adjacency = np.asarray(adjacency, dtype=float)
    return np.diag(adjacency.sum(1)) - adjacency


def normal_matrix(features, adjacency, alpha, beta):
    features = np.asarray(features, dtype=float)
    smoother = np.eye(len(adjacency)) + beta * laplacian(adjacency)
    matrix = np.kron(smoother, features.T @ features)
    return matrix + alpha * np.eye(len(matrix))


def kronecker_solve(features, targets, adjacency, alpha, beta):
    """For complete data on graphs too large to stack."""
    cross = np.asarray(features, dtype=float).T @ np.asarray(targets, dtype=float)
    solution = np.linalg.solve(normal_matrix(features, adjacency, alpha, beta), cross.T.ravel())
    return solution.reshape(cross.T.shape).T


class Reference:
    """Every term of the cost is a block of rows in one least-squares problem."""

    def __init__(
        self,
        features,
        targets,
        adjacency,
        alpha=1,
        beta=1,
        bias=False,
        bias_beta=None,
        weights=None,
    ):
        features, targets = np.asarray(features, dtype=float), np.asarray(targets, dtype=float)
        adjacency = np.asarray(adjacency, dtype=float)
        weights = np.ones(len(features)) if weights is None else np.asarray(weights, dtype=float)
        num_nodes, width = len(adjacency), features.shape[1]
        self.bias = bias
        self.mean = np.average(features, axis=0, weights=weights) if bias else np.zeros(width)
        design = self.design(features) * np.sqrt(weights)[:, None]
        nodes = np.eye(num_nodes)
        edges = np.array(
            [
                np.sqrt(adjacency[i, j]) * (nodes[i] - nodes[j])
                for i, j in np.argwhere(np.triu(adjacency, 1))
            ]
        ).reshape(-1, num_nodes)
        is_weight = np.arange(design.shape[1]) < width
        level_beta = beta if bias_beta is None else bias_beta
        penalties = np.vstack(
            [
                np.kron(nodes, np.sqrt(alpha) * np.diag(is_weight)),
                np.kron(edges, np.linalg.qr(np.sqrt(beta) * design * is_weight, mode="r")),
                np.kron(edges, np.sqrt(level_beta * weights.sum()) * ~is_weight),
            ]
        )
        solutions, self.cost = [], 0.0
        for channel in targets.reshape(len(targets), num_nodes, -1).transpose(2, 1, 0):
            readings = (channel * np.sqrt(weights)).ravel()
            seen = ~np.isnan(readings)
            matrix = np.vstack([np.kron(nodes, design)[seen], penalties])
            rhs = np.concatenate([readings[seen], np.zeros(len(penalties))])
            solution = np.linalg.lstsq(matrix, rhs, rcond=1e-13)[0]
            self.cost += np.square(matrix @ solution - rhs).sum()
            solutions.append(solution.reshape(num_nodes, -1).T)
        self.coefficients = np.stack(solutions, -1).reshape(-1, *targets.shape[1:])
        self.W = self.coefficients[:width]

    def design(self, features):
        centred = np.asarray(features, dtype=float) - self.mean
        return np.column_stack([centred, np.ones(len(centred))]) if self.bias else centred

    def __call__(self, features):
        return np.tensordot(self.design(features), self.coefficients, 1)
