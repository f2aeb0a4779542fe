"""The complete and the threshold LU factorisation, by SciPy's SuperLU and within the memory budget."""

import math
import threading
from collections.abc import Callable
from concurrent.futures import Future
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse

from pbicgsafe.engine.compiler import Array, Compiled
from pbicgsafe.errors import OverBudget, ZeroPivot
from pbicgsafe.memory import address_limit, lacks_memory
from pbicgsafe.preconditioners.base import Block, Forecast, Preconditioner, Recipe, Size
from pbicgsafe.preconditioners.direct.analysis import Analysis, analysed, matrix_of, scalings
from pbicgsafe.preconditioners.direct.solves import Filled, Triangle
from pbicgsafe.storage.numbering import permuted

PIVOT_THRESHOLDS = {"lu": 1e-6, "ilut": 0.01}
"""A pivot leaves the diagonal only if it is this much smaller than another in its row, as that adds fill which
no forecast has counted. The iteration makes up for the digits that a small pivot loses."""
COPIES = 3
"""Of the factors, that may exist at once: SuperLU's, ours, and ours of the matrix before."""
MATRIX_COPIES, ROW_BYTES = 6, 300
"""The rest of the memory: copies of the matrix, and work arrays."""
MOST_ENTRIES = 2**31 - 1
"""SuperLU's indices have 32 bits."""
CAP_REACHED = 0.8
"""As threshold factors near this share of their cap, SuperLU drops entries whatever their size, which ruins them."""
LONG = 3e9
"""The work of a factorisation that Ctrl-C should not have to wait for, which is some tenths of a second."""

# The costs, in the flops of an iteration that would take as long.
CALLS, FOR_A_ROW, ORDERING = 5e7, 3000, 1500
"""Of Python's calls; of a row, however short; and of the analysis for each nonzero."""
FOR_AN_ENTRY = {"lu": 300, "ilut": 1000}
FOR_A_FLOP = 1.2
ILUT_FILL = 30
"""The entries that a threshold ILU is expected to keep, at most, for each of the matrix's."""
ILUT_RATE = 2.0


def _forecast(recipe: Recipe, entries: float, flops: float, size: Size) -> Forecast:
    """From the entries and the flops of complete factors."""
    if recipe.name == "ilut" and recipe.drop and entries > ILUT_FILL * size.nonzeros:
        kept = ILUT_FILL * size.nonzeros / entries
        entries, flops = kept * entries, kept**2 * flops
    pivoting = 1 if recipe.name == "lu" or recipe.drop else 4  # pivots from anywhere make more fill
    set_up = (
        CALLS + FOR_A_ROW * size.rows + pivoting * (FOR_AN_ENTRY[recipe.name] * entries + FOR_A_FLOP * flops)
    )
    return Forecast(set_up, 2 * entries, math.inf if recipe.name == "lu" else ILUT_RATE)


def guess(recipe: Recipe, size: Size) -> Forecast:
    """With about half the fill of a plane mesh."""
    found = _forecast(recipe, size.nonzeros * math.log2(2 + size.rows) / 3, 0, size)
    return found._replace(set_up=found.set_up + ORDERING * size.nonzeros)


def _bytes(A: scipy.sparse.csr_array, entries: float) -> float:
    return (A.dtype.itemsize + 4) * (COPIES * entries + MATRIX_COPIES * A.nnz) + ROW_BYTES * A.shape[0]


def _analysed(recipe: Recipe, block: Block, A: scipy.sparse.csr_array) -> Analysis:
    block.require_room(recipe, _bytes(A, A.nnz), "at least")
    return analysed(recipe, A, block)


def _require_room(recipe: Recipe, block: Block, A: scipy.sparse.csr_array, entries: float) -> None:
    block.require_room(recipe, _bytes(A, entries))
    if entries > MOST_ENTRIES:
        raise OverBudget(
            f"{recipe.title} would have {entries:.1e} entries in a process, and can have {MOST_ENTRIES:.1e}"
        )


def forecast(recipe: Recipe, block: Block, size: Size) -> Forecast:
    """For factors of the whole matrix on several ranks, that of a rank's block is scaled up as for a mesh in 3D."""
    A, ranks = matrix_of(recipe, block), size.ranks if recipe.name == "lu" else 1
    if ranks > 1:  # the block alone may be singular, and only its pattern counts
        A = scipy.sparse.csr_array(
            (np.ones_like(A.data), A.indices, A.indptr), A.shape
        ) + scipy.sparse.eye_array(A.shape[0])
    analysis = _analysed(recipe, block, A)
    found = _forecast(recipe, analysis.entries * ranks ** (1 / 3), analysis.flops * ranks, size)
    _require_room(recipe, block, A, found.apply / 2)
    return found


@Compiled
def _strip(indptr: Array, indices: Array, values: Array, of_row: Array, of_column: Array) -> int:
    """Take the diagonal out and scale the rest, in place. Returns how many are left, or -1 unless all are finite."""
    kept = first = np.uint64(0)
    is_finite = True
    for row in range(np.uint64(len(of_row))):
        end = np.uint64(indptr[row + np.uint64(1)])
        for j in range(first, end):
            if indices[j] != row:
                indices[kept] = column = indices[j]
                values[kept] = value = values[j] * (of_row[row] * of_column[column])
                is_finite &= abs(value.real) + abs(value.imag) < np.inf
                kept += np.uint64(1)
        indptr[row + np.uint64(1)], first = kept, end
    return np.int64(kept) if is_finite else -1  # type: ignore[return-value]


def _triangle(recipe: Recipe, transposed: Any, of_row: Array, of_column: Array) -> Triangle:
    indptr, indices = (
        each.astype(np.intc, copy=False).view(np.uint32) for each in (transposed.indptr, transposed.indices)
    )
    count = _strip(indptr, indices, transposed.data, of_row, of_column.astype(transposed.dtype))
    if count < 0:
        raise ZeroPivot(f"{recipe.title} failed: its factors are not finite")
    return Triangle(indptr, indices[:count], transposed.data[:count])


def _routine(recipe: Recipe, most_fill: float) -> Callable[[Any], Any]:
    from scipy.sparse.linalg import spilu, splu

    as_ordered = {
        "permc_spec": "NATURAL",
        "diag_pivot_thresh": PIVOT_THRESHOLDS[recipe.name],
        "options": {"SymmetricMode": True},
    }
    if recipe.name == "lu":
        return partial(splu, panel_size=8, relax=4, **as_ordered)
    # With no drop tolerance the pivots' errors are all that is left, so each is then the largest in its row.
    how = as_ordered if recipe.drop else {"permc_spec": "COLAMD", "diag_pivot_thresh": 1.0}
    return partial(
        spilu, drop_tol=recipe.drop, fill_factor=most_fill, drop_rule="basic,area", panel_size=8, **how
    )


@np.errstate(all="ignore")
def _factored(recipe: Recipe, A: scipy.sparse.csr_array, analysis: Analysis, most_fill: float) -> Filled:
    """SuperLU goes by columns, so it is given Aᵀ, and its factors' columns are the rows of ours.

    The scalings go back into the factors, which rounds nothing.
    """
    rows, columns = analysis.rows, analysis.columns
    A = permuted(A, rows, columns)
    of_rows, of_columns = scalings(A)
    A.data *= of_columns[A.indices]
    A.data *= np.repeat(of_rows, np.diff(A.indptr))
    arrays = A.data, A.indices.astype(np.intc, copy=False), A.indptr.astype(np.intc, copy=False)
    found = _routine(recipe, most_fill)(scipy.sparse.csc_array(arrays, A.shape))
    L, U, row_order, column_order = found.L, found.U, found.perm_c.argsort(), found.perm_r.argsort()
    del found  # SciPy frees SuperLU's memory only on the thread that took it
    of_rows, of_columns, pivots = of_rows[row_order], of_columns[column_order], 1 / U.diagonal()
    if not (np.isfinite(inverse := pivots * (of_rows * of_columns)).all() and inverse.all()):
        raise ZeroPivot(f"{recipe.title} failed: its factors are not finite")
    lower = _triangle(recipe, U, 1 / of_rows, of_rows * pivots)
    upper = _triangle(recipe, L, of_columns, 1 / of_columns)
    return Filled(lower, inverse, upper, rows[row_order], columns[column_order])


def _interruptibly(call: Callable[[], Filled]) -> Filled:
    """SuperLU sees no signal. After Ctrl-C its thread runs to the end, unless Python exits first."""
    outcome: Future[Filled] = Future()

    def run() -> None:
        try:
            outcome.set_result(call())
        except BaseException as error:
            outcome.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    return outcome.result()


def _give_blas_its_buffer() -> None:
    """Under `ulimit -v` SuperLU may reserve all that is left, and OpenBLAS ends the process if it is refused."""
    import scipy.linalg

    np.empty(48 << 20, np.uint8)  # raises if there is no room
    scipy.linalg.blas.dtrsv(np.eye(2), np.ones(2))


def _built(recipe: Recipe, block: Block, earlier: Any) -> Filled:
    analysis = _analysed(recipe, block, A := matrix_of(recipe, block))
    if recipe.name == "lu":
        _require_room(recipe, block, A, analysis.entries)
    if earlier and earlier.source == analysis.source:  # a kept solver reads its matrix again when it restarts
        return earlier
    if not (n := A.shape[0]):
        nothing = Triangle(np.zeros(1, np.uint32), np.empty(0, np.uint32), A.data.copy())
        return Filled(nothing, nothing.values, nothing, nothing.indices, nothing.indices)
    # SuperLU reserves addresses for its cap on the fill, so that is no higher than any factors would need.
    room = (block.budget() - _bytes(A, 0)) / (_bytes(A, 1) - _bytes(A, 0))
    most = min(room, 8 * analysis.entries + 2e6, MOST_ENTRIES / 2)
    size = Size(n, A.nnz, 1)
    expected = _forecast(recipe, analysis.entries, analysis.flops, size)
    factor = partial(_factored, recipe, A, analysis, max(1.0, most / A.nnz))
    if is_limited := address_limit():
        _give_blas_its_buffer()
    is_capped = most < analysis.entries
    try:
        made = _interruptibly(factor) if expected.set_up > LONG and not is_limited else factor()
    except (RuntimeError, ZeroPivot) as error:
        if is_capped and not lacks_memory(error):
            block.require_room(recipe, _bytes(A, analysis.entries), "up to")
        raise
    if is_capped and made.nnz > CAP_REACHED * most:
        block.require_room(recipe, _bytes(A, analysis.entries), "up to")
    share = min(1.0, made.nnz / analysis.entries)
    made.factoring = int(share**2 * analysis.flops)
    made.cost = _forecast(recipe, made.nnz, made.factoring, size._replace(nonzeros=made.nnz)).set_up
    made.source, made.permuted = analysis.source, analysis.matched is not None
    return made


def build(recipe: Recipe, block: Block, earlier: Any) -> Preconditioner:
    try:
        return block.logged(partial(_built, recipe, block, earlier))
    except RuntimeError as error:
        kind = MemoryError if lacks_memory(error) else ZeroPivot
        raise kind(f"{recipe.title} failed: {' '.join(str(error).lower().split())}") from None
