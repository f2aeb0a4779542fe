"""Triangular solves with factors whose rows are long. The transposed ones read the same arrays, by columns."""

import copy
from typing import Any, NamedTuple

import numpy as np

from pbicgsafe.engine import copies
from pbicgsafe.engine.compiler import Array, inlined
from pbicgsafe.engine.header import poll
from pbicgsafe.engine.steps import Step, kernel
from pbicgsafe.engine.sweeps import AHEAD, read_ahead
from pbicgsafe.engine.vectors import Vectors
from pbicgsafe.preconditioners.base import Preconditioner

_ONE, _TWO, _THREE, _FOUR = map(np.uint64, range(1, 5))


class Triangle(NamedTuple):
    """The entries of a factor off its unit diagonal, in CSR with unsigned indices. A row's columns are in any order."""

    indptr: Array
    indices: Array
    values: Array


@inlined
def _fetch(indices: Array, values: Array, j: Any, backwards: bool) -> None:
    """Start fetching the entries that lie a page further along the sweep."""
    read_ahead(values, np.int64(j) - (2 * AHEAD // values.itemsize if backwards else 0))
    read_ahead(indices, np.int64(j) - (2 * AHEAD // indices.itemsize if backwards else 0))


@kernel()
def _by_rows(A: Any, V: Array, lo: int, hi: int, sums: Array) -> None:
    """With four partial sums, so that no addition waits for the one before."""
    indptr, indices, values, x, backwards = A
    for done in range(len(x)):
        poll(V, done)
        row = np.uint64(len(x) - 1 - done if backwards else done)
        j, end = np.uint64(indptr[row]), np.uint64(indptr[row + _ONE])
        a = b = c = d = V.dtype.type(0)
        while j + _FOUR <= end:
            _fetch(indices, values, j, backwards)
            a += values[j] * x[indices[j]]
            b += values[j + _ONE] * x[indices[j + _ONE]]
            c += values[j + _TWO] * x[indices[j + _TWO]]
            d += values[j + _THREE] * x[indices[j + _THREE]]
            j += _FOUR
        while j < end:
            a += values[j] * x[indices[j]]
            j += _ONE
        x[row] -= (a + b) + (c + d)


@kernel()
def _by_columns(A: Any, V: Array, lo: int, hi: int, sums: Array) -> None:
    indptr, indices, values, x, backwards = A
    for done in range(len(x)):
        poll(V, done)
        column = np.uint64(len(x) - 1 - done if backwards else done)
        known = x[column]
        if known == 0:  # as most are for a point source
            continue
        j, end = np.uint64(indptr[column]), np.uint64(indptr[column + _ONE])
        while j + _FOUR <= end:
            _fetch(indices, values, j, backwards)
            x[indices[j]] -= values[j] * known
            x[indices[j + _ONE]] -= values[j + _ONE] * known
            x[indices[j + _TWO]] -= values[j + _TWO] * known
            x[indices[j + _THREE]] -= values[j + _THREE] * known
            j += _FOUR
        while j < end:
            x[indices[j]] -= values[j] * known
            j += _ONE


@kernel()
def _scale(A: Any, V: Array, lo: int, hi: int, sums: Array) -> None:
    factors, x = A
    for k in range(np.uint64(len(x))):
        x[k] *= factors[k]


class Filled(Preconditioner):
    """The inverse of L D U, whose row i is row `rows[i]` of the matrix, and likewise its columns. It never changes."""

    exact = False
    is_transposed = False
    source: Any = None
    """That of the `Analysis`."""

    def __init__(self, lower: Triangle, pivots: Array, upper: Triangle, rows: Array, columns: Array) -> None:
        """`pivots` is the inverse of D."""
        self.lower, self.pivots, self.upper = lower, pivots, upper
        self.rows, self.columns = rows.astype(np.uint32), columns.astype(np.uint32)
        self.row_places, self.column_places = (each.argsort().astype(np.uint32) for each in (rows, columns))
        self.n, self.dtype = len(pivots), pivots.dtype
        self.nnz = len(lower.values) + self.n + len(upper.values)
        self.flops = 2 * self.nnz

    def transposed(self) -> "Filled":
        other = copy.copy(self)
        other.is_transposed = not self.is_transposed
        return other

    def bind(self, vectors: Vectors, source: int, target: int) -> Step:
        if self.is_transposed:
            solve, first, second, into, out = (
                _by_columns,
                self.upper,
                self.lower,
                self.columns,
                self.row_places,
            )
        else:
            solve, first, second, into, out = _by_rows, self.lower, self.upper, self.rows, self.column_places
        x = np.empty(self.n, vectors.dtype)
        return (
            copies.copy(vectors, vectors[source], x, into)
            + vectors.bind_span(solve, (*first, x, False), 0, 0)
            + vectors.bind_span(_scale, (self.pivots, x), 0, 0)
            + vectors.bind_span(solve, (*second, x, True), 0, 0)
            + copies.copy(vectors, x, vectors[target], out)
        )
