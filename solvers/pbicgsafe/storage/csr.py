"""Compressed sparse rows: any pattern, real or complex."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pbicgsafe.kernels.compiler import Array, Kernel, kernel
from pbicgsafe.kernels.polling import poll


@dataclass(frozen=True)
class Stored:
    """A stored matrix. `multiply` takes `(*arrays, source row, target row)` as its argument A."""

    name: str
    arrays: tuple[Array, ...]
    multiply: Kernel
    fusable: bool = False
    """Whether other kernels can compute this product pack by pack."""


@kernel()
def multiply(A: Any, V: Array, lo: int, hi: int, sums: Array) -> None:
    indptr, indices, values, source, target = A
    x, y = V[source], V[target]
    for row in range(lo, min(hi, len(indptr) - 1)):
        poll(V, row)
        y_row = V.dtype.type(0)
        for j in range(indptr[row], indptr[row + 1]):
            y_row += values[j] * x[indices[j]]
        y[row] = y_row


def _frozen(array: Array) -> Array:
    """A read-only view, so that the caller's arrays are safe and all have one type in compiled code."""
    view = np.require(array, requirements=["C", "A"]).view()
    view.flags.writeable = False
    return view


def store(indptr: Array, indices: Array, values: Array) -> Stored:
    # Unsigned indices spare Numba the test for negative ones.
    columns = indices.astype(np.int32, copy=False).view(np.uint32)
    values = values.astype(np.complex128 if values.dtype.kind == "c" else np.float64, copy=False)
    return Stored("csr", (_frozen(indptr.astype(np.uint64)), _frozen(columns), _frozen(values)), multiply)
