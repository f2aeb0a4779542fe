"""SciPy's sparse matrices, dense arrays and linear operators."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from pbicgsafe.checks import largest_entry, numeric, require_finite
from pbicgsafe.control.system import KEPT, System
from pbicgsafe.engine.compiler import Array
from pbicgsafe.engine.vectors import ALL_CORES
from pbicgsafe.errors import UnfitPreconditioner
from pbicgsafe.frontends.functions import Adapted, Callers, is_complex, is_single
from pbicgsafe.frontends.scipy_checks import pattern_and_values, square, vector
from pbicgsafe.names import preconditioner_name
from pbicgsafe.operators import Function, Operator
from pbicgsafe.operators.sparse import Sparse
from pbicgsafe.preconditioners import jacobi
from pbicgsafe.preconditioners.ilu import ILU, Staged
from pbicgsafe.storage.pattern import Pattern, pattern_of

REAL, COMPLEX = np.dtype(np.float64), np.dtype(np.complex128)


class _Read(NamedTuple):
    """A matrix that has passed the checks. Reading one changes nothing, so that it may still be refused."""

    name: str
    matrix: Any
    magnitude: float = 0.0
    pattern: Pattern | None = None
    values: Any = None


def _read(matrix: Any, name: str, earlier: Operator | None, copy: bool = True) -> _Read:
    if hasattr(matrix, "matvec"):
        return _Read(name, matrix)
    pattern, values = None, matrix
    if not isinstance(matrix, np.ndarray):
        pattern, values = pattern_and_values(matrix, name, getattr(earlier, "pattern", None), copy)
    require_finite(magnitude := largest_entry(values), name)
    return _Read(name, matrix, magnitude, pattern, values)


def _operator(read: _Read, earlier: Operator | None, dtype: np.dtype, product: str, single: bool) -> Operator:
    name, matrix, magnitude, pattern, values = read
    if values is None:
        if isinstance(earlier, Adapted) and earlier.made_from == (matrix, dtype, single):
            return earlier
        return Adapted(matrix, name, dtype, single)
    if pattern is None:
        return Function(np.errstate(all="ignore")(matrix.astype(dtype, copy=False).dot), magnitude)
    lent = np.may_share_memory(values, matrix.data)
    return Sparse.replacing(earlier, pattern, values, dtype, product, magnitude, lent)


def _preconditioner(M: Any, A: Any, matrix: Any) -> Any:
    """The name of one of ours, a square matrix, or None. As in SciPy, `A.psolve` stands in for a missing M."""
    if isinstance(M, str):
        name = preconditioner_name(M)
        if hasattr(matrix, "matvec"):
            raise UnfitPreconditioner(f"M={M!r} needs the entries of A, which a LinearOperator does not show")
        return name
    if M is None and hasattr(A, "psolve"):
        from scipy.sparse.linalg import LinearOperator

        M = LinearOperator(matrix.shape, A.psolve, dtype=getattr(A, "dtype", None))
    if M is not None and (M := square(M, "M")).shape != matrix.shape:
        raise ValueError(f"M has shape {M.shape}, but A has shape {matrix.shape}")
    return M


def _factored(read: _Read, earlier: Operator | None, dtype: np.dtype) -> ILU:
    earlier = earlier if isinstance(earlier, ILU) else None
    pattern, values = read.pattern, read.values
    if not (pattern and pattern.ascends):
        tidy = scipy.sparse.csr_array(read.matrix, dtype=values.dtype, copy=True)
        tidy.sum_duplicates()
        pattern, values = (
            pattern_of(tidy.indptr, tidy.indices, earlier.pattern if earlier else None),
            tidy.data,
        )
    return Staged(earlier, pattern, values, dtype).take_up()


def _kind(A: Any) -> tuple[Any, Any]:
    """Even these can change in place."""
    return getattr(A, "shape", None), getattr(A, "dtype", None)


class ScipySystem(System):
    def __init__(self, product: str, threads: int | None) -> None:
        if product == "petsc":
            raise ValueError("product='petsc' needs a PETSc matrix")
        self.product, self.threads = product, threads or ALL_CORES
        self.given: tuple[Any, Any] = (None, None)
        self.A = self.original = Operator()
        self.M, self._callers = None, Callers()
        self.complex_vectors = False
        """Whether the last b or x0 was complex."""

    def update(self, A: Any, M: Any = KEPT) -> None:
        M = self.given[1] if M is KEPT else M
        matrix = square(A, "A")
        inverse = _preconditioner(M, A, matrix)
        ours = inverse if isinstance(inverse, str) else None
        complex_matrices = is_complex(matrix) or (not ours and inverse is not None and is_complex(inverse))
        dtype = COMPLEX if complex_matrices or self.complex_vectors else REAL
        single = hasattr(A, "dtype") and is_single(A)
        self.borrows &= bool(ours) or inverse is None  # A may have brought its own M
        copy = not self.borrows and (self.product != "csr" or bool(ours))
        read, scale = _read(matrix, "A", self.A, copy), None
        if ours == "ilu":
            self.M = _factored(read, self.M, dtype)
        elif ours:
            scale = jacobi.inverse(numeric(matrix.diagonal(), "A"))
            if read.pattern:
                self.M, read = (
                    None,
                    read._replace(values=jacobi.folded(read.values, read.pattern.indices, scale)),
                )
            else:
                self.M, scale = jacobi.Diagonal(scale), None
        else:
            self.M = (
                None
                if inverse is None
                else _operator(_read(inverse, "M", self.M), self.M, dtype, "auto", single)
            )
        self.A, self.scale = _operator(read, self.A, dtype, self.product, single), scale
        self.original, self._callers.matrix = self.A if self.A.opaque else self._callers, A
        self.given, self.dtype, self.complex_matrices = (A, M), dtype, complex_matrices
        self.permuted = isinstance(self.M, ILU) and self.M.order is not None
        self.n = self.size = self.layout = matrix.shape[0]
        self.may_be_stale, self._kind = False, _kind(A)

    def read_again(self) -> None:
        self.update(*self.given)

    def for_a_copy(self) -> tuple[Any, Any]:
        return self.given

    def entries(self, b: Any, x0: Any) -> tuple[Array, Any]:
        if _kind(self.given[0]) != self._kind:
            self.read_again()
        b = vector(b, self.n, "b")
        self.complex_vectors = b.dtype.kind == "c"
        if isinstance(x0, str):
            if x0 != "Mb":
                raise ValueError(f"x0 must be a vector, None or 'Mb', not {x0!r}")
        elif x0 is not None:
            x0 = vector(x0, self.n, "x0")
            self.complex_vectors |= x0.dtype.kind == "c"
            x0 = x0 if np.count_nonzero(x0[:1]) or x0.any() else None
        if (self.complex_vectors or self.complex_matrices) != (self.dtype is COMPLEX):
            self.read_again()
        return b, x0
