"""Sliced ELL: eight rows advance together. Rows are sorted by length within a window, to spare padding.

A window is wide enough to leave about 5 % of padding, and narrow enough that its rows share cached entries of x.
"""

from typing import Any

import numpy as np

from pbicgsafe.engine.compiler import Array, Compiled, aligned_zeros
from pbicgsafe.engine.header import poll
from pbicgsafe.engine.packs import LANES, flat, gather, packed, scatter, zero
from pbicgsafe.engine.steps import Kernel, kernel
from pbicgsafe.engine.sweeps import read_ahead
from pbicgsafe.engine.vectors import WINDOW
from pbicgsafe.storage import numbering
from pbicgsafe.storage.csr import Stored
from pbicgsafe.storage.pattern import Pattern

_LONGEST_SORTED = 1022


@kernel()
def multiply(A: Any, V: Array, lo: int, hi: int, sums: Array) -> None:
    starts, rows, columns, values, source, target = A
    v, entries = packed(V), flat(values)
    for piece in range(lo // LANES, hi // LANES):
        poll(V, piece * LANES)
        y = zero(v)
        for j in range(starts[piece], starts[piece + 1]):
            read_ahead(values, j * LANES)
            y += entries[0, j * LANES] * gather(v, source, columns, j)
        scatter(v, target, rows, piece, y)


@kernel()
def multiply_other(A: Any, V: Array, lo: int, hi: int, sums: Array) -> None:
    """Its source is not a work vector, but the one row of an array."""
    starts, rows, columns, values, source, target = A
    v, entries, x = packed(V), flat(values), flat(source)
    for piece in range(lo // LANES, hi // LANES):
        poll(V, piece * LANES)
        y = zero(v)
        for j in range(starts[piece], starts[piece + 1]):
            read_ahead(values, j * LANES)
            y += entries[0, j * LANES] * gather(x, 0, columns, j)
        scatter(v, target, rows, piece, y)


@kernel()
def add_product(A: Any, V: Array, lo: int, hi: int, sums: Array) -> None:
    """Its source is not a work vector, but the one row of an array."""
    starts, rows, columns, values, source, target = A
    v, entries, x = packed(V), flat(values), flat(source)
    for piece in range(len(rows)):
        y = gather(v, target, rows, piece)
        for j in range(starts[piece], starts[piece + 1]):
            y += entries[0, j * LANES] * gather(x, 0, columns, j)
        scatter(v, target, rows, piece, y)


@Compiled
def _sort(indptr: Array, chosen: Array, counts: Array, starts: Array, rows: Array) -> None:
    """A counting sort of each window. Rows longer than `counts` count as equally long.

    The last slice is filled up with the empty row that follows the matrix.
    """
    n, places, top = len(indptr) - 1, len(rows) * LANES, len(counts) - 2
    for first in range(0, places, WINDOW):
        last = first + WINDOW if first + WINDOW < places else places
        longest: Any = 0
        for placing in range(2):
            for k in range(first, last):
                row = np.uint64(chosen[k] if k < len(chosen) else n)
                length = np.int64(indptr[row + np.uint64(k < len(chosen))] - indptr[row])
                key = length if length < top else top
                if placing:
                    place = first + counts[key]
                    counts[key] += 1
                    rows[place // LANES, place % LANES] = row
                    if length > starts[place // LANES + 1]:
                        starts[place // LANES + 1] = length
                else:
                    counts[key + 1] += 1
                    longest = key if key > longest else longest
            for key in range(longest + 1):
                counts[key + 1] = 0 if placing else counts[key + 1] + counts[key]
        counts[0] = 0
    for piece in range(len(rows)):
        starts[piece + 1] += starts[piece]


@Compiled
def _fill(
    indptr: Array, indices: Array, values: Array, starts: Array, rows: Array, columns: Array, entries: Array
) -> None:
    for piece in range(len(rows)):
        for line in range(starts[piece], starts[piece + 1]):
            read_ahead(entries, line * LANES)
        for lane in range(LANES):
            row, place = rows[piece, lane], np.uint64(starts[piece])
            if row < len(indptr) - 1:
                j, end = np.uint64(indptr[row]), indptr[row + np.uint64(1)]
                while j < end:
                    columns[place, lane], entries[place, lane] = indices[j], values[j]
                    place, j = place + np.uint64(1), j + np.uint64(1)


def _sliced(
    pattern: Pattern, dtype: np.dtype, chosen: Array, width: int, limit: float, product: Kernel
) -> Stored | None:
    """The `chosen` rows of a matrix with `width` columns."""
    index, slices = np.uint16 if max(pattern.n, width) < 2**16 else np.uint32, -(-len(chosen) // LANES)
    starts, rows = np.zeros(slices + 1, np.int64), np.empty((slices, LANES), index)
    _sort(pattern.indptr, chosen, np.zeros(_LONGEST_SORTED + 2, np.int32), starts, rows)
    count = int(starts[-1])
    if count * LANES > limit:
        return None
    arrays = (
        starts,
        rows,
        np.zeros((count, LANES), index),
        aligned_zeros(count * LANES, dtype).reshape(count, LANES),
    )
    return Stored(
        "ell", arrays, product, lambda values: _fill(pattern.indptr, pattern.indices, values, *arrays)
    )


def store(pattern: Pattern, dtype: np.dtype, limit: float) -> Stored | None:
    """Yet to be filled. None if it would take more than `limit` numbers."""
    return _sliced(pattern, dtype, np.arange(pattern.n), pattern.n, limit, multiply)


def store_renumbered(pattern: Pattern, dtype: np.dtype, limit: float) -> Stored | None:
    """Likewise, for a copy of x in a better numbering, if there is one. A row's terms keep their order."""
    if not (new := numbering.better(pattern)):
        return None
    moved = Pattern(pattern.indptr, new.inverse.take(pattern.indices).view(np.int32), copy=False)
    stored = _sliced(moved, dtype, new.order.astype(np.int64), pattern.n, limit, multiply_other)
    return stored and stored._replace(order=new.order)


def store_rectangular(pattern: Pattern, dtype: np.dtype, width: int) -> Stored:
    """Yet to be filled, for a source with `width` entries."""
    stored = _sliced(pattern, dtype, np.arange(pattern.n), width, np.inf, multiply_other)
    assert stored
    return stored


def store_addend(pattern: Pattern, dtype: np.dtype, rows: Array, width: int, limit: float) -> Stored | None:
    """Likewise, for a matrix whose product is added to the target. Only `rows` have entries."""
    return _sliced(pattern, dtype, rows, width, limit, add_product)
