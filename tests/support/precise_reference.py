"""The paper's minimiser from its normal equations, in as many digits as extreme inputs need."""

from decimal import Decimal, localcontext

import numpy as np

exact = np.vectorize(lambda value: Decimal(float(value)), otypes=[object])


def solve_precisely(features, targets, adjacency, alpha, beta, bias, bias_beta=None, weights=None):
    """W [K, M] and the predictions [N, M]. Every node must be informed, and alpha positive."""
    with localcontext(prec=400):
        count, width = features.shape
        design, edges = exact(features), exact(adjacency)
        weights = exact(np.ones(count) if weights is None else weights)
        ridge, smoothing = [alpha] * width, [beta] * width
        if bias:
            design = np.c_[design - weights @ design / weights.sum(), exact(np.ones(count))]
            ridge, smoothing = [*ridge, 0], [*smoothing, beta if bias_beta is None else bias_beta]
        weighted, size = design.T * weights, design.shape[1]
        matrix = np.kron(np.diag(edges.sum(1)) - edges, weighted @ design * exact(smoothing))
        for node, seen in enumerate(~np.isnan(targets.T)):
            own = slice(node * size, (node + 1) * size)
            matrix[own, own] += (weighted * seen.astype(int)) @ design + np.diag(exact(ridge))
        system = np.c_[matrix, (weighted @ exact(np.nan_to_num(targets))).T.ravel()]
        for pivot in range(len(system)):
            row = system[pivot, pivot:] / system[pivot, pivot]
            others = np.flatnonzero(system[:, pivot])
            system[others, pivot:] -= np.outer(system[others, pivot], row)
            system[pivot, pivot:] = row
        solution = system[:, -1].reshape(-1, size).T
        return solution[:width].astype(float), (design @ solution).astype(float)
