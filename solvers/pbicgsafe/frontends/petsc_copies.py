"""Our own product and preconditioners, made from PETSc's matrices. All functions are collective."""

import contextlib
from array import array
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from pbicgsafe.checks import largest_entry, require_finite
from pbicgsafe.engine.compiler import Array
from pbicgsafe.engine.petsc import AIJ, BAIJ, CSR, own_block, remote_block
from pbicgsafe.errors import UnfitPreconditioner, petsc_cause
from pbicgsafe.frontends.petsc_checks import anywhere, check_layout, together
from pbicgsafe.operators import Operator
from pbicgsafe.operators.distributed import Distributed, Halo
from pbicgsafe.operators.sparse import Sparse
from pbicgsafe.preconditioners import jacobi, own
from pbicgsafe.preconditioners.ilu import Inverse
from pbicgsafe.preconditioners.ladder import Recipe
from pbicgsafe.storage import regrouping
from pbicgsafe.storage.pattern import Form, Pattern, pattern_of

SCALAR = np.dtype(PETSc.ScalarType)
_TITLES = {"ilu": "ILU(0)", "ilut": "ILUT", "block-jacobi": "Block Jacobi"}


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


def _form(A: Any) -> Form | None:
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


def read(A: Any, comm: Any, earlier: Operator, copy: bool) -> Rows | None:
    """None if the product has to be `MatMult`."""
    if (form := _form(A)) is None:
        return None
    (indptr, indices, values), remote = own_block(A), _remote(A, form) if comm.size > 1 else None
    magnitude = largest_entry(values)
    if remote:
        both = array("d", [magnitude, largest_entry(remote.entries.values)])
        comm.Allreduce(MPI.IN_PLACE, both, MPI.MAX)
        magnitude = max(both)
    require_finite(magnitude, "A")
    pattern = pattern_of(indptr, indices, getattr(earlier, "pattern", None), copy, form)
    return Rows(pattern, values, magnitude, remote)


def transposed(A: Any, rows: Rows) -> Rows:
    """Each rank transposes its own block. PETSc does the rest, which has to change hands."""
    if remote := rows.remote:
        indptr, indices, values = remote.entries
        csr = indptr.astype(PETSc.IntType), remote.columns[indices], values
        rest = PETSc.Mat().createAIJ(A.getSizes(), csr=csr, comm=A.getComm())
        entries, columns = remote_block(rest.transpose())
        remote = Remote(CSR(*(each.copy() for each in entries)), columns, False)
        rest.destroy()
    return Rows(*regrouping.transposed(rows.pattern, rows.values), rows.magnitude, remote)


def product(A: Any, rows: Rows, scale: Array | None, earlier: Operator, storage: str) -> Sparse:
    """With the columns multiplied by `scale`. It is the `earlier` one, refilled, if the pattern is the same."""
    pattern, values, magnitude, remote = rows
    if storage != "auto":
        pattern, values = regrouping.ungrouped(pattern, values, getattr(earlier, "pattern", None))
    values = values if scale is None else jacobi.folded(pattern, values, scale)
    if remote:
        return _distributed(A, Rows(pattern, values, magnitude, remote), remote, scale, earlier, storage)
    return Sparse.replacing(earlier, pattern, values, SCALAR, storage, magnitude, lent=scale is None)


def _distributed(
    A: Any, rows: Rows, remote: Remote, scale: Array | None, earlier: Operator, storage: str
) -> Distributed:
    (indptr, indices, values), columns, is_as_stored = remote
    kept = earlier if isinstance(earlier, Distributed) else None
    if kept:
        same = kept.pattern is rows.pattern and kept.remote_pattern.is_that_of(indptr, indices)
        kept = None if anywhere(A.getComm().tompi4py(), not (same and kept.halo.has(columns))) else kept
    halo = kept.halo if kept else Halo(A, columns, is_as_stored)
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
    return Distributed((rows.pattern, local), (pattern, values), halo, storage, rows.magnitude)


@contextlib.contextmanager
def _needing_entries(P: Any, name: str) -> Iterator[None]:
    with together(P):
        try:
            yield
        except PETSc.Error as error:
            message = f"{name} needs entries that a matrix of type {P.getType()} does not give: {petsc_cause(error)}"
            raise UnfitPreconditioner(message) from error


def inverse_diagonal(P: Any, rows: Rows | None = None) -> Array:
    """`rows` are those of P, if they have been read."""
    diagonal, form = P.createVecLeft(), _form(P)
    with _needing_entries(P, "Jacobi"):
        P.getDiagonal(diagonal)
        magnitude = rows.magnitude if rows else largest_entry(own_block(P).values) if form else 0.0
        block = (lambda: regrouping.as_scipy(*own_block(P), form)) if form else None
        scale = jacobi.inverse(diagonal.array_r, P.getOwnershipRange()[0], magnitude, block)
    diagonal.destroy()
    return scale


def _square_part(P: Any, name: str, earlier: Any, made: list[Any]) -> tuple[Pattern, Array]:
    """This rank's. It may lie in a converted matrix, which is added to those `made`."""
    if P.getType() in (PETSc.Mat.Type.PYTHON, PETSc.Mat.Type.SHELL, PETSc.Mat.Type.MFFD):
        # PETSc would convert it, at the cost of a product for each column.
        raise UnfitPreconditioner(f"{name} needs entries, which a matrix of type {P.getType()} lacks")
    if not _form(P):
        made.append(P := P.convert(PETSc.Mat.Type.AIJ, PETSc.Mat()))
    indptr, indices, values = own_block(P)
    require_finite(largest_entry(values), "A")
    return pattern_of(indptr, indices, getattr(earlier, "pattern", None), form=_form(P) or Form()), values


def factored(P: Any, recipe: Recipe, rows: Rows | None = None, earlier: Any = None) -> Inverse:
    """Of this rank's block of P. `rows` are those of P, if they have been read."""
    made: list[Any] = []
    with _needing_entries(P, name := _TITLES[recipe.name]):
        pattern, values = (rows.pattern, rows.values) if rows else _square_part(P, name, earlier, made)
        with PETSc.Log.Event("MatLUFactorNum"):
            staged = own.staged(recipe, earlier, pattern, values, P.getOwnershipRange()[0])
            PETSc.Log.logFlops(staged.inverse.factors.flops)
    for matrix in made:
        matrix.destroy()
    return staged.take_up()


def frozen(P: Any, recipe: Recipe) -> own.Frozen:
    with together(P) as agreed:
        check_layout(P)
        agreed["the preconditioner"] = recipe
    if recipe.name == "jacobi":
        return own.Frozen(recipe, inverse_diagonal(P), False)
    inverse = factored(P, recipe)
    return own.Frozen(recipe, inverse.factored(), anywhere(P.getComm().tompi4py(), inverse.permuted))
