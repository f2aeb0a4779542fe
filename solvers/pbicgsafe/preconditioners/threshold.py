"""An ILU with a drop tolerance: matched and scaled here, and reordered and factored by SciPy's SuperLU."""

import zlib
from itertools import pairwise
from typing import Any

import numpy as np
import scipy.sparse

from pbicgsafe.engine.compiler import Array
from pbicgsafe.errors import ZeroPivot
from pbicgsafe.memory import lacks_memory
from pbicgsafe.preconditioners import matching
from pbicgsafe.preconditioners.base import Block, Preconditioner, Recipe
from pbicgsafe.preconditioners.factors import Factored
from pbicgsafe.preconditioners.ilu import Triangular
from pbicgsafe.storage.pattern import Pattern
from pbicgsafe.storage.regrouping import ungrouped

MOST_FILL = 12
"""SuperLU drops more once the factors would have this many times the entries of the matrix,"""
FREE_ENTRIES = 2_000_000
"""or this many, if that is more."""
MOST_ROWS = 100_000
"""A longer matrix is factored in diagonal blocks, so that the time grows no faster than the rows."""
PIVOT_THRESHOLD = 0.01
"""With no drop tolerance the pivots' errors are all that is left, so each is then the largest in its column."""
COST_OF_AN_ENTRY = 500
"""Of the factors, in the flops of an iteration that would take as long. SuperLU counts none, so it is an estimate."""
SCALINGS = 10
"""Rounds of Ruiz's, each of which halves the logarithm of every row's and column's largest entry."""


def _order(A: scipy.sparse.csr_array) -> Array | None:
    """None if no row has a larger entry than its diagonal one."""
    diagonal = abs(A.diagonal())
    if (diagonal > 0).all() and (diagonal >= abs(A).max(axis=1).toarray().ravel()).all():
        return None
    if (order := matching.best_order(Pattern(A.indptr, A.indices), A.data)) is None:
        raise ZeroPivot(
            "ILUT failed: no order of the rows fills the diagonal, so the matrix or a rank's block is singular"
        )
    return None if np.array_equal(order, np.arange(len(order))) else order


def _scalings(A: scipy.sparse.csr_array) -> tuple[Array, Array]:
    """Exponents of two for the rows and the columns, which bring the largest entry of each near 1."""
    sizes = scipy.sparse.csr_array((np.log2(abs(A.data)), A.indices, A.indptr), A.shape)
    by_columns, (rows, columns) = sizes.tocsc(), np.zeros((2, A.shape[0]))
    for _ in range(SCALINGS):
        in_rows = rows + np.maximum.reduceat(sizes.data + columns[sizes.indices], sizes.indptr[:-1])
        in_columns = columns + np.maximum.reduceat(
            by_columns.data + rows[by_columns.indices], by_columns.indptr[:-1]
        )
        rows, columns = rows - in_rows / 2, columns - in_columns / 2
    return rows.round().astype(np.int32), columns.round().astype(np.int32)


def _scaled(A: scipy.sparse.csr_array, rows: Array, columns: Array) -> scipy.sparse.csr_array:
    exponents = np.repeat(rows, np.diff(A.indptr)) + columns[A.indices]
    parts = np.ldexp(A.data.view(np.float64).reshape(len(A.data), A.dtype.itemsize // 8), exponents[:, None])
    return scipy.sparse.csr_array((parts.view(A.dtype).ravel(), A.indices, A.indptr), A.shape)


def _block(
    A: scipy.sparse.csr_array, drop: float, fill: float
) -> tuple[scipy.sparse.csr_array, Array, Array]:
    """As `Factored.of` takes them. The scalings go back into the factors, which rounds nothing."""
    from scipy.sparse.linalg import spilu

    of_rows, of_columns = _scalings(A)
    scaled = _scaled(A, of_rows, of_columns).tocsc()
    indices = (each.astype(np.intc) for each in (scaled.indices, scaled.indptr))
    try:
        found = spilu(
            scipy.sparse.csc_array((scaled.data, *indices), A.shape),
            drop_tol=drop,
            fill_factor=fill,
            drop_rule="basic,area",
            permc_spec="MMD_AT_PLUS_A" if drop else "COLAMD",
            diag_pivot_thresh=PIVOT_THRESHOLD if drop else 1.0,
        )
    except RuntimeError as error:
        kind = MemoryError if lacks_memory(error) else ZeroPivot
        raise kind(f"ILUT failed: {' '.join(str(error).lower().split())}") from None
    rows = found.perm_r.argsort()
    of_rows, of_columns, upper = of_rows[rows], of_columns[found.perm_c.argsort()], found.U.tocsr()
    inverse = scipy.sparse.diags_array(1 / upper.diagonal(), format="csr")
    parts = (
        _scaled(scipy.sparse.tril(found.L, -1, "csr"), -of_rows, of_rows),
        _scaled(inverse, of_rows, of_columns),
        _scaled(inverse @ scipy.sparse.triu(upper, 1, "csr"), of_columns, -of_columns),
    )
    combined = scipy.sparse.csr_array(parts[0] + parts[1] + parts[2])
    if not (np.isfinite(combined.data).all() and combined.diagonal().all()):
        raise ZeroPivot("ILUT failed: its factors are not finite")
    return combined, rows, found.perm_c


@np.errstate(all="ignore")
def _factored(pattern: Pattern, values: Array, drop: float) -> Triangular:
    n = pattern.n
    A = scipy.sparse.csr_array(
        (values.copy(), pattern.indices.astype(np.int64), pattern.indptr.astype(np.int64)), (n, n)
    )
    A.eliminate_zeros()
    if not n:
        return Triangular(Factored.of(A, None, None))
    order = _order(A)
    A, fill = A if order is None else A[order], max(MOST_FILL, min(FREE_ENTRIES, n * n) / A.nnz)
    count = -(-n // MOST_ROWS)
    cuts = list(pairwise(n * part // count for part in range(count + 1)))
    blocks = [_block(A[lo:hi, lo:hi], drop, fill) for lo, hi in cuts]
    rows, columns = (
        np.concatenate([block[which] + lo for block, (lo, _) in zip(blocks, cuts, strict=True)])
        for which in (1, 2)
    )
    combined = scipy.sparse.csr_array(scipy.sparse.block_diag([block[0] for block in blocks], "csr"))
    rows = rows if order is None else order[rows]
    made = Triangular(Factored.of(combined, rows.astype(np.uint32), columns.astype(np.uint32)))
    made.permuted, made.cost = order is not None, COST_OF_AN_ENTRY * combined.nnz
    return made


def build(recipe: Recipe, block: Block, earlier: Any) -> Preconditioner:
    """A kept solver reads its matrix again when it restarts, and this is too dear to repeat for the same one."""
    pattern, values = ungrouped(*block.entries(recipe))
    source = [
        zlib.crc32(np.ascontiguousarray(each).data) for each in (pattern.indptr, pattern.indices, values)
    ]
    if earlier and earlier.source == source:
        return earlier
    made: Any = block.logged(lambda: _factored(pattern, values, recipe.drop))
    made.source = source
    return made
