"""Each contender takes a workload, sets up what depends on the graph, and returns its fit."""

import numpy as np
import scipy.linalg
import scipy.sparse as sp
import torch
from linear_operator.operators import DenseLinearOperator, KroneckerProductLinearOperator
from scipy.sparse.linalg import LinearOperator, cg

from torch_nrlrg import NRLRGHead

TOL = 1e-8  # the head's default


def head_for(work, **options):
    settings = {"alpha": work.alpha, "beta": work.beta, "bias": work.bias}
    return NRLRGHead(work.width, work.graph, **settings | options)


def ours(work, **options):
    head = head_for(work, **options)
    return lambda: head.fit(work.features, work.targets).W


def ridge_floor(work):
    """What any solver has to do, and no more: its result is not an answer."""
    features, targets = work.features, work.targets
    return lambda: (torch.linalg.eigh(features.T @ features), features.T @ targets)


def kronecker_solve(smoother, features, targets, alpha):
    gram = DenseLinearOperator(features.T @ features)
    operator = KroneckerProductLinearOperator(smoother, gram).add_jitter(alpha)
    return operator.solve((targets.T @ features).reshape(-1, 1)).view(targets.shape[1], -1).T


def dense_smoother(work):
    return torch.from_numpy(work.smoother().toarray())


def linear_operator(work):
    smoother = DenseLinearOperator(dense_smoother(work))
    return lambda: kronecker_solve(smoother, work.features, work.targets, work.alpha)


def sylvester(work):
    """G W + W (α S⁻¹) = B S⁻¹."""
    inverse = np.linalg.inv(work.smoother().toarray())
    features, targets = work.features.numpy(), work.targets.numpy()
    return lambda: scipy.linalg.solve_sylvester(
        features.T @ features, work.alpha * inverse, features.T @ targets @ inverse
    )


def sparse_cg(work):
    """Matrix-free on vec(W), with a Jacobi preconditioner."""
    smoother, features, targets = work.smoother(), work.features.numpy(), work.targets.numpy()
    shape, size = (work.nodes, work.width), work.nodes * work.width

    def fit():
        gram = features.T @ features
        diagonal = np.outer(smoother.diagonal(), gram.diagonal()).ravel() + work.alpha

        def times(flat):
            return (smoother @ flat.reshape(shape) @ gram).ravel() + work.alpha * flat

        operator = LinearOperator((size, size), times, dtype=float)
        rhs = (targets.T @ features).ravel()
        return cg(operator, rhs, rtol=TOL, M=sp.diags_array(1 / diagonal))[0].reshape(shape).T

    return fit


def dense_kronecker(work):
    smoother, features, targets = dense_smoother(work), work.features, work.targets

    def fit():
        matrix = torch.kron(smoother, features.T @ features)
        matrix.diagonal().add_(work.alpha)
        rhs = (targets.T @ features).reshape(-1, 1)
        return torch.cholesky_solve(rhs, torch.linalg.cholesky(matrix)).view(work.nodes, -1).T

    return fit


def decoupled_cg(work):
    """Not a peer as it comes: our own change of basis, then SciPy's CG for each feature."""
    smoother, features, targets = work.smoother(), work.features.numpy(), work.targets.numpy()

    def fit():
        values, vectors = np.linalg.eigh(features.T @ features)
        matrix, diagonal, rows = smoother.copy(), smoother.diagonal(), []
        on_diagonal = smoother.tocoo().row == smoother.indices
        for value, rhs in zip(values, (features @ vectors).T @ targets, strict=True):
            matrix.data = value * smoother.data + work.alpha * on_diagonal
            inverse = 1 / (value * diagonal + work.alpha)
            jacobi = LinearOperator(matrix.shape, inverse.__mul__, dtype=float)
            rows.append(cg(matrix, rhs, rtol=TOL, M=jacobi)[0])
        return vectors @ np.array(rows)

    return fit


PEERS = {
    "linear_operator": linear_operator,
    "solve_sylvester": sylvester,
    "SciPy CG": sparse_cg,
    "dense Kronecker": dense_kronecker,
}


def peers_for(work):
    """Those that finish in a few seconds."""
    limits = {"linear_operator": 2000, "solve_sylvester": 2000, "SciPy CG": 20_000}
    limits["dense Kronecker"] = 6400 // work.width
    return {name: peer for name, peer in PEERS.items() if work.nodes <= limits[name]}
