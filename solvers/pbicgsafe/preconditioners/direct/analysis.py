"""All that comes before a factorisation with fill: matching, scaling, ordering, and the size of the factors."""

import zlib
from typing import NamedTuple

import numpy as np
import scipy.sparse

from pbicgsafe.engine.compiler import Array, Compiled
from pbicgsafe.errors import ZeroPivot
from pbicgsafe.preconditioners import matching
from pbicgsafe.preconditioners.base import Block, Recipe
from pbicgsafe.preconditioners.direct.symbolic import column_counts
from pbicgsafe.storage.numbering import dense_nodes, with_values
from pbicgsafe.storage.pattern import Pattern
from pbicgsafe.storage.regrouping import ungrouped

SCALING_SWEEPS = 20
LEAST_EXPONENT = -200
"""Of a column's scaling, which could otherwise shrink without end along a chain of large entries."""


class Analysis(NamedTuple):
    """A[rows][:, columns] has large entries on its diagonal, and little fill if the pivots are taken from there."""

    source: tuple[int, int]
    """Checksums of the pattern and of the values."""
    matched: Array | None
    """The order of the rows that fills the diagonal, unless they had it."""
    columns: Array
    entries: float
    flops: float
    """These two are of complete factors, for the pattern of A + Aᵀ."""

    @property
    def rows(self) -> Array:
        return self.columns if self.matched is None else self.matched[self.columns]


def _checksum(*arrays: Array) -> int:
    return hash(tuple(zlib.crc32(np.ascontiguousarray(each).data) for each in arrays))


def matrix_of(recipe: Recipe, block: Block) -> scipy.sparse.csr_array:
    """By single entries. It may share the block's arrays. Stored zeros stay, so that the pattern outlasts an update."""
    return with_values(*ungrouped(*block.entries(recipe)))


def _matched(recipe: Recipe, A: scipy.sparse.csr_array) -> Array | None:
    if not matching.weak_diagonal(A).any():
        return None
    if (order := matching.best_order(Pattern(A.indptr, A.indices), A.data)) is None:
        raise ZeroPivot(
            f"{recipe.title} failed: no order of the rows fills the diagonal, "
            "so the matrix or a rank's block is singular"
        )
    return None if np.array_equal(order, np.arange(len(order))) else order


def _minimum_degree(graph: scipy.sparse.csr_array) -> Array:
    """SciPy offers SuperLU's ordering only with a factorisation, so this is one that drops all but the diagonal."""
    from scipy.sparse.linalg import spilu

    if graph.shape[0] < 2:
        return np.arange(graph.shape[0])
    rows = np.repeat(np.arange(graph.shape[0], dtype=np.intc), np.diff(graph.indptr))
    values = np.where(rows == graph.indices, np.float32(1), np.float32(1e-12))
    nearly_identity = scipy.sparse.csc_array((values, graph.indices, graph.indptr), graph.shape)
    quickly = {
        "drop_tol": 1,
        "fill_factor": 1,
        "panel_size": 1,
        "relax": 1,
        "options": {"SymmetricMode": True},
    }
    return spilu(nearly_identity, permc_spec="MMD_AT_PLUS_A", **quickly).perm_c.argsort()


def _ordered(A: scipy.sparse.csr_array) -> tuple[Array, Array]:
    """Dense rows and columns come last. A has a full diagonal."""
    arrays = np.ones(len(A.indices), bool), A.indices.astype(np.intc), A.indptr.astype(np.intc)
    graph = scipy.sparse.csr_array(arrays, A.shape)
    graph = scipy.sparse.csr_array(graph + graph.T)
    if not (is_dense := dense_nodes(graph)).any():
        return column_counts(graph, _minimum_degree(graph))
    rest = np.flatnonzero(~is_dense)
    return column_counts(graph, np.r_[rest[_minimum_degree(graph[rest][:, rest])], np.flatnonzero(is_dense)])


def analysed(recipe: Recipe, A: scipy.sparse.csr_array, block: Block) -> Analysis:
    """The ordering in the block's `notes` serves again while the pattern and the matching stay the same."""
    source, earlier = (_checksum(A.indptr, A.indices), _checksum(A.data)), block.notes.get(Analysis)
    if earlier and earlier.source == source:
        return earlier
    matched = _matched(recipe, A)
    if earlier and earlier.source[0] == source[0] and np.array_equal(earlier.matched, matched):  # type: ignore[arg-type]
        found = earlier._replace(source=source)
    else:
        columns, counts = _ordered(A if matched is None else A[matched])
        below = counts - 1.0
        found = Analysis(source, matched, columns, 2 * below.sum() + len(below), 2 * (below * below).sum())
    block.notes[Analysis] = found
    return found


@Compiled
def _lower_columns(indptr: Array, indices: Array, sizes: Array, diagonal: Array, columns: Array) -> bool:
    """One sweep of Bellman and Ford's. All numbers are exponents of two. Returns whether it has changed any."""
    has_changed = False
    for row in range(len(diagonal)):
        for j in range(indptr[row], indptr[row + 1]):
            most = diagonal[row] + columns[row] + 1 - sizes[j]
            if columns[indices[j]] > most >= LEAST_EXPONENT:
                columns[indices[j]], has_changed = most, True
    return has_changed


def scalings(A: scipy.sparse.csr_array) -> tuple[Array, Array]:
    """Powers of two for the rows and the columns, which bring the diagonal near 1 and leave no entry much larger.

    They exist if the rows are matched. The result does not depend on how the rows were scaled before.
    """
    sizes, diagonal = np.frexp(abs(A.data))[1], np.frexp(abs(A.diagonal()))[1]
    sizes[A.data == 0], columns = -(2**20), np.zeros_like(diagonal)
    for _ in range(SCALING_SWEEPS if matching.weak_diagonal(A).any() else 0):
        if not _lower_columns(A.indptr, A.indices, sizes, diagonal, columns):
            break
    return np.ldexp(1.0, (-diagonal - columns).clip(-1022, 1022)), np.ldexp(1.0, columns.clip(-1022, 1022))
