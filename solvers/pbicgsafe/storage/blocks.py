"""Storage by small dense blocks, as in PETSc's BAIJ: one index for each block, and no gather."""

from functools import partial
from typing import Any

import numpy as np

from pbicgsafe.engine.blocks import plus_product, put, read_ahead, size_of, zeros
from pbicgsafe.engine.compiler import Array, aligned_empty
from pbicgsafe.engine.header import poll
from pbicgsafe.engine.packs import LANES
from pbicgsafe.engine.steps import kernel
from pbicgsafe.storage import regrouping
from pbicgsafe.storage.csr import Stored
from pbicgsafe.storage.pattern import Pattern

_ONE = np.uint64(1)


@kernel()
def multiply(A: Any, V: Array, lo: int, hi: int, sums: Array) -> None:
    """Of the rows of blocks that start from lo up to hi."""
    size, indptr, indices, values, source, target = A
    x, y, n, last = V[source], V[target], len(indptr) - 1, -(-hi // len(size))
    for row in range(np.uint64(-(-lo // len(size))), np.uint64(last if last < n else n)):
        poll(V, row * np.uint64(LANES))
        total, j, end = zeros(size, y), np.uint64(indptr[row]), indptr[row + _ONE]
        while j < end:
            read_ahead(size, values, j)
            total = plus_product(total, values, j, x, indices[j])
            j += _ONE
        put(y, row, total)


def store_grouped(pattern: Pattern, values: Array) -> Stored:
    """The values are not copied."""
    arrays = size_of(pattern.form.block), pattern.indptr, pattern.indices, values
    return Stored("blocks", arrays, multiply, partial(np.copyto, values))


def store(pattern: Pattern, dtype: np.dtype, limit: float) -> Stored | None:
    """For single entries, and yet to be filled. None if it would take more than `limit` numbers."""
    grouped = regrouping.grouped(pattern)
    if (count := len(grouped.indices) * pattern.form.block**2) > limit:
        return None
    entries = aligned_empty(count, dtype)
    return store_grouped(grouped, entries)._replace(fill=partial(regrouping.spread, pattern, entries))
