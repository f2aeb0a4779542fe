"""The ILU(0) factorisation A ≈ L D U in the natural order, where L and U have unit diagonals.

With the pivots taken out of U, both triangular solves have the same form, and neither has to multiply
by a pivot while the next row waits.
"""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pbicgsafe.engine.compiler import Array, Compiled, inlined
from pbicgsafe.errors import ZeroPivot
from pbicgsafe.storage.pattern import Form, Pattern

_ONE = np.uint64(1)
ROUNDING = 4 * float(np.finfo(np.float64).eps)
"""A pivot is rounding error if it is this share of its earlier size, or of entries in both its row and its column."""


@Compiled
def _find_diagonal(indptr: Array, indices: Array, diagonal: Array, lists: Array) -> tuple[int, int, int]:
    """Returns the first row with no diagonal entry, or n, and how many rows with entries in L and U it listed."""
    lower = upper = 0
    for number in range(len(diagonal)):
        row = np.uint64(number)
        j, end = np.uint64(indptr[row]), indptr[row + _ONE]
        while j < end and indices[j] < row:
            j += _ONE
        if j == end or indices[j] != row:
            return number, 0, 0
        diagonal[row] = j
        lists[0, lower] = lists[1, upper] = row
        lower, upper = lower + (j > indptr[row]), upper + (j + _ONE < end)
    return len(diagonal), lower, upper


@inlined
def is_far_longer(earlier: Any, own: Any) -> bool:
    """Whether to search an earlier row for this one's columns. Reading a dense one whole would take quadratic time."""
    return earlier > np.uint64(32) * own


@inlined
def first_from(indices: Array, lo: Any, hi: Any, column: Any) -> Any:
    """The first place from lo up to hi whose column is this or a later one, or else hi."""
    while lo < hi:
        middle = (lo + hi) >> _ONE
        lo, hi = (middle + _ONE, hi) if indices[middle] < column else (lo, middle)
    return lo


@Compiled
def _eliminate(
    indptr: Array, indices: Array, diagonal: Array, values: Array, entries: Array, w: Array
) -> tuple[int, int]:
    """Returns the first row with a bad pivot, or n, and the flops.

    Each row is spread out in w. Fill lands there too and is never read, which is cheaper than testing for it.
    """
    flops: Any = 0
    for number in range(len(diagonal)):
        row = np.uint64(number)
        first, middle, end = np.uint64(indptr[row]), np.uint64(diagonal[row]), np.uint64(indptr[row + _ONE])
        for j in range(first, end):
            w[indices[j]] = values[j]
        largest = 0.0
        for j in range(first, middle):
            earlier, size = indices[j], abs(w[row].real) + abs(w[row].imag)
            largest = size if size > largest else largest
            multiplier = w[earlier]
            entries[j] = l = multiplier * entries[diagonal[earlier]]
            if (
                ROUNDING * (abs(l.real) + abs(l.imag)) > 1
            ):  # that pivot is nothing in its column. And in its row?
                for k in range(diagonal[earlier] + _ONE, np.uint64(indptr[earlier + _ONE])):
                    if ROUNDING * (abs(entries[k].real) + abs(entries[k].imag)) > 1:
                        w[earlier] = 0
                        return np.int64(earlier), flops  # type: ignore[return-value]
            start, stop = diagonal[earlier] + _ONE, np.uint64(indptr[earlier + _ONE])
            if is_far_longer(stop - start, end - j):
                flops += 2 * np.int64(end - j) - 1
                for own in range(j + _ONE, end):
                    start = first_from(indices, start, stop, indices[own])
                    if start < stop and indices[start] == indices[own]:
                        w[indices[own]] -= multiplier * entries[start]
            else:
                flops += 2 * np.int64(stop - start) + 1
                for k in range(start, stop):
                    w[indices[k]] -= multiplier * entries[k]
        if not ROUNDING * largest < abs(w[row].real) + abs(w[row].imag) < np.inf:
            return number, flops
        entries[middle] = scale = 1.0 / w[row]
        if abs(scale.real) + abs(scale.imag) == np.inf:
            return number, flops
        for j in range(middle + _ONE, end):
            entries[j] = w[indices[j]] * scale
        flops += np.int64(end - middle)
    return len(diagonal), flops


class NoDiagonal(ZeroPivot):
    """The pattern has no place for a pivot."""


class Factors:
    """L, the inverse of D, and U. Their entries are kept apart from this, each where the matrix has its own.

    `diagonal` is the place of each row's diagonal entry, which parts L from U. `lower` and `upper` are the
    rows that have entries in each: in a very sparse matrix, few do.
    """

    block, flops = 1, 0

    def __init__(self, pattern: Pattern, first_row: int) -> None:
        self.n, self.first_row = pattern.n * self.block, first_row
        self.pattern, self.indptr, self.indices = pattern, pattern.indptr, pattern.indices
        self.diagonal = np.empty(pattern.n, self.indptr.dtype)
        lists = np.empty((2, pattern.n), np.uint32)
        row, lower, upper = _find_diagonal(self.indptr, self.indices, self.diagonal, lists)
        if row < pattern.n:
            raise NoDiagonal(self.fault(row, "has no diagonal entry"))
        self.lower, self.upper = lists[0, :lower], lists[1, :upper]

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in ("pattern", "transposed")}

    @cached_property
    def pattern(self) -> Pattern:
        """A pickle holds only its arrays."""
        return Pattern(self.indptr, self.indices, form=Form(self.block, grouped=self.block > 1))

    def entries(self, values: Array) -> Array:
        entries, work = np.empty(len(values), values.dtype), np.zeros(self.n, values.dtype)
        row, self.flops = _eliminate(self.indptr, self.indices, self.diagonal, values, entries, work)
        if row < self.n:
            raise ZeroPivot(
                self.fault(
                    row, f"has {'a zero pivot' if np.isfinite(work[row]) else 'a pivot that is not finite'}"
                )
            )
        return entries

    def fault(self, row: int, what: str) -> str:
        return f"ILU(0) failed: row {self.first_row + row} (counted from 0) {what}"

    @cached_property
    def transposed(self) -> tuple["Factors", Array]:
        """Those of the transpose, and where each of their entries is among these."""
        pattern, places = self.pattern.transposed
        return Factors(pattern, self.first_row), places

    def transposed_entries(self, entries: Array) -> Array:
        return entries.take(self.transposed[1])


class Factored(NamedTuple):
    """Factors of a matrix whose row `rows[i]` is their row i, and whose column j is their column `columns[j]`.

    Only the threshold factors in a pickle of version 1 have `columns`.
    """

    factors: Factors
    entries: Array
    rows: Array | None = None
    columns: Array | None = None

    def transposed(self) -> "Factored":
        rows, columns = (
            each if each is None else each.argsort().astype(np.uint32) for each in (self.columns, self.rows)
        )
        return Factored(
            self.factors.transposed[0], self.factors.transposed_entries(self.entries), rows, columns
        )
