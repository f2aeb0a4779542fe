"""The order in which `levels` solves the rows, and which of them go together in a slice."""

from dataclasses import dataclass

import numpy as np

from pbicgsafe.engine.compiler import Array, Compiled
from pbicgsafe.engine.packs import LANES
from pbicgsafe.preconditioners.factors import Factors

_ROW_BITS, _LENGTH_BITS = 14, 32
WINDOW = 2**_ROW_BITS
"""Rows sorted together: enough for wide levels, and few enough that their unknowns stay in a near cache."""
SLICE_COST = 4
"""A slice takes about as long as this many copies of its longest row, solved singly."""
_ROW_COST = 2
"""Reading and writing a row's unknown takes about as long as this many of its terms."""
_LONGEST = 2**_LENGTH_BITS - 1
_LEVEL_SHIFT = _ROW_BITS + _LENGTH_BITS
_ONE = np.uint64(1)


@dataclass(frozen=True)
class Schedule:
    windows: Array
    """For each window of L, and then of U: its first row, the end of its rows, and the end of its steps."""
    steps: Array
    """The length of the next slice, or minus the length of the next single row."""
    lower_steps: int
    slices: Array
    """The eight rows of each slice."""
    singles: Array
    nowhere: int
    """A place past the end of a work vector, which holds zero. A slice's spare lanes have the next as their row."""
    sliced: int
    """How many numbers the slices take, padding included."""
    numbers: int
    """The same with the single rows."""


@Compiled
def sort_keys(
    indptr: Array, indices: Array, diagonal: Array, lo: int, hi: int, upper: bool, levels: Array, keys: Array
) -> int:
    """Keys that sort a window's rows by level, and then longest first. Returns how many rows have entries.

    `levels` must be zero for the rows outside the window.
    """
    count = 0
    for done in range(hi - lo):
        row = np.uint64(hi - 1 - done if upper else lo + done)
        j = diagonal[row] + _ONE if upper else np.uint64(indptr[row])
        end = indptr[row + _ONE] if upper else diagonal[row]
        length, level = np.int64(end - j), 0
        if length:
            while j < end:
                needed = levels[indices[j]]
                level = needed if needed > level else level
                j += _ONE
            levels[row] = level + 1
            keys[count] = level << _LEVEL_SHIFT | (_LONGEST - length) << _ROW_BITS | np.int64(row) - lo
            count += 1
    return count


@Compiled
def _group(
    keys: Array, lo: int, spare: int, steps: Array, slices: Array, singles: Array, used: Array
) -> None:
    """Append a window's steps. `used` counts the slices, the single rows, and the numbers in each."""
    first = 0
    while first < len(keys):
        longest = _LONGEST - (keys[first] >> _ROW_BITS & _LONGEST)
        count = cost = 0
        while count < LANES and first + count < len(keys):
            key = keys[first + count]
            if key >> _LEVEL_SHIFT != keys[first] >> _LEVEL_SHIFT:
                break
            count, cost = count + 1, cost + _ROW_COST + _LONGEST - (key >> _ROW_BITS & _LONGEST)
        piece, single = used[0], used[1]
        if cost >= SLICE_COST * (_ROW_COST + longest):
            for lane in range(LANES):
                slices[piece, lane] = lo + keys[first + lane] % WINDOW if lane < count else spare
            steps[piece + single], used[0], used[2] = longest, piece + 1, used[2] + LANES * longest
            first += count
        else:
            singles[single] = lo + keys[first] % WINDOW
            steps[piece + single], used[1], used[3] = -longest, single + 1, used[3] + longest
            first += 1


def schedule(factors: Factors) -> Schedule:
    n, pattern = factors.n, (factors.indptr, factors.indices, factors.diagonal)
    nowhere = n + -n % LANES
    steps, singles = np.empty(2 * n, np.int32), np.empty(2 * n, np.uint32)
    slices = np.empty((2 * n // SLICE_COST, LANES), np.uint32)
    levels, keys, used = np.zeros(n, np.int16), np.empty(min(n, WINDOW), np.int64), np.zeros(4, np.int64)
    starts, windows = range(0, n, WINDOW), []
    for upper in (False, True):
        lower_steps = int(used[0] + used[1])
        for lo in reversed(starts) if upper else starts:
            hi = min(lo + WINDOW, n)
            waiting = keys[: sort_keys(*pattern, lo, hi, upper, levels, keys)]
            waiting.sort()
            _group(waiting, lo, nowhere + 1, steps, slices, singles, used)
            levels[lo:hi] = 0
            windows.append((lo, hi, used[0] + used[1]))
    slice_count, single_count, sliced, unsliced = used.tolist()
    index = np.uint16 if nowhere < 2**16 else np.uint32
    return Schedule(
        windows=np.array(windows, np.uint64).reshape(-1, 3),
        steps=steps[: slice_count + single_count].copy(),
        lower_steps=lower_steps,
        slices=slices[:slice_count].astype(index),
        singles=singles[:single_count].astype(index),
        nowhere=nowhere,
        sliced=sliced,
        numbers=sliced + unsliced,
    )
