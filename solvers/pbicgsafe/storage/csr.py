"""Compressed sparse rows: any pattern."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from pbicgsafe.engine.compiler import Array
from pbicgsafe.engine.header import poll
from pbicgsafe.engine.steps import Kernel, kernel
from pbicgsafe.storage.pattern import Pattern


class Stored(NamedTuple):
    """A stored matrix. `multiply` takes `(*arrays, source row, target row)` as its argument A."""

    name: str
    arrays: tuple[Any, ...]
    multiply: Kernel
    fill: Callable[[Array], object]
    """Puts other values, in the order of CSR, into the same arrays."""
    fusable: bool = False
    """Whether other kernels can compute this product pack by pack."""
    read: Callable[[], Array] | None = None
    """Of factors, which have no other copy: the values as `fill` took them."""
    order: Array | None = None
    """If it is given, the source of the product is an array whose one row is x in this order."""


@kernel()
def multiply(A: Any, V: Array, lo: int, hi: int, sums: Array) -> None:
    indptr, indices, values, source, target = A
    x, y, n = V[source], V[target], len(indptr) - 1
    for row in range(np.uint64(lo), np.uint64(hi if hi < n else n)):
        poll(V, row)
        y_row, j, end = V.dtype.type(0), np.uint64(indptr[row]), indptr[row + np.uint64(1)]
        while j < end:
            y_row += values[j] * x[indices[j]]
            j += np.uint64(1)
        y[row] = y_row


@kernel()
def add_product(A: Any, V: Array, lo: int, hi: int, sums: Array) -> None:
    """Its source is not a work vector, but the one row of an array."""
    rows, indptr, indices, values, source, target = A
    x, y = source[0], V[target]
    for row in rows:
        y_row, j, end = y[row], np.uint64(indptr[row]), indptr[row + np.uint64(1)]
        while j < end:
            y_row += values[j] * x[indices[j]]
            j += np.uint64(1)
        y[row] = y_row


def store(pattern: Pattern, values: Array) -> Stored:
    """The values are not copied."""
    return Stored("csr", (pattern.indptr, pattern.indices, values), multiply, partial(np.copyto, values))


def store_addend(pattern: Pattern, values: Array, rows: Array) -> Stored:
    """A matrix whose product is added to the target. Only `rows` have entries."""
    arrays = rows.astype(np.uint32), pattern.indptr, pattern.indices, values
    return Stored("csr", arrays, add_product, partial(np.copyto, values))
