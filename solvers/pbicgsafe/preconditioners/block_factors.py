"""The block ILU(0) factorisation A ≈ L D U, where D is the diagonal blocks, each inverted with pivoting."""

from functools import cached_property
from typing import Any

import numpy as np

from pbicgsafe.engine.blocks import Size, piece, put, read_ahead, size_of, times
from pbicgsafe.engine.compiler import Array, Compiled, Scalar, aligned_empty, helper
from pbicgsafe.errors import ZeroPivot
from pbicgsafe.preconditioners.factors import ROUNDING, Factors, first_from, is_far_longer
from pbicgsafe.storage.pattern import Pattern
from pbicgsafe.storage.regrouping import transposed_blocks

_ONE = np.uint64(1)


@Compiled
def _order(
    indptr: Array, indices: Array, diagonal: Array, starts: Array, places: Array, columns: Array
) -> None:
    n, place = len(diagonal), 0
    for run in range(2 * n):
        row = run if run < n else 2 * n - 1 - run
        middle = np.int64(diagonal[row])
        if run < n:
            j, step = np.int64(indptr[row]), 1
        else:
            j, step = np.int64(indptr[row + 1]) - 1, -1
            places[middle], columns[place] = place, row
            place += 1
        while j != middle:
            places[j], columns[place] = place, indices[j]
            j, place = j + step, place + 1
        starts[run + 1] = place


@helper
def _size(number: Scalar) -> float:
    return abs(number.real) + abs(number.imag)


@helper
def _is_huge(size: Size, entries: Array, j: Any) -> bool:
    area, found = np.uint64(len(size) * len(size)), False
    for k in range(area):
        found |= _size(entries[j * area + k]) > 1 / ROUNDING
    return found


@helper
def _invert(size: Size, w: Array, j: Any, pair: Array) -> None:
    """Gauss-Jordan elimination by columns, in the first block of `pair`. Its second becomes the inverse of block j."""
    block = np.uint64(len(size))
    for column in range(block):
        put(pair, column, piece(size, w, j * block + column))
        for row in range(block):
            pair[(block + column) * block + row] = row == column
    for k in range(block):
        best = k
        for column in range(k + _ONE, block):
            best = column if _size(pair[column * block + k]) > _size(pair[best * block + k]) else best
        pivot = pair[best * block + k]
        scale = 1.0 / pivot if pivot else pivot * np.inf
        ours, inverse = scale * piece(size, pair, best), scale * piece(size, pair, block + best)
        put(pair, best, piece(size, pair, k))
        put(pair, block + best, piece(size, pair, block + k))
        for column in range(block):
            multiplier = pair[column * block + k]
            put(pair, column, piece(size, pair, column) - multiplier * ours)
            put(pair, block + column, piece(size, pair, block + column) - multiplier * inverse)
        put(pair, k, ours)
        put(pair, block + k, inverse)


@Compiled
def _eliminate(
    size: Size,
    indptr: Array,
    indices: Array,
    diagonal: Array,
    places: Array,
    values: Array,
    entries: Array,
    w: Array,
    slots: Array,
    pair: Array,
) -> tuple[int, int]:
    """Returns the first row with a bad pivot, or n, and how many products of two blocks it took.

    A row is worked on in w. `slots` is the latest of the matrix's blocks in each column, counted from 1.
    """
    block, area = np.uint64(len(size)), np.uint64(len(size) * len(size))
    products: Any = 0
    for number in range(len(diagonal)):
        row = np.uint64(number)
        first, middle, end = np.uint64(indptr[row]), np.uint64(diagonal[row]), np.uint64(indptr[row + _ONE])
        for j in range(first, end):
            read_ahead(size, values, j)
            slots[indices[j]] = j + _ONE
            for part in range(area):
                w[(j - first) * area + part] = values[j * area + part]
        for j in range(first, middle):
            pivot, stop = np.uint64(diagonal[indices[j]]), np.uint64(indptr[indices[j] + _ONE])
            for column in range(block):
                lower = times(size, w, j - first, entries, places[pivot] * block + column)
                put(entries, places[j] * block + column, lower)
            is_huge = _is_huge(size, entries, np.uint64(places[j]))
            k: Any = pivot + _ONE
            own, searches = j + _ONE, not is_huge and is_far_longer(stop - pivot, end - j)
            while k < stop:
                if searches:
                    k = first_from(indices, k, stop, indices[own]) if own < end else stop
                    if k == stop:
                        break
                    own = first_from(indices, own, end, indices[k] + _ONE)
                if is_huge and _is_huge(size, entries, np.uint64(places[k])):  # as in `factors`
                    return np.int64(indices[j]), products  # type: ignore[return-value]
                if slots[indices[k]] > first:
                    products += 1
                    for column in range(block):
                        at = (slots[indices[k]] - _ONE - first) * block + column
                        update = times(size, w, j - first, entries, places[k] * block + column)
                        put(w, at, piece(size, w, at) - update)
                k += _ONE
        _invert(size, w, middle - first, pair)
        # How much the determinant moves with the rounding of the entries. No scaling of the block changes that.
        sensitivity = 0.0
        for column in range(block):
            put(entries, places[middle] * block + column, piece(size, pair, block + column))
            for line in range(block):
                at = column * block + line
                before, after = _size(values[middle * area + at]), _size(w[(middle - first) * area + at])
                sensitivity += (before if before > after else after) * _size(
                    pair[area + line * block + column]
                )
        if not ROUNDING * sensitivity < 1:
            return number, products
        for j in range(middle + _ONE, end):
            for column in range(block):
                put(
                    entries, places[j] * block + column, times(size, pair, 1, w, (j - first) * block + column)
                )
        products += np.int64(end - first)
    return len(diagonal), products


class BlockFactors(Factors):
    """Of a grouped pattern. `places` is where each block lies among the entries, and `columns` is in that order too.

    They lie in runs, which begin at `starts`: L's rows, and then U's from the last, each after its inverted pivot.
    """

    def __init__(self, pattern: Pattern, first_row: int, name: str = "Block ILU(0)") -> None:
        self.block, self.name, self.size = pattern.form.block, name, size_of(pattern.form.block)
        super().__init__(pattern, first_row)
        self.starts = np.zeros(2 * pattern.n + 1, self.indptr.dtype)
        self.places, self.columns = (
            np.empty(len(self.indices), self.indptr.dtype),
            np.empty_like(self.indices),
        )
        _order(self.indptr, self.indices, self.diagonal, self.starts, self.places, self.columns)

    def entries(self, values: Array) -> Array:
        entries, area = aligned_empty(len(values), values.dtype), self.block**2
        w = aligned_empty(int(np.diff(self.indptr).max(initial=0)) * area, values.dtype)
        scratch = w, np.zeros_like(self.diagonal), aligned_empty(2 * area, values.dtype)
        row, products = _eliminate(
            self.size, self.indptr, self.indices, self.diagonal, self.places, values, entries, *scratch
        )
        self.flops = 2 * products * self.block**3
        if row < len(self.diagonal):
            raise ZeroPivot(self.fault(row, "has a singular pivot"))
        return entries

    def fault(self, row: int, what: str) -> str:
        first = self.first_row + row * self.block
        return f"{self.name} failed: the block of rows {first} to {first + self.block - 1} (counted from 0) {what}"

    @cached_property
    def transposed(self) -> tuple["BlockFactors", Array]:
        pattern, sources = self.pattern.transposed
        factors, places = BlockFactors(pattern, self.first_row), np.empty_like(self.places)
        places[factors.places] = self.places[sources]
        return factors, places

    def transposed_entries(self, entries: Array) -> Array:
        return transposed_blocks(self.block, entries, self.transposed[1])
