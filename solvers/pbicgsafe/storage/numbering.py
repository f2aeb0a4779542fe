"""A better numbering for a mesh whose neighbours lie far apart in memory: SciPy's reverse Cuthill-McKee."""

import math
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import scipy.sparse

from pbicgsafe.engine.compiler import Array, Compiled
from pbicgsafe.engine.packs import LANES
from pbicgsafe.storage import regrouping
from pbicgsafe.storage.pattern import Pattern

FEWEST_ROWS = 2**14
"""A shorter vector stays in a near cache, in whatever order it is read."""
SCATTERED = 0.25
"""Cache lines of x for each nonzero. A well numbered mesh reads about 0.1, and one numbered at random nearly 1."""
_SAMPLES, _RUN = 32, 512
"""That is measured on so many runs of so many consecutive nonzeros."""


class Numbering(NamedTuple):
    """Of the rows and the columns alike. The unknowns of a block stay together."""

    order: Array
    """The old number of each new one."""
    inverse: Array
    pattern: Pattern
    """In the new numbers, with each row's columns in order. It is `grouped` if the matrix has blocks."""
    places: Array
    """Where each of its entries or blocks was."""

    def values(self, old: Pattern, values: Array) -> Array:
        if (block := old.form.block) == 1:
            return values.take(self.places)
        return regrouping.grouped_values(old, values).reshape(-1, block**2).take(self.places, 0).ravel()


_known: WeakKeyDictionary[Pattern, Numbering | None] = WeakKeyDictionary()


def with_values(pattern: Pattern, values: Array) -> scipy.sparse.csr_array:
    """SciPy's view of a pattern that has one of the values for each index. Nothing is copied."""
    indptr, indices = (each.view(f"i{each.itemsize}") for each in (pattern.indptr, pattern.indices))
    return scipy.sparse.csr_array((values, indices, indptr), (pattern.n, pattern.n))


@Compiled
def _count(indices: Array, counts: Array) -> None:
    """NumPy's `bincount` would first copy the indices."""
    for index in indices:
        counts[np.uint64(index)] += 1


def dense_nodes(A: scipy.sparse.csr_array) -> Array:
    """Whether each row or its column is so long that an ordering would take quadratic time. It is AMD's rule."""
    most = max(16, 10 * math.sqrt(n := A.shape[0]))
    _count(A.indices, in_columns := np.zeros(n, np.int32))
    return (np.diff(A.indptr) > most) | (in_columns > most)


def inverse_of(order: Array) -> Array:
    inverse = np.empty_like(order)
    inverse[order] = np.arange(len(order), dtype=order.dtype)
    return inverse


def permuted(A: scipy.sparse.csr_array, rows: Array, columns: Array) -> scipy.sparse.csr_array:
    """A[rows][:, columns] for two permutations, with each row's columns in order."""
    moved = A[rows]
    moved = scipy.sparse.csr_array(
        (moved.data, inverse_of(columns).astype(moved.indices.dtype).take(moved.indices), moved.indptr),
        A.shape,
    )
    moved.sort_indices()
    return moved


def _scatter(indices: Array) -> float:
    starts = np.linspace(0, len(indices) - _RUN, _SAMPLES, dtype=np.int64)
    lines = np.sort(indices[starts[:, None] + np.arange(_RUN)] // LANES)
    return np.count_nonzero(np.diff(lines)) / lines.size


def _nodes(pattern: Pattern) -> Pattern:
    return regrouping.grouped(pattern) if pattern.form.block > 1 else pattern


def is_scattered(pattern: Pattern) -> bool:
    """A quick look at whether `better` is worth calling."""
    if pattern.n < FEWEST_ROWS or len(pattern.indices) < 3 * pattern.n:
        return False
    return _scatter(_nodes(pattern).indices) > SCATTERED


def is_known(pattern: Pattern) -> bool:
    """Whether `better` has nothing left to compute."""
    return pattern in _known


def better(pattern: Pattern) -> Numbering | None:
    """None if the numbering is good, or if the graph is no mesh and so has no good one."""
    if pattern not in _known:
        _known[pattern] = _renumbered(_nodes(pattern)) if is_scattered(pattern) else None
    return _known[pattern]


def _renumbered(nodes: Pattern) -> Numbering | None:
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    places = with_values(nodes, np.arange(len(nodes.indices), dtype=nodes.indptr.dtype))
    if (is_dense := dense_nodes(places)).any():
        rest = np.flatnonzero(~is_dense)
        order = np.r_[rest[reverse_cuthill_mckee(places[rest][:, rest], True)], np.flatnonzero(is_dense)]
    else:
        order = reverse_cuthill_mckee(places, True)
    moved, block = permuted(places, order, order), nodes.form.block
    if 2 * _scatter(moved.indices) > _scatter(nodes.indices):
        return None
    order = (block * order[:, None] + np.arange(block)).astype(np.uint32).ravel()
    return Numbering(
        order, inverse_of(order), Pattern(moved.indptr, moved.indices, form=nodes.form), moved.data
    )
