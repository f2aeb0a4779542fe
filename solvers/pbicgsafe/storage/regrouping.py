"""From a matrix's single entries to its blocks and back, and to its transpose."""

from typing import Any

import numpy as np
import scipy.sparse

from pbicgsafe.engine.blocks import Size, size_of
from pbicgsafe.engine.compiler import Array, Compiled, aligned_empty
from pbicgsafe.storage.pattern import Form, Pattern, pattern_of

_ONE = np.uint64(1)


@Compiled
def _find_blocks(
    size: Size, indptr: Array, indices: Array, starts: Array, columns: Array, seen: Array
) -> None:
    """`seen` is the last row of blocks, counted from 1, that had each column of blocks."""
    block, count = np.uint64(len(size)), 0
    for row in range(np.uint64(len(starts) - 1)):
        for j in range(np.uint64(indptr[row * block]), np.uint64(indptr[(row + _ONE) * block])):
            column = indices[j] // block
            if seen[column] <= row:
                seen[column], columns[count] = row + _ONE, column
                count += 1
        starts[row + _ONE] = count


def grouped(pattern: Pattern) -> Pattern:
    """The pattern of the blocks that hold any entry."""
    if pattern.form.grouped:
        return pattern
    if pattern.in_blocks is None:
        block, n = pattern.form.block, pattern.n // pattern.form.block
        starts, columns = np.zeros(n + 1, np.int64), np.empty(len(pattern.indices), np.int32)
        _find_blocks(size_of(block), pattern.indptr, pattern.indices, starts, columns, np.zeros(n, np.uint32))
        found = scipy.sparse.csr_array((np.empty(starts[-1], bool), columns[: starts[-1]], starts), (n, n))
        found.sort_indices()
        pattern.in_blocks = Pattern(found.indptr, found.indices, form=Form(block, grouped=True))
    return pattern.in_blocks


@Compiled
def _spread(
    size: Size,
    indptr: Array,
    indices: Array,
    values: Array,
    starts: Array,
    columns: Array,
    entries: Array,
    at: Array,
) -> None:
    """`at` is where each column starts among the entries, in this row of blocks."""
    block = np.uint64(len(size))
    for row in range(np.uint64(len(starts) - 1)):
        first, end = np.uint64(starts[row]), np.uint64(starts[row + _ONE])
        for j in range(first, end):
            for column in range(block):
                at[columns[j] * block + column] = (j * block + column) * block
        for place in range(first * block * block, end * block * block):
            entries[place] = 0
        for line in range(block):
            for j in range(
                np.uint64(indptr[row * block + line]), np.uint64(indptr[row * block + line + _ONE])
            ):
                entries[at[indices[j]] + line] += values[j]


def spread(pattern: Pattern, entries: Array, values: Array) -> None:
    """Put the values of a pattern that is not grouped into the `entries` of its blocks."""
    blocks, size, at = grouped(pattern), size_of(pattern.form.block), np.empty(pattern.n, np.uint64)
    _spread(size, pattern.indptr, pattern.indices, values, blocks.indptr, blocks.indices, entries, at)


def grouped_values(pattern: Pattern, values: Array) -> Array:
    """Those of the `grouped` pattern."""
    if pattern.form.grouped:
        return values
    entries = aligned_empty(len(grouped(pattern).indices) * pattern.form.block**2, values.dtype)
    spread(pattern, entries, values)
    return entries


@Compiled
def _transpose(size: Size, values: Array, places: Array, result: Array) -> None:
    block = np.uint64(len(size))
    for j in range(np.uint64(len(places))):
        source, target = np.uint64(places[j]) * block * block, j * block * block
        for row in range(block):
            for column in range(block):
                result[target + column * block + row] = values[source + row * block + column]


def transposed_blocks(block: int, values: Array, places: Array | None = None) -> Array:
    """Each block transposed, or those at these places. SciPy has its blocks row by row."""
    places = np.arange(len(values) // block**2) if places is None else places.astype(np.int64)
    _transpose(size_of(block), values, places, result := aligned_empty(len(places) * block**2, values.dtype))
    return result


def transposed(pattern: Pattern, values: Array) -> tuple[Pattern, Array]:
    (other, places), (block, is_grouped) = pattern.transposed, pattern.form
    return other, transposed_blocks(block, values, places) if is_grouped else values.take(places)


def as_scipy(indptr: Array, indices: Array, values: Array, form: Form, width: int | None = None) -> Any:
    """A copy in CSR. `width` is the columns of a matrix that is not square."""
    block = form.block if form.grouped else 1
    rows, indices, indptr = (len(indptr) - 1) * block, indices.astype(np.int64), indptr.astype(np.int64)
    arrays = values.reshape(-1, block, block).transpose(0, 2, 1).copy(), indices, indptr
    return scipy.sparse.bsr_array(arrays, (rows, rows if width is None else width)).tocsr()


def ungrouped(pattern: Pattern, values: Array, known: Pattern | None = None) -> tuple[Pattern, Array]:
    """By single entries, a block's zeros among them. The pattern is the `known` one if that is the same."""
    if not pattern.form.grouped:
        return pattern, values
    A = as_scipy(pattern.indptr, pattern.indices, values, pattern.form)
    return pattern_of(A.indptr, A.indices, known, form=Form(pattern.form.block)), A.data
