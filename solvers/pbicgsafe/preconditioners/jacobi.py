"""Jacobi. Where the library holds the matrix, it divides the columns by the diagonal once, and applies no M."""

import numpy as np

from pbicgsafe.checks import largest_entry, require_finite
from pbicgsafe.errors import UnfitPreconditioner
from pbicgsafe.kernels.compiler import Array, Compiled
from pbicgsafe.operators import Operator, Product
from pbicgsafe.vectors import Vectors


@Compiled
def _invert(values: Array) -> None:
    for j in range(np.uint64(len(values))):
        values[j] = 1.0 / values[j] if values[j] != 0 else 1.0


def inverse(diagonal: Array, first_row: int = 0) -> Array:
    """A zero counts as one, as in PETSc."""
    require_finite(largest_entry(scale := diagonal.copy()), "A")
    _invert(scale)
    if largest_entry(scale) == np.inf:
        row = first_row + np.isfinite(scale).argmin()
        raise UnfitPreconditioner(
            f"Jacobi failed: the diagonal entry of row {row} (counted from 0) is too small to divide by. "
            "Try scaling the matrix."
        )
    return scale


@Compiled
def _fold(values: Array, columns: Array, scale: Array, result: Array) -> None:
    for j in range(np.uint64(len(values))):
        result[j] = scale[columns[j]] * values[j]


def folded(values: Array, columns: Array, scale: Array) -> Array:
    """The values of A times the diagonal matrix of `scale`."""
    _fold(values, columns, scale, result := np.empty(len(values), values.dtype))
    return result


class Diagonal(Operator):
    """For a matrix that the library does not hold."""

    opaque = False

    def __init__(self, scale: Array) -> None:
        self.scale, self.flops = scale, len(scale)

    def bind(self, vectors: Vectors, source: int, target: int) -> Product:
        x, y, scale = vectors[source], vectors[target], self.scale

        def multiply() -> None:
            with np.errstate(all="ignore"):
                np.multiply(x, scale, out=y)

        return multiply
