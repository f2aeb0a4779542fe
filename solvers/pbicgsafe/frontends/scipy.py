"""SciPy's sparse matrices, dense arrays and linear operators."""

import sys
from typing import Any

import numpy as np
import scipy.sparse

from pbicgsafe.checks import largest_entry, numeric, require_finite
from pbicgsafe.frontends.functions import Adapted, is_complex, is_single
from pbicgsafe.kernels.compiler import Array
from pbicgsafe.operators import Function, Operator, Sparse
from pbicgsafe.storage import store
from pbicgsafe.system import KEPT, System
from pbicgsafe.vectors import default_threads

REAL, COMPLEX = np.dtype(np.float64), np.dtype(np.complex128)


def _refuse_petsc(thing: Any, name: str) -> None:
    """NumPy would take this rank's entries for the whole."""
    loaded = sys.modules.get("petsc4py.PETSc")
    if loaded and isinstance(thing, loaded.Object):
        first = "the Solver's first matrix" if name == "A" else "A"
        raise TypeError(f"{name} is a PETSc.{type(thing).__name__}, but {first} is not a PETSc.Mat")


def _matrix(A: Any, name: str) -> Any:
    """A square CSR array, dense array or LinearOperator."""
    _refuse_petsc(A, name)
    if hasattr(A, "matvec") and hasattr(A, "shape"):
        from scipy.sparse.linalg import aslinearoperator

        A = aslinearoperator(A)
    elif not scipy.sparse.issparse(A):
        A = numeric(A, name)
    if len(A.shape) != 2 or A.shape[0] != A.shape[1]:
        raise ValueError(f"{name} must be a square matrix, but has shape {A.shape}")
    if scipy.sparse.issparse(A):
        A = scipy.sparse.csr_array(A)
        A.check_format(full_check=True)  # the kernels trust the indices
    return A


def _preconditioner(M: Any, A: Any, shape: tuple[int, int]) -> Any:
    """As `_matrix`, or None. As in SciPy, `A.psolve` stands in for an M that is not given."""
    if M is None and hasattr(A, "psolve"):
        from scipy.sparse.linalg import LinearOperator

        M = LinearOperator(shape, A.psolve, dtype=getattr(A, "dtype", None))
    if M is not None and (M := _matrix(M, "M")).shape != shape:
        raise ValueError(f"M has shape {M.shape}, but A has shape {shape}")
    return M


def vector(values: Any, n: int, name: str) -> Array:
    if type(values) is not np.ndarray:
        _refuse_petsc(values, name)
        values = values.toarray() if scipy.sparse.issparse(values) else values
    array = numeric(values, name)
    if array.shape not in ((n,), (n, 1)):
        raise ValueError(f"{name} has shape {array.shape}, which does not fit a matrix of shape {(n, n)}")
    return array.reshape(n)


def _operator(A: Any, name: str, dtype: np.dtype, product: str, single: bool) -> Operator:
    if hasattr(A, "matvec"):
        return Function(Adapted(A, name, dtype, single))
    magnitude = largest_entry(A.data if scipy.sparse.issparse(A) else A)
    require_finite(magnitude, name)
    if scipy.sparse.issparse(A):
        return Sparse(store(A.indptr, A.indices, A.data, dtype, product), magnitude)
    return Function(np.errstate(all="ignore")(A.astype(dtype, copy=False).dot), magnitude)


def _original(A: Any) -> Operator:
    """The product with whatever the caller's sparse or dense matrix holds at the time."""
    if scipy.sparse.issparse(A):
        return Function(A.__matmul__)
    return Function(np.errstate(all="ignore")(lambda x: numeric(A, "A").dot(x)))


class ScipySystem(System):
    def __init__(self, product: str, threads: int | None) -> None:
        if product == "petsc":
            raise ValueError("product='petsc' needs a PETSc matrix")
        self.product, self.threads = product, threads or default_threads()
        self.given: tuple[Any, Any] = (None, None)
        self.complex_vectors = False
        """Whether the last b or x0 was complex."""

    def update(self, A: Any, M: Any = KEPT) -> None:
        M = self.given[1] if M is KEPT else M
        matrix = _matrix(A, "A")
        inverse = _preconditioner(M, A, matrix.shape)
        complex_matrices = is_complex(matrix) or (inverse is not None and is_complex(inverse))
        dtype, single = (
            COMPLEX if complex_matrices or self.complex_vectors else REAL,
            hasattr(A, "dtype") and is_single(A),
        )
        operator = _operator(matrix, "A", dtype, self.product, single)
        self.M = None if inverse is None else _operator(inverse, "M", dtype, "auto", single)
        self.A, self.original = operator, operator if operator.opaque else _original(A)
        self.given, self.dtype, self.complex_matrices, self.may_be_stale = (
            (A, M),
            dtype,
            complex_matrices,
            False,
        )
        self.n = self.size = self.layout = matrix.shape[0]

    def read_again(self) -> None:
        self.update(*self.given)

    def entries(self, b: Any, x0: Any) -> tuple[Array, Any]:
        b = vector(b, self.n, "b")
        self.complex_vectors = b.dtype.kind == "c"
        if isinstance(x0, str):
            if x0 != "Mb":
                raise ValueError(f"x0 must be a vector, None or 'Mb', not {x0!r}")
        elif x0 is not None:
            x0 = vector(x0, self.n, "x0")
            self.complex_vectors |= x0.dtype.kind == "c"
            x0 = x0 if x0.any() else None
        if (self.complex_vectors or self.complex_matrices) != (self.dtype is COMPLEX):
            self.read_again()
        return b, x0
