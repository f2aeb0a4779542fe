"""Storage by diagonals, each slice of eight rows listing its own.

A piece of a diagonal multiplies eight consecutive entries of x, so it needs one index and no gather.
A piece may reach up to seven entries beyond either end of x, where the work vectors hold zeros.

The product is limited by how much it reads, and regular meshes give the same eight values again and again.
So a piece that equals a recent one shares its storage.
"""

from typing import Any

import numpy as np
from numba import types
from numba.extending import overload, register_jitable

from pbicgsafe.kernels.compiler import Array, Compiled, aligned_zeros, kernel
from pbicgsafe.kernels.packs import LANES, Pack, Rows, packed, packs, zero
from pbicgsafe.kernels.polling import poll
from pbicgsafe.storage.csr import Stored

_NONE_LEFT = 2**62
_RECENT_BITS = 13
"""8192 pieces are remembered. They take half a megabyte, so a shared one is likely to be in a near cache."""
_MIXERS = tuple(pow(0x9E3779B97F4A7C15, lane + 1, 2**63) for lane in range(LANES))
"""Large odd numbers, for hashing."""


def product(A: Any, v: Rows, row: int, k: int, keep: bool) -> Pack:
    """For kernels: pack k of a product, computed now if A is a matrix, else read from `row`.

    A computed pack is also stored in `row` if `keep` is true.
    """
    raise TypeError("only compiled kernels can call this")


@overload(product, strict=False, jit_options={"forceinline": True})
def _product(A: Any, v: Any, row: Any, k: Any, keep: Any) -> Any:
    return _read if isinstance(A, types.NoneType) else _computed


def _read(A: None, v: Rows, row: int, k: int, keep: bool) -> Pack:
    return v[row, k]


def _computed(A: Any, v: Rows, row: int, k: int, keep: bool) -> Pack:
    starts, pieces, values, source, _ = A
    entries, y = packed(values), zero(v)
    part = np.uint64(k) // np.uint64(LANES)
    for j in range(starts[part], starts[part + np.uint64(1)]):
        y += entries[0, pieces[np.uint64(2) * j] * LANES] * v[source, pieces[np.uint64(2) * j + np.uint64(1)]]
    if keep:
        v[row, k] = y
    return y


@kernel()
def multiply(A: Any, V: Array, lo: int, hi: int, sums: Array) -> None:
    v = packed(V)
    for k in packs(v, lo, hi):
        poll(V, k)
        product(A, v, A[-1], k, True)


@register_jitable(forceinline=True)
def _share(bits: Array, used: int, recent: Array) -> int:
    """The place of a recent piece with the same bits as piece `used`, or else `used`."""
    digest = np.uint64(0)
    for lane in range(LANES):
        digest += (bits[used, lane] ^ (bits[used, lane] >> np.uint64(32))) * np.uint64(_MIXERS[lane])
    slot = digest >> np.uint64(64 - _RECENT_BITS)
    earlier, difference = recent[slot], np.uint64(0)
    for lane in range(LANES):
        difference |= bits[used, lane] ^ bits[earlier, lane]
    if difference:
        recent[slot] = earlier = used
    return earlier


@Compiled
def _merge(
    indptr: Array, indices: Array, values: Array, limit: float, starts: Array, pieces: Array, entries: Array
) -> int:
    """Walk along each slice's rows together. Returns how many `entries` it used, or -1 beyond the limit.

    `pieces` gets two numbers for each: its place in `entries`, and its first column. If it is empty, the
    pieces are only counted, into `starts`.
    """
    n, count, used = len(indptr) - 1, 0, 0
    at, end, head = np.empty(LANES, np.uint64), np.empty(LANES, np.uint64), np.empty(LANES, np.int64)
    bits, recent = entries.view(np.uint64), np.zeros(2**_RECENT_BITS, np.int64)
    for first in range(0, n, LANES):
        column = _NONE_LEFT
        for lane in range(LANES):
            at[lane], end[lane] = indptr[min(first + lane, n)], indptr[min(first + lane + 1, n)]
            head[lane] = np.int64(indices[at[lane]]) - lane if at[lane] < end[lane] else _NONE_LEFT
            column = min(column, head[lane])
        while column != _NONE_LEFT:
            following = _NONE_LEFT
            for lane in range(LANES):
                taken = head[lane] == column
                if len(pieces):
                    entries[used, lane] = values[at[lane]] if taken else 0.0
                if taken:
                    at[lane] += np.uint64(1)
                    head[lane] = np.int64(indices[at[lane]]) - lane if at[lane] < end[lane] else _NONE_LEFT
                following = min(following, head[lane])
            if len(pieces):
                place = _share(bits, used, recent)
                pieces[2 * count], pieces[2 * count + 1] = place, column
                used += place == used
            column, count = following, count + 1
        # Give up early on a matrix whose first rows are far over their share.
        if count * LANES > limit * min(1.0, 0.05 + 2 * end[-1] / max(1, len(values))):
            return -1
        starts[first // LANES + 1] = count
    return used


def store(indptr: Array, indices: Array, values: Array, limit: float) -> Stored | None:
    """None if it would take more than `limit` numbers, before any sharing."""
    starts = np.zeros(-(-(len(indptr) - 1) // LANES) + 1, np.uint64)
    if _merge(indptr, indices, values, limit, starts, np.empty(0, np.int32), np.empty((0, LANES))) < 0:
        return None
    count = int(starts[-1])
    pieces, entries = np.empty(2 * count, np.int32), aligned_zeros(count * LANES).reshape(count, LANES)
    used = _merge(indptr, indices, values, limit, starts, pieces, entries)
    return Stored("diagonals", (starts, pieces, entries[:used]), multiply, fusable=True)
