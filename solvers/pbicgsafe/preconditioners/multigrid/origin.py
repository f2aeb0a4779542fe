"""Whether the transfers that were made for one matrix will serve for another."""

import numpy as np
from scipy.sparse import csr_array

from pbicgsafe.checks import largest_entry
from pbicgsafe.engine.compiler import Array, Compiled
from pbicgsafe.storage.pattern import Pattern

MOST_GROWTH, MOST_TURN = 10.0, 1.0
"""A row is unlike its old self if its entries off the diagonal have grown or shrunk by this factor beside the median
row's, or if their shares of the row have changed by this much in all. The most possible is 2."""
UNLIKE_ROWS = 0.001
"""The share of such rows that the transfers can bear."""


@Compiled
def _compare(indptr: Array, indices: Array, old: Array, new: Array, growth: Array, turn: Array) -> None:
    for row in range(len(growth)):
        before = after = 1e-100
        for j in range(indptr[row], indptr[row + 1]):
            if indices[j] != row:
                before, after = before + old[j], after + new[j]
        growth[row] = after / before
        for j in range(indptr[row], indptr[row + 1]):
            if indices[j] != row:
                turn[row] += abs(new[j] / after - old[j] / before)


@np.errstate(all="ignore")
def _sizes(A: csr_array) -> Array:
    return np.divide(abs(A.data), largest_entry(A.data) or 1, out=np.empty(A.nnz, np.float32))


class Origin:
    """A matrix's pattern, and the magnitudes of its entries in single precision."""

    def __init__(self, A: csr_array) -> None:
        self.pattern, self.sizes = Pattern(A.indptr, A.indices), _sizes(A)

    def is_like(self, A: csr_array) -> bool:
        if not self.pattern.is_that_of(A.indptr, A.indices):
            return False
        growth, turn = np.zeros((2, A.shape[0]))
        _compare(A.indptr, A.indices, self.sizes, _sizes(A), growth, turn)
        growth /= np.median(growth) if len(growth) else 1
        is_alike = (growth < MOST_GROWTH) & (growth > 1 / MOST_GROWTH) & (turn < MOST_TURN)
        return int(np.count_nonzero(~is_alike)) <= UNLIKE_ROWS * len(growth)
