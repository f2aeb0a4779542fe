"""Block factors, solved one row of blocks at a time. They are made in the order of their use."""

from functools import partial
from typing import Any

import numpy as np

from pbicgsafe.engine.blocks import piece, put, read_ahead, times
from pbicgsafe.engine.compiler import Array
from pbicgsafe.engine.header import poll
from pbicgsafe.engine.packs import LANES
from pbicgsafe.engine.steps import kernel
from pbicgsafe.engine.sweeps import clear_padding
from pbicgsafe.preconditioners.block_factors import BlockFactors
from pbicgsafe.storage.csr import Stored

_ONE = np.uint64(1)


@kernel()
def multiply(A: Any, V: Array, lo: int, hi: int, sums: Array) -> None:
    size, starts, columns, entries, source, target = A
    b, x, n, j = V[source], V[target], np.uint64(len(starts) // 2), np.uint64(0)
    for run in range(n + n):
        poll(V, run * np.uint64(LANES))
        if run < n:
            row, y = np.uint64(run), piece(size, b, run)
        else:
            row = n + n - _ONE - run
            read_ahead(size, entries, j)
            y = times(size, entries, j, x, row)
            j += _ONE
        end = starts[run + _ONE]
        while j < end:
            read_ahead(size, entries, j)
            y -= times(size, entries, j, x, columns[j])
            j += _ONE
        put(x, row, y)
    clear_padding(V, target, np.int64(n) * len(size))


def store(factors: BlockFactors, entries: Array) -> Stored:
    """The entries are not copied."""
    arrays = factors.size, factors.starts, factors.columns, entries
    return Stored("blocks", arrays, multiply, partial(np.copyto, entries), read=lambda: entries)
