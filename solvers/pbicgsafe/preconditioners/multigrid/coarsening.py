"""The transfers between a level and the next coarser one: pyamg's aggregates, smoothed by one step of Jacobi."""

from typing import NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse import csr_array

from pbicgsafe.engine.compiler import Array, Compiled
from pbicgsafe.storage.numbering import dense_nodes

STRENGTH = 0.25
"""A connection is strong if it is this share of the largest in its row, as in Ruge and Stüben's method."""
DAMPING = 1.5
"""Of the step of Jacobi, which divides each row by the sum of its magnitudes."""
LEAST_COARSENING = 0.8
"""A level that would keep more than this share of the rows is not made."""
MOST_SPREAD = 3.0
"""The entries of A P over those of A. Beyond it the graph is no mesh, and a smoothed P would fill the next level."""
BALANCING_SWEEPS = 4
_SAMPLED_ROWS = 512


class Transfer(NamedTuple):
    """Both are real. The coarse matrix is R A P."""

    P: csr_array
    R: csr_array
    fields: Array | None
    """Of the coarse unknowns."""


@Compiled
def _flows(
    indptr: Array, indices: Array, sizes: Array, weights: Array, leaving: Array, arriving: Array
) -> None:
    for row in range(np.uint64(len(weights))):
        for j in range(np.uint64(indptr[row]), np.uint64(indptr[row + np.uint64(1)])):
            if indices[j] != row:
                leaving[row] += sizes[j]
                arriving[np.uint64(indices[j])] += weights[row] * sizes[j]


def row_weights(A: csr_array) -> Array | None:
    """Factors for the rows that undo a scaling of the equations, or None if there seems to be none.

    R = Pᵀ suits a matrix whose rows and columns have about the same sums of magnitudes. Each sweep moves towards that.
    """
    weights, sizes = np.ones(A.shape[0]), abs(A.data)
    for sweep in range(BALANCING_SWEEPS):
        leaving, arriving = np.zeros((2, len(weights)))
        _flows(A.indptr, A.indices, sizes, weights, leaving, arriving)
        wanted = np.divide(arriving, leaving, out=weights.copy(), where=(leaving > 0) & (arriving > 0))
        if not sweep and np.count_nonzero((wanted > 1.5) | (wanted < 1 / 1.5)) <= len(weights) / 20:
            return None
        weights = 0.3 * weights + 0.7 * wanted
    return weights


@Compiled
def _prolong(
    A: tuple[Array, ...], strong: tuple[Array, ...], aggregate: Array, P: tuple[Array, ...], at: Array
) -> None:
    """P = (I − ω D⁻¹ F) T. T is the aggregates, and F is A with its weak connections added to the diagonal.

    The `strong` ones are among those of A, in the same order. `at` is where each column last had an entry in P.
    """
    indptr, indices, values = A
    strong_indptr, strong_indices = strong
    starts, columns, entries = P
    count = 0
    for row in range(len(aggregate)):
        first, k, end = count, strong_indptr[row], strong_indptr[row + 1]
        if aggregate[row] >= 0:
            columns[count], entries[count], at[aggregate[row]] = aggregate[row], 0.0, count
            count += 1
        diagonal = lumped = size = values.dtype.type(0)
        for j in range(indptr[row], indptr[row + 1]):
            diagonal += values[j] if indices[j] == row else 0.0
        turn = diagonal.conjugate() / abs(diagonal) if diagonal != 0 else diagonal
        for j in range(indptr[row], indptr[row + 1]):
            value, is_strong = (turn * values[j]).real, k < end and strong_indices[k] == indices[j]
            k += is_strong
            if not is_strong or indices[j] == row:
                lumped += value
                continue
            size += abs(values[j])
            column = aggregate[indices[j]]
            if column >= 0 and value:
                if at[column] < first:
                    columns[count], entries[count], at[column] = column, 0.0, count
                    count += 1
                entries[at[column]] += value
        step = DAMPING / (size.real + abs(lumped)) if size != 0 else 0.0
        for j in range(first, count):
            entries[j] *= -step
        if aggregate[row] >= 0:
            entries[first] += 1 - step * lumped.real
        starts[row + 1] = count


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
    """None if there is nothing to coarsen. The entries of A are near 1 at most."""
    from pyamg.aggregation import standard_aggregation
    from pyamg.strength import classical_strength_of_connection

    n, within = A.shape[0], A if fields is None else _within_fields(A, fields)
    strong = classical_strength_of_connection(within, STRENGTH)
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
    matrix = within.indptr, within.indices, within.data
    _prolong(matrix, (strong.indptr, strong.indices), aggregate, arrays, np.full(count, -1))
    P, sample = csr_array(arrays[::-1], (n, count)), A[:: 1 + n // _SAMPLED_ROWS]
    if (sample @ P).nnz > MOST_SPREAD * sample.nnz:
        rows = np.flatnonzero(aggregate >= 0).astype(np.int32)
        P = csr_array((np.ones(len(rows)), (rows, aggregate[rows])), (n, count))
    R = csr_array((P if weights is None else scipy.sparse.diags_array(weights) @ P).T)
    return Transfer(P, R, fields)
