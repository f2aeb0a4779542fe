"""Our own copies of PETSc's matrices. All functions are collective, and belong inside `ranks.together`."""

from typing import Any, NamedTuple

import numpy as np
from petsc4py import PETSc

from pbicgsafe.checks import largest_entry, require_finite
from pbicgsafe.control.ranks import Ranks
from pbicgsafe.engine.compiler import Array
from pbicgsafe.engine.petsc import AIJ, BAIJ, CSR, own_block, remote_block
from pbicgsafe.operators import Operator
from pbicgsafe.operators.distributed import Distributed, Halo
from pbicgsafe.operators.sparse import Sparse
from pbicgsafe.preconditioners import jacobi
from pbicgsafe.storage import regrouping
from pbicgsafe.storage.pattern import Form, Pattern, pattern_of

SCALAR = np.dtype(PETSc.ScalarType)


class Remote(NamedTuple):
    """A rank's entries in the columns of other ranks."""

    entries: CSR
    columns: Array
    is_as_stored: bool
    """Whether the matrix holds them so, by single entries."""


class Rows(NamedTuple):
    """This rank's rows of a matrix, checked. Reading them changes nothing."""

    pattern: Pattern
    values: Array
    magnitude: float
    remote: Remote | None


def form_of(A: Any) -> Form | None:
    """None if we cannot read its arrays."""
    if A.getType() not in AIJ + BAIJ:
        return None
    form = Form.stated(A.getBlockSizes(), grouped=A.getType() in BAIJ)
    return form if form.grouped or A.getType() in AIJ else None


def _remote(A: Any, form: Form) -> Remote:
    entries, columns = remote_block(A)
    if form.grouped:
        single = regrouping.as_scipy(*entries, form, len(columns))
        entries = CSR(single.indptr, single.indices, single.data)
    return Remote(entries, columns, not form.grouped)


def read(A: Any, ranks: Ranks, earlier: Operator, copy: bool) -> Rows | None:
    """None if the product has to be `MatMult`."""
    if (form := form_of(A)) is None:
        return None
    (indptr, indices, values), remote = own_block(A), _remote(A, form) if ranks.size > 1 else None
    magnitude = max(
        ranks.largest(largest_entry(values), largest_entry(remote.entries.values) if remote else 0)
    )
    require_finite(magnitude, "A")
    pattern = pattern_of(indptr, indices, getattr(earlier, "pattern", None), copy, form)
    return Rows(pattern, values, magnitude, remote)


def transposed(A: Any, ranks: Ranks, rows: Rows) -> Rows:
    """Each rank transposes its own block. PETSc does the rest, which has to change hands."""
    if remote := rows.remote:
        indptr, indices, values = remote.entries
        csr = indptr.astype(PETSc.IntType), remote.columns[indices], values
        rest = ranks.call(PETSc.Mat().createAIJ, A.getSizes(), csr=csr, comm=A.getComm())
        entries, columns = remote_block(rest.transpose())
        remote = Remote(CSR(*(each.copy() for each in entries)), columns, False)
        rest.destroy()
    return Rows(*regrouping.transposed(rows.pattern, rows.values), rows.magnitude, remote)


def product(A: Any, ranks: Ranks, rows: Rows, scale: Array | None, earlier: Operator, storage: str) -> Sparse:
    """With the columns multiplied by `scale`. It is the `earlier` one, refilled, if the pattern is the same."""
    pattern, values, magnitude, remote = rows
    if storage != "auto":
        pattern, values = regrouping.ungrouped(pattern, values, getattr(earlier, "pattern", None))
    values = values if scale is None else jacobi.folded(pattern, values, scale)
    if not remote:
        return Sparse.replacing(earlier, pattern, values, SCALAR, storage, magnitude, lent=scale is None)
    return _distributed(A, ranks, Rows(pattern, values, magnitude, remote), scale, earlier, storage)


def _distributed(
    A: Any, ranks: Ranks, rows: Rows, scale: Array | None, earlier: Operator, storage: str
) -> Distributed:
    assert rows.remote
    (indptr, indices, values), columns, is_as_stored = rows.remote
    kept = earlier if isinstance(earlier, Distributed) else None
    if kept and kept.borrowed is rows.values and scale is None:  # all ranks lend, or none does
        return kept
    if kept:
        same = kept.pattern is rows.pattern and kept.remote_pattern.is_that_of(indptr, indices)
        kept = None if ranks.anywhere(not (same and kept.halo.has(columns))) else kept
    halo = kept.halo if kept else Halo(A, columns, is_as_stored, ranks.call)
    copy = rows.pattern.is_a_copy
    pattern = kept.remote_pattern if kept else Pattern(indptr, indices, copy)
    if scale is not None:
        values = jacobi.folded(pattern, values, halo.of(scale))
    if kept:
        kept.refill(rows.values, rows.magnitude)
        kept.remote.fill(values)
        return kept
    local = rows.values
    if copy and scale is None:
        local, values = local.copy(), values.copy()
    made = Distributed((rows.pattern, local), (pattern, values), halo, storage, rows.magnitude)
    made.borrowed = local if not copy and scale is None else None
    return made
