"""Whether the transfers that were made for one matrix will serve for another."""

import numpy as np
from scipy.sparse import csr_array

from pbicgsafe.checks import largest_entry
from pbicgsafe.engine.compiler import Array, Compiled
from pbicgsafe.storage.pattern import Pattern

MOST_GROWTH, MOST_TURN, MOST_WEAKENING = 10.0, 1.0, 2.0
"""A row is unlike its old self if its entries off the diagonal have grown or shrunk by the first factor beside the
median row's; if their shares have changed by the second in all, out of 2; or if they have grown by the third factor
beside the diagonal entry, as when a time step gets longer."""
UNLIKE_ROWS = 0.001
"""The share of such rows that the transfers can bear."""


@Compiled
def _compare(indptr: Array, indices: Array, old: Array, new: Array, growth: Array, is_alike: Array) -> None:
    for row in range(len(growth)):
        before = after = of_diagonal = 1e-100
        for j in range(indptr[row], indptr[row + 1]):
            if indices[j] == row:
                of_diagonal = (new[j] + 1e-100) / (old[j] + 1e-100)
            else:
                before, after = before + old[j], after + new[j]
        growth[row], turn = after / before, 0.0
        for j in range(indptr[row], indptr[row + 1]):
            if indices[j] != row:
                turn += abs(new[j] / after - old[j] / before)
        is_alike[row] = turn < MOST_TURN and not (1e-100 < of_diagonal < growth[row] / MOST_WEAKENING)
        if before == after == 1e-100:  # it has no neighbours
            growth[row], is_alike[row] = np.nan, True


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
        growth, is_alike = np.empty(n := A.shape[0]), np.empty(n, bool)
        _compare(A.indptr, A.indices, self.sizes, _sizes(A), growth, is_alike)
        if len(known := growth[~np.isnan(growth)]):
            growth /= np.median(known)
        is_unlike = ~is_alike | (growth > MOST_GROWTH) | (growth < 1 / MOST_GROWTH)
        return int(np.count_nonzero(is_unlike)) <= UNLIKE_ROWS * n
