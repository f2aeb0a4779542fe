"""Storage by diagonals, each slice of eight rows listing its own.

A piece of a diagonal multiplies eight consecutive entries of x, so it needs one index and no gather.
A piece may reach up to seven entries beyond either end of x, where the work vectors hold zeros.

The product is limited by how much it reads, and regular meshes give the same eight values again and again.
So a piece that equals a recent one shares its storage.
"""

from typing import Any

import numpy as np
from numba import types
from numba.extending import overload

from pbicgsafe.engine.compiler import HELPER, Array, Compiled, aligned_empty
from pbicgsafe.engine.header import poll
from pbicgsafe.engine.packs import LANES, Pack, Rows, flat, packed, packs, zero
from pbicgsafe.engine.steps import kernel
from pbicgsafe.engine.sweeps import read_ahead
from pbicgsafe.storage.csr import Stored
from pbicgsafe.storage.pattern import Pattern

_NONE_LEFT = 2**62
_RECENT_BITS = 13
"""8192 pieces are remembered. They take half a megabyte, so a shared one is likely to be in a near cache."""
_MIXERS = tuple(pow(0x9E3779B97F4A7C15, lane + 1, 2**63) for lane in range(LANES))
"""Large odd numbers, for hashing."""
_PATIENCE, _GLANCE = 1024, 7
"""After this many pieces that shared nothing, only one slice in so many is looked at."""
_SAMPLES = 32
_ONE, _TWO = np.uint64(1), np.uint64(2)


def product(A: Any, v: Rows, row: int, k: int, keep: bool) -> Pack:
    """For kernels: pack k of a product, computed now if A is a matrix, else read from `row`.

    A computed pack is also stored in `row` if `keep` is true.
    """
    raise TypeError("only compiled kernels can call this")


@overload(product, strict=False, jit_options={**HELPER, "forceinline": True})
def _product(A: Any, v: Any, row: Any, k: Any, keep: Any) -> Any:
    return _read if isinstance(A, types.NoneType) else _computed


def _read(A: None, v: Rows, row: int, k: int, keep: bool) -> Pack:
    return v[row, k]


def _computed(A: Any, v: Rows, row: int, k: int, keep: bool) -> Pack:
    starts, pieces, values, source, _ = A
    entries, y = flat(values), zero(v)
    part = np.uint64(k) // np.uint64(LANES)
    for j in range(starts[part], starts[part + _ONE]):
        place = pieces[_TWO * j] * LANES
        read_ahead(values, place)
        y += entries[0, place] * v[source, pieces[_TWO * j + _ONE]]
    if keep:
        v[row, k] = y
    return y


@kernel()
def multiply(A: Any, V: Array, lo: int, hi: int, sums: Array) -> None:
    v = packed(V)
    for k in packs(lo, hi):
        poll(V, k)
        product(A, v, A[-1], k, True)


@Compiled
def find_pieces(
    indptr: Array, indices: Array, step: int, starts: Array, pieces: Array, lanes: Array
) -> float:
    """Walk along the rows of every `step`th slice together. Returns the numbers to store for each nonzero.

    `pieces` has two numbers for each: its place among the entries, which is left for `_fill`, and its first
    column. Any that it has no room for are only counted.
    """
    n, room, count, nonzeros = len(indptr) - 1, len(pieces) // 2, 0, 0
    at, end, head = lanes[0], lanes[1], lanes[2]
    for first in range(0, n, LANES * step):
        for lane in range(LANES):
            row = first + lane
            at[lane], end[lane] = indptr[row if row < n else n], indptr[row + 1 if row < n else n]
        nonzeros += end[LANES - 1] - at[0]
        length, unlike = end[0] - at[0], 0
        for lane in range(LANES):
            unlike |= end[lane] - at[lane] - length
        if not unlike:  # inside a mesh, each row is the last one moved along by one
            for j in range(np.uint64(at[0]), np.uint64(at[LANES - 1])):
                unlike |= indices[j + np.uint64(length)] != indices[j] + 1
        if not unlike and count + length <= room:
            for k in range(length):
                pieces[2 * (count + k) + 1] = indices[at[0] + k]
            count += length
        else:
            column = -_NONE_LEFT
            for lane in range(LANES):
                head[lane], at[lane] = column, at[lane] - 1
            while True:
                following = _NONE_LEFT
                for lane in range(LANES):
                    if head[lane] == column:
                        at[lane] += 1
                        more = at[lane] < end[lane]
                        head[lane] = np.int64(indices[np.uint64(at[lane])]) - lane if more else _NONE_LEFT
                    following = head[lane] if head[lane] < following else following
                if following == _NONE_LEFT:
                    break
                if count < room:
                    pieces[2 * count + 1] = following
                column, count = following, count + 1
        if step == 1:
            starts[first // LANES + 1] = count
    return LANES * count / nonzeros if nonzeros else 0.0


@Compiled
def _fill(
    indptr: Array,
    indices: Array,
    values: Array,
    starts: Array,
    pieces: Array,
    entries: Array,
    bits: Array,
    recent: Array,
) -> None:
    """A slice is laid out, and then closed up over the pieces that it shares.

    `bits` is `entries` as integers, of which a complex piece has two rows.
    """
    height = np.uint64(entries.itemsize // 8)
    n, lanes = np.uint64(len(indptr) - 1), np.uint64(LANES)
    used = last_shared = np.uint64(0)
    for part in range(np.uint64(len(starts) - 1)):
        first, count, base, row = starts[part], starts[part + _ONE] - starts[part], used, part * lanes
        for piece in range(count):
            read_ahead(entries, (base + piece) * lanes)
        if row + lanes <= n and indptr[row + lanes] - indptr[row] == lanes * count:
            j = np.uint64(indptr[row])
            for piece in range(count):
                for at in range(LANES):
                    entries[base + piece, at] = values[j + piece + np.uint64(at) * count]
        else:
            for lane in range(lanes):
                row, k = part * lanes + lane, np.uint64(0)
                j, end = np.uint64(indptr[row if row < n else n]), indptr[row + _ONE if row < n else n]
                while k < count:
                    column = pieces[_TWO * (first + k) + _ONE] + np.int64(lane)
                    taken = j < end and indices[j] == column
                    entries[base + k, lane] = values[j] if taken else 0.0
                    j, k = j + np.uint64(taken), k + _ONE
        looking = used < last_shared + np.uint64(_PATIENCE) or part % np.uint64(_GLANCE) == 0
        for piece in range(count):
            new, place = base + piece, used
            if looking:
                digest = difference = np.uint64(0)
                for line in range(new * height, (new + _ONE) * height):
                    for at in range(LANES):
                        digest += (bits[line, at] ^ (bits[line, at] >> np.uint64(32))) * np.uint64(
                            _MIXERS[at]
                        )
                slot = digest >> np.uint64(64 - _RECENT_BITS)
                earlier = np.uint64(recent[slot])
                for line in range(height):
                    for at in range(LANES):
                        difference |= bits[new * height + line, at] ^ bits[earlier * height + line, at]
                if not difference and earlier < used:
                    place, last_shared = earlier, used
                elif used != new:
                    for at in range(LANES):
                        entries[used, at] = entries[new, at]
                recent[slot] = place
            pieces[_TWO * (first + piece)] = place
            used += np.uint64(place == used)


def _walk(pattern: Pattern, step: int, starts: Array, pieces: Array) -> float:
    return find_pieces(pattern.indptr, pattern.indices, step, starts, pieces, np.empty((3, LANES), np.int64))


def sampled_fill(pattern: Pattern) -> float:
    """About how many numbers it would store for each nonzero, before any sharing."""
    step = max(2, pattern.n // LANES // _SAMPLES) | 1
    return _walk(pattern, step, np.empty(0, np.uint64), np.empty(0, np.int32))


def store(pattern: Pattern, dtype: np.dtype, limit: float) -> Stored | None:
    """Yet to be filled. None if it would take more than `limit` numbers, before any sharing."""
    indptr, indices = pattern.indptr, pattern.indices
    starts, most = np.zeros(-(-pattern.n // LANES) + 1, np.uint64), int(min(limit / LANES, len(indices)))
    _walk(pattern, 1, starts, pieces := np.empty(2 * most, np.int32))
    if (count := int(starts[-1])) > most:
        return None
    # The pages that sharing leaves untouched take no memory.
    pieces, entries = pieces[: 2 * count], aligned_empty(count * LANES, dtype).reshape(count, LANES)

    def fill(values: Array) -> None:
        recent, bits = np.zeros(2**_RECENT_BITS, np.uint32), entries.view(np.uint64).reshape(-1, LANES)
        _fill(indptr, indices, values, starts, pieces, entries, bits, recent)

    return Stored("diagonals", (starts, pieces, entries), multiply, fill, fusable=True)
