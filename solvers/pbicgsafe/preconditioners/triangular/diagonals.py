"""Factors of a stencil, as pieces of diagonals: eight consecutive rows are solved at once.

A piece eight or more from the main diagonal multiplies unknowns that are already final, with no gather.
The diagonal next to the main one is a recurrence within the pack. No entry may lie between the two.

The pieces are stored in the order of their use. Each pack of rows has one run of them for L and one for U,
which starts with that next diagonal. The pivots follow it in U's.
"""

from typing import Any

import numpy as np

from pbicgsafe.engine.compiler import Array, Compiled, aligned_zeros
from pbicgsafe.engine.header import poll
from pbicgsafe.engine.packs import LANES, flat, packed, zero
from pbicgsafe.engine.steps import kernel
from pbicgsafe.engine.sweeps import backwards, clear_padding, forwards, read_ahead
from pbicgsafe.preconditioners.factors import Factors
from pbicgsafe.storage.csr import Stored

FILL = 1.8
"""Most numbers stored per nonzero, padding included, at which this still beats levels."""
_ONE = np.uint64(1)


@kernel()
def multiply(A: Any, V: Array, lo: int, hi: int, sums: Array) -> None:
    size, starts, columns, values, source, target = A
    v, entries, packs = packed(V), flat(values), hi // LANES
    x = zero(v)
    for run in range(packs):
        k, first, end = run * LANES, np.int64(starts[run]), starts[run + 1]
        poll(V, k)
        read_ahead(values, first * LANES)
        y, j = v[source, k], first + 1
        while j < end:
            read_ahead(values, j * LANES)
            y -= entries[0, j * LANES] * v[target, columns[j]]
            j += 1
        v[target, k] = x = forwards(y, entries[0, first * LANES], x)
    x = zero(v)
    for run in range(packs, 2 * packs):
        k, first, end = (2 * packs - 1 - run) * LANES, np.int64(starts[run]), starts[run + 1]
        poll(V, k)
        read_ahead(values, first * LANES)
        read_ahead(values, (first + 1) * LANES)
        y, j = entries[0, (first + 1) * LANES] * v[target, k], first + 2
        while j < end:
            read_ahead(values, j * LANES)
            y -= entries[0, j * LANES] * v[target, columns[j]]
            j += 1
        v[target, k] = x = backwards(y, entries[0, first * LANES], x)
    clear_padding(V, target, size[0])


@Compiled
def _find_pieces(
    indptr: Array,
    indices: Array,
    diagonal: Array,
    starts: Array,
    columns: Array,
    places: Array,
    latest: Array,
) -> int:
    """Returns how many pieces there are, or 0 if the pattern does not suit or `columns` cannot hold them.

    `places` gets where each nonzero goes. `latest` is the last piece made at each distance from the diagonal.
    """
    n, runs, count = len(diagonal), len(starts) - 1, 0
    for place in range(np.uint64(n + 1)):
        latest[place] = -1
    for run in range(runs):
        upper = 2 * run >= runs
        first, start = LANES * (runs - 1 - run if upper else run), count
        latest[1], latest[0] = start, start + 1
        count += 2 if upper else 1
        for row in range(np.uint64(first), np.uint64(first + LANES if first + LANES < n else n)):
            j = np.uint64(diagonal[row] if upper else indptr[row])
            end = indptr[row + _ONE] if upper else diagonal[row]
            while j < end:
                offset = np.int64(indices[j]) - np.int64(row)
                distance = np.uint64(abs(offset))
                if latest[distance] < start:
                    if distance < LANES or count >= len(columns):
                        return 0
                    latest[distance], columns[count] = count, first + offset
                    count += 1
                places[j] = latest[distance] * LANES + np.int64(row) - first
                j += _ONE
        if count > len(columns):
            return 0
        starts[run + 1] = count
    return count


@Compiled
def _place(entries: Array, places: Array, values: Array) -> None:
    for j in range(np.uint64(len(places))):
        values[0, places[j]] = entries[j]


def store(factors: Factors, dtype: np.dtype) -> Stored | None:
    """Yet to be filled. None if the pattern does not suit."""
    n, nonzeros = factors.n, len(factors.indices)
    most = min(int(FILL * nonzeros), 2**31 - 1) // LANES
    starts = np.zeros(2 * -(-n // LANES) + 1, np.uint32)
    columns, places = np.empty(most, np.int32), np.empty(nonzeros, np.uint32)
    latest = np.empty(n + 1, np.int32)
    count = _find_pieces(factors.indptr, factors.indices, factors.diagonal, starts, columns, places, latest)
    if not count:
        return None
    values = aligned_zeros(count * LANES, dtype).reshape(1, -1)
    arrays = np.array([n]), starts, columns[:count], values
    return Stored(
        "diagonals",
        arrays,
        multiply,
        lambda entries: _place(entries, places, values),
        read=lambda: values[0, places],
    )
