"""Checks of SciPy's and NumPy's matrices and vectors."""

import sys
from typing import Any

import numpy as np
import scipy.sparse

from pbicgsafe.checks import numeric
from pbicgsafe.engine.compiler import Array
from pbicgsafe.storage.pattern import SCALAR_FORM, Form, Pattern
from pbicgsafe.storage.regrouping import transposed_blocks


def refuse_petsc(thing: Any, name: str) -> None:
    """NumPy would take this rank's entries for the whole."""
    loaded = sys.modules.get("petsc4py.PETSc")
    if loaded and isinstance(thing, loaded.Object):
        first = "the Solver's first matrix" if name == "A" else "A"
        raise TypeError(f"{name} is a PETSc.{type(thing).__name__}, but {first} is not a PETSc.Mat")


def _form(A: Any) -> Form:
    return Form.stated(A.blocksize, grouped=True) if A.format == "bsr" else SCALAR_FORM


def square(A: Any, name: str) -> Any:
    """In CSR, in BSR if we use its blocks, or as a dense array or a LinearOperator."""
    refuse_petsc(A, name)
    if not (sparse := scipy.sparse.issparse(A)):
        if hasattr(A, "matvec") and hasattr(A, "shape"):
            from scipy.sparse.linalg import aslinearoperator

            A = aslinearoperator(A)
        else:
            A = numeric(A, name)
    if len(A.shape) != 2 or A.shape[0] != A.shape[1]:
        raise ValueError(f"{name} must be a square matrix, but has shape {A.shape}")
    return A.tocsr() if sparse and not _form(A).grouped else A


def _fits(A: Any) -> bool:
    return A.data.shape == (*A.indices.shape, *getattr(A, "blocksize", ())) and A.indices.ndim == 1


def _is_plain(A: Any, block: int) -> bool:
    """The kernels trust the indices. This is what `check_format` looks at, in a fifth of its time."""
    indptr, indices, n = A.indptr, A.indices, A.shape[0] // block
    if not (indices.size and indptr.shape == (n + 1,) and _fits(A) and len(indices) == indptr[-1]):
        return False
    if indices.dtype.kind != "i" or indptr.dtype.kind != "i" or indptr[0]:
        return False
    return (
        np.maximum.reduce(indices.view(f"u{indices.itemsize}")) < n and not (indptr[1:] < indptr[:-1]).any()
    )


def pattern_and_values(A: Any, name: str, known: Pattern | None, copy: bool) -> tuple[Pattern, Array]:
    """Of a CSR or BSR matrix. The pattern is the `known` one if that is the same. The values may be the caller's."""
    form = _form(A)
    if not (known and known.is_that_of(A.indptr, A.indices, form) and _fits(A)):
        if not _is_plain(A, form.block):
            A = (scipy.sparse.bsr_array if form.grouped else scipy.sparse.csr_array)(A)
            A.check_format(full_check=True)
        known = Pattern(A.indptr, A.indices, copy, form)
    values = numeric(A.data, name)
    values = values if values.flags.carray else values.copy()
    return known, transposed_blocks(form.block, values.ravel()) if form.grouped else values


def vector(values: Any, n: int, name: str) -> Array:
    if type(values) is not np.ndarray:
        refuse_petsc(values, name)
        values = values.toarray() if scipy.sparse.issparse(values) else values
    elif values.shape == (n,) and values.dtype == np.float64:
        return values
    array = numeric(values, name)
    if array.shape not in ((n,), (n, 1)):
        raise ValueError(f"{name} has shape {array.shape}, which does not fit a matrix of shape {(n, n)}")
    return array.reshape(n)
