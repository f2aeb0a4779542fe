"""Factors of any pattern, with the rows sorted into levels: no row of a level needs another of it.

Eight rows of a level and of similar lengths make a slice, which is solved at once as in sliced ELL.
The rest are solved singly, but with independent rows side by side, which a processor overlaps.
Rows with no entries cost nothing, since both sweeps work in place.
"""

from typing import Any

import numpy as np

from pbicgsafe.engine.compiler import Array, Compiled, aligned_zeros
from pbicgsafe.engine.header import poll
from pbicgsafe.engine.packs import LANES, flat, gather, packed, scatter
from pbicgsafe.engine.steps import kernel
from pbicgsafe.engine.sweeps import clear_padding, read_ahead
from pbicgsafe.preconditioners.factors import Factors
from pbicgsafe.preconditioners.triangular.schedule import schedule
from pbicgsafe.storage.csr import Stored

_ONE = np.uint64(1)


@kernel()
def multiply(A: Any, V: Array, lo: int, hi: int, sums: Array) -> None:
    """In `columns` and `values` the slices come first, so that they are aligned, and then the single rows."""
    windows, steps, slices, singles, sliced, columns, values, scales, source, target = A
    b, x, v, entries = V[source], V[target], packed(V), flat(values)
    step, piece, j, single, place = np.uint64(0), 0, 0, np.uint64(0), sliced[0]
    for window in range(len(windows)):
        if 2 * window < len(windows):
            for k in range(windows[window, 0], windows[window, 1]):
                x[k] = b[k]
        else:
            for k in range(windows[window, 0], windows[window, 1]):
                x[k] = scales[k] * x[k]
        last = windows[window, 2]
        while step < last:
            poll(V, step * np.uint64(LANES))
            length = steps[step]
            if length > 0:
                pack, stop = gather(v, target, slices, piece), j + length
                while j < stop:
                    read_ahead(values, j * LANES)
                    pack -= entries[0, j * LANES] * gather(v, target, columns, j)
                    j += 1
                scatter(v, target, slices, piece, pack)
                piece += 1
            else:
                row, end = singles[single], place + np.uint64(-length)
                y = x[row]
                while place < end:
                    y -= values[0, place] * x[columns[place]]
                    place += _ONE
                x[row] = y
                single += _ONE
            step += _ONE
    clear_padding(V, target, len(scales))


@Compiled
def _lay_out(
    indptr: Array,
    indices: Array,
    diagonal: Array,
    entries: Array,
    steps: Array,
    slices: Array,
    singles: Array,
    lower_steps: int,
    sliced: int,
    columns: Array,
    values: Array,
    scales: Array,
    back: bool,
) -> None:
    """Each row from its farthest column to its nearest. With `back` the values go the other way, into `entries`."""
    for k in range(np.uint64(len(diagonal))):
        if back:
            entries[diagonal[k]] = scales[k]
        else:
            scales[k] = entries[diagonal[k]]
    piece = single = slice_place = 0
    single_place = sliced
    for step in range(len(steps)):
        length, upper = steps[step], step >= lower_steps
        lanes = LANES if length > 0 else 1
        for line in range(length):
            read_ahead(values, slice_place + line * LANES)
        for lane in range(lanes):
            row = slices[piece, lane] if length > 0 else singles[single]
            if row < len(diagonal):
                place = slice_place + lane if length > 0 else single_place
                j = np.int64(indptr[row + _ONE]) - 1 if upper else np.int64(indptr[row])
                middle = np.int64(diagonal[row])
                while j != middle:
                    if back:
                        entries[np.uint64(j)] = values[0, np.uint64(place)]
                    else:
                        columns[np.uint64(place)] = indices[np.uint64(j)]
                        values[0, np.uint64(place)] = entries[np.uint64(j)]
                    place, j = place + lanes, j - 1 if upper else j + 1
        if length > 0:
            piece, slice_place = piece + 1, slice_place + length * LANES
        else:
            single, single_place = single + 1, single_place - length


def store(factors: Factors, dtype: np.dtype) -> Stored:
    """Yet to be filled."""
    order = schedule(factors)
    # Padding multiplies zero by the zero that follows a work vector, which leaves any sum as it is.
    columns = np.empty(order.numbers, order.singles.dtype)
    columns.fill(order.nowhere)
    values, scales = aligned_zeros(order.numbers, dtype).reshape(1, -1), np.empty(factors.n, dtype)
    steps = order.steps, order.slices, order.singles

    def fill(entries: Array, back: bool = False) -> Array:
        entries = np.require(entries, requirements="W")  # Numba asks that of it, whichever way they go
        matrix = factors.indptr, factors.indices, factors.diagonal, entries
        _lay_out(*matrix, *steps, order.lower_steps, order.sliced, columns, values, scales, back)
        return entries

    arrays = order.windows, *steps, np.array([order.sliced], np.uint64), columns, values, scales
    return Stored(
        "levels", arrays, multiply, fill, read=lambda: fill(np.empty(len(factors.indices), dtype), True)
    )
