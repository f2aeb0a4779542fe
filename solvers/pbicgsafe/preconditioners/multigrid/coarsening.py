"""The transfers between a level and the next coarser one: pyamg's aggregates, smoothed by one step of Jacobi."""

from typing import NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse import csr_array

from pbicgsafe.engine.compiler import Array, Compiled, Scalar, inlined
from pbicgsafe.storage.numbering import dense_nodes

STRENGTH = 0.25
"""A connection is strong if it is this share of the largest in its row, as in Ruge and Stüben's method."""
DAMPING = 1.5
"""Of the step of Jacobi, which divides each row by the sum of its magnitudes."""
LEAST_COARSENING = 0.8
"""A level that would keep more than this share of the rows is not made."""
MOST_SPREAD = 3.0
"""The entries of A P over those of A. Beyond it the graph is no mesh, and a smoothed P would fill the next level."""
BALANCING_SWEEPS, UNBALANCED = 4, 1.5
"""The rows are weighted if over a twentieth of them differ from their columns by this factor."""
_ONE = np.uint64(1)
_SAMPLED_ROWS = 512


class Transfer(NamedTuple):
    """Both are real. The coarse matrix is R A P."""

    P: csr_array
    R: csr_array
    fields: Array | None
    """Of the coarse unknowns."""


@inlined
def _size(value: Scalar) -> float:
    return abs(value.real) + abs(value.imag)


@Compiled
def _flows(A: tuple[Array, ...], weights: Array, arriving: Array, wanted: Array) -> int:
    """The weight for each row that would balance it with its weighted column. Returns how many are far from 1."""
    indptr, indices, values = A
    for row in range(np.uint64(len(weights))):
        leaving = 0.0
        for j in range(np.uint64(indptr[row]), np.uint64(indptr[row + _ONE])):
            size = _size(values[j]) if indices[j] != row else 0.0
            leaving += size
            arriving[np.uint64(indices[j])] += weights[row] * size
        wanted[row] = leaving
    far = 0
    for row in range(np.uint64(len(weights))):
        ratio = arriving[row] / wanted[row]
        wanted[row] = ratio if 0 < ratio < np.inf else weights[row]
        far += not 1 / UNBALANCED < wanted[row] < UNBALANCED
    return far


def row_weights(A: csr_array) -> Array | None:
    """Factors for the rows that undo a scaling of the equations, or None if there seems to be none.

    R = Pᵀ suits a matrix whose rows and columns have about the same sums of magnitudes. Each sweep moves towards that.
    """
    weights, wanted = np.ones(n := A.shape[0]), np.empty(n)
    for sweep in range(BALANCING_SWEEPS):
        if _flows((A.indptr, A.indices, A.data), weights, np.zeros(n), wanted) <= n / 20 and not sweep:
            return None
        weights = 0.3 * weights + 0.7 * wanted
    return weights


@Compiled
def _find_strong(A: tuple[Array, ...], is_strong: Array, starts: Array, columns: Array) -> None:
    """As a mark for each entry, and as a pattern. pyamg's own function makes several copies of the matrix."""
    indptr, indices, values = A
    count = np.uint64(0)
    for row in range(np.uint64(len(starts) - 1)):
        first, end, largest = np.uint64(indptr[row]), np.uint64(indptr[row + _ONE]), 0.0
        for j in range(first, end):
            size = _size(values[j]) if indices[j] != row else 0.0
            largest = size if size > largest else largest
        for j in range(first, end):
            is_strong[j] = (indices[j] != row) & (_size(values[j]) >= STRENGTH * largest) & (values[j] != 0)
            columns[count] = indices[j]
            count += np.uint64(is_strong[j])
        starts[row + _ONE] = count


@Compiled
def _prolong(
    A: tuple[Array, ...], is_strong: Array, aggregate: Array, P: tuple[Array, ...], at: Array
) -> None:
    """P = (I − ω D⁻¹ F) T. T is the aggregates, and F is A with its weak connections added to the diagonal.

    Each row is first turned so that its diagonal entry is positive. `at` is where each column last had an entry in P.
    """
    indptr, indices, values = A
    starts, columns, entries = P
    count = 0
    for row in range(np.uint64(len(aggregate))):
        first, begin, end = count, np.uint64(indptr[row]), np.uint64(indptr[row + _ONE])
        if aggregate[row] >= 0:
            columns[count], entries[count], at[aggregate[row]] = aggregate[row], 0.0, count
            count += 1
        diagonal, lumped, size = values.dtype.type(0), 0.0, 0.0
        for j in range(begin, end):
            diagonal += values[j] if indices[j] == row else 0.0
        turn = diagonal.conjugate() / abs(diagonal) if diagonal != 0 else diagonal
        for j in range(begin, end):
            value = turn * values[j]
            if not is_strong[j]:
                lumped += value.real
                continue
            size, column = size + _size(value), aggregate[np.uint64(indices[j])]
            if column >= 0 and value.real:
                if at[np.uint64(column)] < first:
                    columns[count], entries[count], at[np.uint64(column)] = column, 0.0, count
                    count += 1
                entries[np.uint64(at[np.uint64(column)])] += value.real
        step = DAMPING / (size + abs(lumped)) if size else 0.0
        for place in range(first, count):
            entries[place] *= -step
        if aggregate[row] >= 0:
            entries[first] += 1 - step * lumped
        starts[row + _ONE] = count


def _within_fields(A: csr_array, fields: Array) -> csr_array:
    is_kept = np.repeat(fields, np.diff(A.indptr)) == fields[A.indices]
    starts = np.r_[0, is_kept.cumsum()][A.indptr].astype(A.indptr.dtype)
    return csr_array((A.data[is_kept], A.indices[is_kept], starts), A.shape)


def fields_of(A: csr_array, block: int) -> Array | None:
    """Which unknowns may share an aggregate: those at the same place in their blocks. None if all may.

    A dense row, such as a constraint on the mean, has a negative field of its own, and stays whole on every level.
    """
    dense = np.flatnonzero(dense_nodes(A))
    if block == 1 and not len(dense):
        return None
    fields = np.arange(A.shape[0], dtype=np.int32) % block
    fields[dense] = -1 - np.arange(len(dense))
    return fields


def transfer(A: csr_array, fields: Array | None, weights: Array | None) -> Transfer | None:
    """None if there is nothing to coarsen."""
    from pyamg.aggregation import standard_aggregation

    n, within = A.shape[0], A if fields is None else _within_fields(A, fields)
    matrix, is_strong = (within.indptr, within.indices, within.data), np.empty(within.nnz, bool)
    _find_strong(
        matrix, is_strong, starts := np.zeros(n + 1, np.int32), columns := np.empty(within.nnz, np.int32)
    )
    strong = csr_array((np.ones(starts[-1], bool), columns[: starts[-1]], starts), A.shape)
    T, roots = standard_aggregation(strong)
    aggregate, count = np.full(n, -1, np.int32), len(roots)
    aggregate[np.diff(T.indptr) > 0] = T.indices
    if not 0 < count <= LEAST_COARSENING * n:
        return None
    if fields is not None:
        alone = np.flatnonzero(fields < 0)
        aggregate[alone], count, fields = (
            count + np.arange(len(alone)),
            count + len(alone),
            fields[np.r_[roots, alone]],
        )

    room = strong.nnz + n
    arrays = np.zeros(n + 1, np.int32), np.empty(room, np.int32), np.empty(room)
    _prolong(matrix, is_strong, aggregate, arrays, np.full(count, -1))
    P, sample = csr_array(arrays[::-1], (n, count)), A[:: 1 + n // _SAMPLED_ROWS]
    if (sample @ P).nnz > MOST_SPREAD * sample.nnz:
        rows = np.flatnonzero(aggregate >= 0).astype(np.int32)
        P = csr_array((np.ones(len(rows)), (rows, aggregate[rows])), (n, count))
    R = csr_array((P if weights is None else scipy.sparse.diags_array(weights) @ P).T)
    return Transfer(P, R, fields)
