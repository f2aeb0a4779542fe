"""An order of the rows that puts large entries on the diagonal: a matching with the greatest product."""

import numpy as np
import scipy.sparse

from pbicgsafe.engine.compiler import Array, Compiled
from pbicgsafe.storage.pattern import Pattern

STEPS = 16
"""Logarithms are rounded to this many steps for each factor of two. SciPy's bidding for a column can go on
for ever with weights that are not whole numbers, and takes longer the finer they are."""
WEAK = 0.1
"""A diagonal entry is weak if it is under this share of the largest in its row."""


@Compiled
def _find_weak(indptr: Array, indices: Array, values: Array, is_weak: Array) -> None:
    for row in range(np.uint64(len(is_weak))):
        largest = diagonal = 0.0
        for j in range(np.uint64(indptr[row]), np.uint64(indptr[row + np.uint64(1)])):
            size = abs(values[j].real) + abs(values[j].imag)
            largest, diagonal = size if size > largest else largest, size if indices[j] == row else diagonal
        is_weak[row] = diagonal == 0 or diagonal < WEAK * largest


def weak_diagonal(A: scipy.sparse.csr_array) -> Array:
    """For each row, whether its diagonal entry is weak or missing."""
    _find_weak(A.indptr, A.indices, A.data, is_weak := np.empty(A.shape[0], bool))
    return is_weak


def _weights(pattern: Pattern, values: Array) -> scipy.sparse.csr_array:
    """From 1 up, and the larger the smaller an entry is within its row. Zeros have none."""
    arrays = np.abs(values), pattern.indices.astype(np.int32), pattern.indptr.astype(np.int32)
    weights = scipy.sparse.csr_array(arrays, shape=(pattern.n, pattern.n))
    weights.data[~np.isfinite(weights.data)] = 0
    weights.eliminate_zeros()
    largest = np.repeat(weights.max(axis=1).toarray(), np.diff(weights.indptr))
    weights.data = 1 + np.rint(STEPS * (np.log2(largest) - np.log2(weights.data)))
    return weights


def _any_order(weights: scipy.sparse.csr_array) -> Array | None:
    """One that fills the diagonal, as a flow from a source through the rows and the columns to a sink."""
    from scipy.sparse.csgraph import maximum_flow

    n, count = weights.shape[0], weights.nnz
    source, sink = 2 * n, 2 * n + 1
    heads = np.r_[weights.indices + n, np.full(n, sink), :n]
    starts = np.r_[weights.indptr, count + 1 : count + n + 1, count + 2 * n, count + 2 * n]
    arrays = np.ones(len(heads), np.int32), heads.astype(np.int32), starts.astype(np.int32)
    found = maximum_flow(scipy.sparse.csr_array(arrays, shape=(sink + 1, sink + 1)), source, sink)
    back = found.flow[n:source, :n]
    return back.indices[back.data < 0] if found.flow_value == n else None


def best_order(pattern: Pattern, values: Array) -> Array | None:
    """Row `order[i]` is to become row i. None if every order leaves a zero on the diagonal."""
    from scipy.sparse.csgraph import min_weight_full_bipartite_matching

    weights = _weights(pattern, values)
    # SciPy first checks that there is a matching, in exponential time for some patterns unless the diagonal is full.
    if (first := _any_order(weights)) is None:
        return None
    rows, columns = min_weight_full_bipartite_matching(weights[first])
    order = np.empty(pattern.n, np.uint32)
    order[columns] = first[rows]
    return order


def reordered(pattern: Pattern, order: Array) -> tuple[Pattern, Array]:
    """The pattern with its rows in this order, and where each of its entries was before."""
    old = pattern.indptr.astype(np.int64)
    lengths = np.diff(old)[order]
    indptr = np.r_[0, lengths.cumsum()]
    places = np.repeat(old[order] - indptr[:-1], lengths) + np.arange(indptr[-1])
    return Pattern(indptr, pattern.indices[places]), places


def with_diagonal(pattern: Pattern) -> tuple[Pattern, Array]:
    """The pattern with a whole diagonal, and where each of its entries was before, or beyond the last."""
    count, rows = (
        len(pattern.indices),
        np.repeat(np.arange(pattern.n, dtype=np.uint32), np.diff(pattern.indptr)),
    )
    is_missing = np.ones(pattern.n, bool)
    is_missing[rows[rows == pattern.indices]] = False
    missing, before = (
        np.flatnonzero(is_missing),
        np.bincount(rows[pattern.indices < rows], minlength=pattern.n),
    )
    places = pattern.indptr[missing].astype(np.int64) + before[missing]
    indptr = pattern.indptr.astype(np.int64) + np.r_[0, is_missing.cumsum()]
    return Pattern(indptr, np.insert(pattern.indices, places, missing)), np.insert(
        np.arange(count), places, count
    )
