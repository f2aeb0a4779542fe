"""SciPy's sparse matrices, dense arrays and linear operators."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from pbicgsafe.checks import largest_entry, numeric, require_finite
from pbicgsafe.control.system import KEPT, Side, System
from pbicgsafe.engine.compiler import Array
from pbicgsafe.engine.vectors import ALL_CORES
from pbicgsafe.errors import UnfitPreconditioner
from pbicgsafe.frontends.functions import Adapted, Callers, is_complex, is_single
from pbicgsafe.frontends.scipy_checks import pattern_and_values, square, vector
from pbicgsafe.names import preconditioner_name
from pbicgsafe.operators import Function, Operator
from pbicgsafe.operators.sparse import Sparse
from pbicgsafe.preconditioners import jacobi, own
from pbicgsafe.preconditioners.ilu import Inverse
from pbicgsafe.preconditioners.ladder import Recipe
from pbicgsafe.storage import regrouping
from pbicgsafe.storage.pattern import Form, Pattern, pattern_of

REAL, COMPLEX = np.dtype(np.float64), np.dtype(np.complex128)


class _Read(NamedTuple):
    """A matrix that has passed the checks. Reading one changes nothing, so that it may still be refused."""

    name: str
    matrix: Any
    magnitude: float = 0.0
    pattern: Pattern | None = None
    values: Any = None
    is_transposed: bool = False
    """Whether the pattern and the values are those of the transpose of the `matrix`."""

    def transposed(self) -> "_Read":
        if self.pattern is None:
            return self._replace(values=None if self.values is None else self.values.T, is_transposed=True)
        return _Read(
            self.name, self.matrix, self.magnitude, *regrouping.transposed(self.pattern, self.values), True
        )


def _read(matrix: Any, name: str, earlier: Operator | None, copy: bool = True) -> _Read:
    if hasattr(matrix, "matvec"):
        return _Read(name, matrix)
    pattern, values = None, matrix
    if not isinstance(matrix, np.ndarray):
        pattern, values = pattern_and_values(matrix, name, getattr(earlier, "pattern", None), copy)
    require_finite(magnitude := largest_entry(values), name)
    return _Read(name, matrix, magnitude, pattern, values)


def _operator(read: _Read, earlier: Operator | None, dtype: np.dtype, product: str, single: bool) -> Operator:
    name, matrix, magnitude, pattern, values, transposed = read
    if values is None:
        if isinstance(earlier, Adapted) and earlier.made_from == (matrix, dtype, single):
            return earlier
        return Adapted(matrix, name, dtype, single, transposed)
    if pattern is None:
        return Function(np.errstate(all="ignore")(values.astype(dtype, copy=False).dot), magnitude)
    if product != "auto":
        pattern, values = regrouping.ungrouped(pattern, values, getattr(earlier, "pattern", None))
    lent = np.may_share_memory(values, matrix.data)
    return Sparse.replacing(earlier, pattern, values, dtype, product, magnitude, lent)


def _preconditioner(M: Any, A: Any, matrix: Any) -> Any:
    """The name of one of ours, one that is frozen, a square matrix, or None. As in SciPy, `A.psolve` is a default."""
    if isinstance(M, str):
        return preconditioner_name(M)
    if (
        isinstance(frozen := getattr(M, "_frozen", None), own.Frozen)
        and M.shape == matrix.shape == (frozen.n,) * 2
    ):
        return frozen
    if M is None and hasattr(A, "psolve"):
        from scipy.sparse.linalg import LinearOperator

        M = LinearOperator(
            matrix.shape, A.psolve, getattr(A, "rpsolve", None), dtype=getattr(A, "dtype", None)
        )
    if M is not None and (M := square(M, "M")).shape != matrix.shape:
        raise ValueError(f"M has shape {M.shape}, but A has shape {matrix.shape}")
    return M


def _tidy(read: _Read, earlier: Any) -> tuple[Pattern, Array]:
    """With each row's columns in order, and none twice."""
    if read.pattern and read.pattern.ascends:
        return read.pattern, read.values
    tidy = scipy.sparse.csr_array(read.matrix, dtype=read.values.dtype, copy=True)
    tidy.sum_duplicates()
    known, form = getattr(earlier, "pattern", None), Form(read.pattern.form.block if read.pattern else 1)
    return pattern_of(tidy.indptr, tidy.indices, known, form=form), tidy.data


def _require_entries(read: _Read, recipe: Recipe) -> None:
    if read.values is None:
        raise UnfitPreconditioner(
            f"M={recipe.name!r} needs the entries of {read.name}, which a LinearOperator does not show"
        )


def _inverse_diagonal(read: _Read) -> Array:
    diagonal = numeric(read.matrix.diagonal(), read.name)
    return jacobi.inverse(diagonal, 0, read.magnitude, lambda: read.matrix.astype(diagonal.dtype))


def _own(read: _Read, earlier: Operator | None, recipe: Recipe) -> Inverse | Array | None:
    """The factors, or the inverse diagonal."""
    if recipe.name == "none":
        return None
    _require_entries(read, recipe)
    if recipe.name == "jacobi":
        return _inverse_diagonal(read)
    return own.staged(recipe, earlier, *_tidy(read, earlier)).take_up()


def frozen(P: Any, recipe: Recipe) -> own.Frozen:
    _require_entries(read := _read(square(P, "P"), "P", None), recipe)
    if recipe.name == "jacobi":
        return own.Frozen(recipe, _inverse_diagonal(read), False)
    inverse = own.staged(recipe, None, *_tidy(read, None)).take_up()
    return own.Frozen(recipe, inverse.factored(), inverse.permuted)


def _kind(A: Any) -> tuple[Any, Any]:
    """Even these can change in place."""
    return getattr(A, "shape", None), getattr(A, "dtype", None)


class ScipySystem(System):
    def __init__(self, product: str, threads: int | None) -> None:
        if product == "petsc":
            raise ValueError("product='petsc' needs a PETSc matrix")
        super().__init__()
        self.product, self.threads = product, threads or ALL_CORES
        self.given: tuple[Any, Any] = (None, None)
        self._callers = Callers(transposed=False), Callers(transposed=True)
        self._ours: Inverse | Array | None = None
        """The factors, or the inverse diagonal."""
        self.complex_vectors = False
        """Whether the last b or x0 was complex."""

    def update(self, A: Any, M: Any = KEPT) -> None:
        self._take(A, self.given[1] if M is KEPT else M, _own)

    def _take(self, A: Any, M: Any, make_ours: Callable[[_Read, Operator | None, Recipe], Any]) -> None:
        matrix = square(A, "A")
        inverse = _preconditioner(M, A, matrix)
        name = inverse if isinstance(inverse, str) else None
        fixed = inverse if isinstance(inverse, own.Frozen) else None
        theirs = None if name or fixed else inverse
        parts = matrix, *([] if theirs is None else [theirs]), *([fixed.entries] if fixed else [])
        complex_matrices = any(map(is_complex, parts))
        dtype = COMPLEX if complex_matrices or self.complex_vectors else REAL
        single, earlier = hasattr(A, "dtype") and is_single(A), self.plain
        self.borrows &= theirs is None  # A may have brought its own M
        read = _read(matrix, "A", earlier.A, not self.borrows and (self.product != "csr" or bool(name)))
        made: Any = (
            None
            if theirs is None
            else _operator(_read(theirs, "M", earlier.M), earlier.M, dtype, "auto", single)
        )
        recipe, ours = self.ladder.build(name, partial(make_ours, read, earlier.M))
        if fixed:
            recipe, ours = fixed.recipe, fixed.part
        self.plain = self._side(A, read, made or ours, earlier.A, dtype, single)
        self.given, self._ours, self.dtype, self.complex_matrices = (A, M), ours, dtype, complex_matrices
        self.preconditioner = "other" if made else str(recipe)
        self.permuted = getattr(fixed or ours, "permuted", False)
        self.n = self.size = self.layout = matrix.shape[0]
        self.may_be_stale, self._kind, self._single = False, _kind(A), single

    def _side(
        self,
        given: Any,
        read: _Read,
        M: Operator | Array | None,
        earlier: Operator,
        dtype: np.dtype,
        single: bool,
    ) -> Side:
        """An inverse diagonal as M is folded into a sparse A."""
        scale, callers = None, self._callers[read.is_transposed]
        if isinstance(M, np.ndarray):
            if read.pattern and np.can_cast(M.dtype, read.values.dtype):
                read, scale, M = read._replace(values=jacobi.folded(read.pattern, read.values, M)), M, None
            else:
                M = jacobi.Diagonal(M)
        A, callers.matrix = _operator(read, earlier, dtype, self.product, single), given
        return Side(A, A if A.opaque else callers, M, scale)

    def _transpose(self, earlier: Side) -> Side:
        A, given = self.given
        M: Any
        matrix, M = square(A, "A"), self._ours.transposed() if isinstance(self._ours, Inverse) else self._ours
        if self.preconditioner == "other":
            theirs = _read(_preconditioner(given, A, matrix), "M", self.plain.M).transposed()
            M = _operator(theirs, earlier.M, self.dtype, "auto", self._single)
        read = _read(matrix, "A", self.plain.A).transposed()
        return self._side(A, read, M, earlier.A, self.dtype, self._single)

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
            self._take(*self.given, lambda *unused: self._ours)  # ours serve vectors of either type
        return b, x0
