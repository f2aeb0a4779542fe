"""Jacobi. Where the library holds the matrix, it divides the columns by the diagonal once, and applies no M."""

from typing import Any

import numpy as np

from pbicgsafe.checks import largest_entry, require_finite
from pbicgsafe.engine.compiler import Array, Compiled
from pbicgsafe.engine.steps import Step, kernel
from pbicgsafe.engine.vectors import Vectors
from pbicgsafe.errors import UnfitPreconditioner
from pbicgsafe.preconditioners import matching
from pbicgsafe.preconditioners.base import Block, Forecast, Preconditioner, Recipe, Size
from pbicgsafe.preconditioners.factors import ROUNDING
from pbicgsafe.storage.numbering import with_values
from pbicgsafe.storage.pattern import Pattern
from pbicgsafe.storage.regrouping import as_scipy, ungrouped

HOPEFUL, LAST_RESORT = Forecast(1e8, 0, 0.02), Forecast(1e8, 0, 0.002)
"""Some 1,000 iterations to 1e-8 if the diagonal is strong, and 10,000 if it is weak or there is no preconditioner."""


@Compiled
def _invert(values: Array) -> None:
    for j in range(np.uint64(len(values))):
        values[j] = 1.0 / values[j] if values[j] != 0 else 1.0


def _drop_rounding(diagonal: Array, pattern: Pattern, values: Array) -> None:
    """Zero each entry that is nothing beside both its row and its column."""
    sizes = abs(as_scipy(pattern.indptr, pattern.indices, values, pattern.form))
    rows, columns = (sizes.max(axis=axis).toarray().ravel() for axis in (1, 0))
    diagonal[abs(diagonal) <= ROUNDING * np.minimum(rows, columns)] = 0


def build(recipe: Recipe, block: Block, earlier: Any) -> "Diagonal":
    """A zero counts as one, as in PETSc. So does rounding."""
    diagonal = block.diagonal(recipe)
    if abs(diagonal).min(initial=np.inf, where=diagonal != 0) <= ROUNDING * block.magnitude():
        _drop_rounding(diagonal := diagonal.copy(), *block.entries(recipe))
    scale = inverse(diagonal, block.first_row)
    if not (earlier and earlier.n == len(scale) and earlier.scale.dtype == scale.dtype):
        return Diagonal(scale)
    earlier.scale[:] = scale
    return earlier


def guess(recipe: Recipe, size: Size) -> Forecast:
    return HOPEFUL


def forecast(recipe: Recipe, block: Block, size: Size) -> Forecast:
    if not block.size()[1]:  # it shows no entries, but perhaps its diagonal
        return HOPEFUL
    is_strong = matching.has_strong_diagonal(with_values(*ungrouped(*block.entries(recipe))))
    return HOPEFUL if is_strong else LAST_RESORT


def inverse(diagonal: Array, first_row: int = 0) -> Array:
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


@Compiled
def _fold_blocks(values: Array, columns: Array, scale: Array, result: Array, block: int) -> None:
    for j in range(len(columns)):
        for column in range(block):
            factor, first = scale[columns[j] * block + column], (j * block + column) * block
            for place in range(np.uint64(first), np.uint64(first + block)):
                result[place] = factor * values[place]


def folded(pattern: Pattern, values: Array, scale: Array) -> Array:
    """The values of A times the diagonal matrix of `scale`."""
    result = np.empty(len(values), values.dtype)
    if pattern.form.grouped:
        _fold_blocks(values, pattern.indices, scale, result, pattern.form.block)
    else:
        _fold(values, pattern.indices, scale, result)
    return result


@kernel()
def _multiply(A: Any, V: Array, lo: int, hi: int, sums: Array) -> None:
    scale, source, target = A
    x, y = V[source], V[target]
    for k in range(np.uint64(lo), np.uint64(hi if hi < len(scale) else len(scale))):
        y[k] = x[k] * scale[k]


class Diagonal(Preconditioner):
    def __init__(self, scale: Array) -> None:
        self.scale, self.n, self.flops, self.cost = scale, len(scale), len(scale), 20 * len(scale)
        self.dtype, self.nnz = scale.dtype, len(scale)

    def bind(self, vectors: Vectors, source: int, target: int) -> Step:
        return vectors.bind(_multiply, (self.scale, source, target))

    def transposed(self) -> "Diagonal":
        return self

    def data(self) -> Array:
        return self.scale
