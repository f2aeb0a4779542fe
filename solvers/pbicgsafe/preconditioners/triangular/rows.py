"""The factors where the factorisation left them, solved row by row. It needs no set-up."""

from functools import partial
from typing import Any

import numpy as np

from pbicgsafe.engine.compiler import Array
from pbicgsafe.engine.header import poll
from pbicgsafe.engine.steps import kernel
from pbicgsafe.engine.sweeps import clear_padding
from pbicgsafe.preconditioners.factors import Factors
from pbicgsafe.storage.csr import Stored

_ONE = np.uint64(1)


@kernel()
def multiply(A: Any, V: Array, lo: int, hi: int, sums: Array) -> None:
    """A row's terms go from the farthest column to the nearest, whose unknown is the last to be ready."""
    indptr, indices, diagonal, lower, upper, entries, source, target = A
    n = np.uint64(len(diagonal))
    b, x = V[source], V[target]
    for k in range(n):
        x[k] = b[k]
    for done in range(len(lower)):
        poll(V, done)
        row = lower[done]
        y, j, middle = x[row], np.uint64(indptr[row]), diagonal[row]
        while j < middle:
            y -= entries[j] * x[indices[j]]
            j += _ONE
        x[row] = y
    for k in range(n):
        x[k] = entries[diagonal[k]] * x[k]
    for done in range(len(upper)):
        poll(V, done)
        row = upper[len(upper) - 1 - done]
        y, j, middle = x[row], indptr[row + _ONE] - _ONE, diagonal[row]
        while j > middle:
            y -= entries[j] * x[indices[j]]
            j -= _ONE
        x[row] = y
    clear_padding(V, target, len(diagonal))


def store(factors: Factors, entries: Array) -> Stored:
    """The entries are not copied."""
    arrays = factors.indptr, factors.indices, factors.diagonal, factors.lower, factors.upper, entries
    return Stored("rows", arrays, multiply, partial(np.copyto, entries), read=lambda: entries)
