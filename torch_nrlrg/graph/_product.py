"""Products of an adjacency matrix with node-major features, by the fastest torch kernel."""

import warnings
from collections.abc import Iterator
from functools import cached_property

import scipy.sparse as sp
import torch
from torch import Tensor

_DENSE_FROM_FILL = 0.2
_BLOCK_ENTRIES = 2**18  # a block of the product stays in the cache for the steps that follow


class Adjacency:
    def __init__(self, matrix: sp.csr_array, device: torch.device) -> None:
        self.matrix, self.device = matrix, device
        self.is_dense = is_dense(matrix.nnz, *matrix.shape)
        self._blocks_by_width: dict[int, list[tuple[slice, Tensor, Tensor, Tensor]]] = {}

    def times(self, x: Tensor, out: Tensor | None = None) -> Tensor:
        """A x, for float64 ``x`` [M, ...]."""
        if out is None:
            out = x.new_empty(self.matrix.shape[0], *x.shape[1:])
        flat = out.flatten(1)
        torch.addmm(flat, self._double, x.flatten(1), beta=0, out=flat)
        return out

    def blocks_of_product(self, x: Tensor) -> Iterator[tuple[slice, Tensor]]:
        """A x, as (rows, values) in turn."""
        flat, whole = x.flatten(1), slice(None)
        if x.dtype == torch.float64:
            yield whole, self.times(x)
        elif self.is_dense:
            # With out=, autocast leaves the product alone.
            yield whole, torch.mm(self._dense_single, flat, out=torch.empty_like(flat)).view_as(x)
        else:
            for rows, starts, columns, weights in self._blocks(flat.shape[1]):
                # A weighted bag of rows is a sparse product, and twice as fast as sparse.mm.
                sums = torch.embedding_bag(flat, columns, starts, False, 0, False, weights, True)[0]
                yield rows, sums.view(-1, *x.shape[1:])

    def _blocks(self, width: int) -> list[tuple[slice, Tensor, Tensor, Tensor]]:
        if width not in self._blocks_by_width:
            starts, columns, weights = self._parts
            size, step = self.matrix.shape[0], max(64, _BLOCK_ENTRIES // width)
            step = -(-size // max(1, size // step))
            blocks = []
            for first in range(0, size, step):
                last = min(first + step, size)
                begin, end = int(self.matrix.indptr[first]), int(self.matrix.indptr[last])
                offsets = starts[first : last + 1] - begin
                blocks.append(
                    (slice(first, last), offsets, columns[begin:end], weights[begin:end].float())
                )
            self._blocks_by_width = {width: blocks}
        return self._blocks_by_width[width]

    @cached_property
    def _parts(self) -> tuple[Tensor, ...]:
        parts = (self.matrix.indptr, self.matrix.indices, self.matrix.data)
        return tuple(torch.from_numpy(part).to(self.device) for part in parts)

    @cached_property
    def _double(self) -> Tensor:
        if self.is_dense:
            return torch.from_numpy(self.matrix.toarray()).to(self.device)
        starts, columns, weights = self._parts
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sparse (CSR tensor support|invariant)")
            return torch.sparse_csr_tensor(
                starts, columns, weights, self.matrix.shape, check_invariants=False
            )

    @cached_property
    def _dense_single(self) -> Tensor:
        return self._double.float()


def is_dense(entries: int, rows: int, columns: int) -> bool:
    return entries > _DENSE_FROM_FILL * rows * columns
