"""Sliced ELL: eight rows advance together. Rows are sorted by length within a window, to spare padding."""

from typing import Any

import numpy as np

from pbicgsafe.kernels.compiler import Array, Compiled, aligned_zeros, kernel
from pbicgsafe.kernels.packs import LANES, gather, packed, scatter, zero
from pbicgsafe.kernels.polling import poll
from pbicgsafe.storage.csr import Stored

WINDOW = 256
"""Wide enough to leave about 5 % of padding, narrow enough that its rows share cached entries of x."""


@kernel()
def multiply(A: Any, V: Array, lo: int, hi: int, sums: Array) -> None:
    starts, rows, columns, values, source, target = A
    v, entries = packed(V), packed(values)
    for piece in range(lo // LANES, hi // LANES):
        poll(V, piece * LANES)
        y = zero(v)
        for j in range(starts[piece], starts[piece + 1]):
            y += entries[0, j * LANES] * gather(v, source, columns, j)
        scatter(v, target, rows, piece, y)


@Compiled
def add_product(
    starts: Array, rows: Array, columns: Array, values: Array, x: Array, V: Array, target: int
) -> None:
    """Add the product with the one row of x to row `target` of V."""
    v, entries, source = packed(V), packed(values), packed(x)
    for piece in range(len(rows)):
        y = gather(v, target, rows, piece)
        for j in range(starts[piece], starts[piece + 1]):
            y += entries[0, j * LANES] * gather(source, 0, columns, j)
        scatter(v, target, rows, piece, y)


@Compiled
def _fill(
    indptr: Array, indices: Array, values: Array, starts: Array, rows: Array, columns: Array, entries: Array
) -> None:
    for piece in range(len(rows)):
        for lane in range(LANES):
            row, place = rows[piece, lane], starts[piece]
            if row < len(indptr) - 1:
                for j in range(indptr[row], indptr[row + 1]):
                    columns[place, lane], entries[place, lane] = indices[j], values[j]
                    place += 1


def _sliced(
    indptr: Array, indices: Array, values: Array, chosen: Array, width: int, limit: float
) -> tuple[Array, ...]:
    """The `chosen` rows of a matrix with `width` columns. Nothing if they take over `limit` numbers.

    The last slice is filled up with the empty row that follows the matrix.
    """
    n = len(indptr) - 1
    chosen = np.pad(chosen, (0, -len(chosen) % LANES), constant_values=n)
    lengths = np.append(np.diff(indptr).astype(np.int64), 0)
    rows = chosen[np.lexsort((lengths[chosen], np.arange(len(chosen)) // WINDOW))].reshape(-1, LANES)
    starts = np.concatenate([[0], np.cumsum(lengths[rows[:, -1]])])
    count = int(starts[-1])
    if count * LANES > limit:
        return ()
    index = np.uint16 if max(n, width) < 2**16 else np.uint32
    entries = aligned_zeros(count * LANES).reshape(count, LANES)
    arrays = (starts, rows.astype(index), np.zeros((count, LANES), index), entries)
    _fill(indptr, indices, values, *arrays)
    return arrays


def store(indptr: Array, indices: Array, values: Array, limit: float) -> Stored | None:
    """None if it would take more than `limit` numbers."""
    n = len(indptr) - 1
    arrays = _sliced(indptr, indices, values, np.arange(n), n, limit)
    return Stored("ell", arrays, multiply) if arrays else None


def store_addend(indptr: Array, indices: Array, values: Array, width: int) -> tuple[Array, ...]:
    """The first arguments of `add_product`, for a matrix most of whose rows may be empty."""
    return _sliced(indptr, indices, values, np.flatnonzero(np.diff(indptr)), width, np.inf)
