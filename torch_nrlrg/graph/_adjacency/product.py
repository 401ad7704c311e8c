"""Products of an adjacency matrix with node-major features, by the fastest torch kernel."""

import warnings
from collections.abc import Callable
from functools import cached_property, partial

import scipy.sparse as sp
import torch
from torch import Tensor

_DENSE_FROM_FILL = 0.2
_BLOCK_ENTRIES = 2**20  # a far larger product would take fresh pages of memory at each step

# Torch warns of its first CSR tensor. A filter at each use would make Python repeat other warnings.
with warnings.catch_warnings(action="ignore"):
    torch.sparse_csr_tensor([0], [], [], (0, 0), device="cpu", check_invariants=False)


class Adjacency:
    """Multiplies by a matrix over nodes, in float64 or float32."""

    def __init__(self, matrix: sp.csr_array, device: torch.device) -> None:
        self.matrix, self.device = matrix, device
        self.is_dense = is_dense(matrix.nnz, *matrix.shape)

    def times(self, x: Tensor, out: Tensor | None = None) -> Tensor:
        """A x, for ``x`` [M, ...]. ``out`` is where a float64 product goes."""
        if x.dtype == torch.float32:
            flat = x.flatten(1)
            if self.is_dense:
                return torch.mm(self._dense_single, flat, out=torch.empty_like(flat)).view_as(x)
            starts, columns, _ = self._parts
            return bag_product(starts, columns, self._single_weights, flat).view_as(x)
        if out is None:
            out = x.new_empty(self.matrix.shape[0], *x.shape[1:])
        flat = out.flatten(1)
        torch.addmm(flat, self._double, x.flatten(1), beta=0, out=flat)
        return out

    def single_products(self, width: int) -> list[tuple[slice, Callable[[Tensor], Tensor]]]:
        """A x for float32 ``x`` [M, width], as blocks of rows and the function that gives each."""
        if self.is_dense:
            return [(slice(None), self.times)]
        starts, columns, _ = self._parts
        size = self.matrix.shape[0]
        step = max(1, _BLOCK_ENTRIES // width)
        products: list[tuple[slice, Callable[[Tensor], Tensor]]] = []
        for first in range(0, size, step):
            last = min(first + step, size)
            at = slice(int(self.matrix.indptr[first]), int(self.matrix.indptr[last]))
            block = starts[first : last + 1] - at.start, columns[at], self._single_weights[at]
            products.append((slice(first, last), partial(bag_product, *block)))
        return products

    @cached_property
    def _single_weights(self) -> Tensor:
        return self._parts[2].float()

    @cached_property
    def _parts(self) -> tuple[Tensor, ...]:
        parts = (self.matrix.indptr, self.matrix.indices, self.matrix.data)
        return tuple(torch.from_numpy(part).to(self.device) for part in parts)

    @cached_property
    def _double(self) -> Tensor:
        if self.is_dense:
            return torch.from_numpy(self.matrix.toarray()).to(self.device)
        starts, columns, weights = self._parts
        return csr_tensor(starts, columns, weights, self.matrix.shape)

    @cached_property
    def _dense_single(self) -> Tensor:
        return self._double.float()


def csr_tensor(starts: Tensor, columns: Tensor, weights: Tensor, shape: tuple[int, int]) -> Tensor:
    return torch.sparse_csr_tensor(
        starts, columns, weights, shape, device=weights.device, check_invariants=False
    )


def bag_product(starts: Tensor, columns: Tensor, weights: Tensor, x: Tensor) -> Tensor:
    # A weighted bag of rows is a sparse product, and twice as fast as sparse.mm.
    return torch.embedding_bag(x, columns, starts, False, 0, False, weights, True)[0]


def is_dense(entries: int, rows: int, columns: int) -> bool:
    return entries > _DENSE_FROM_FILL * rows * columns
