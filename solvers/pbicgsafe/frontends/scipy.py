"""SciPy's sparse matrices, dense arrays and linear operators."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from pbicgsafe.checks import largest_entry, numeric, require_finite
from pbicgsafe.control.system import Columns, Operators, Reading, Side, System
from pbicgsafe.engine.compiler import Array
from pbicgsafe.engine.vectors import ALL_CORES
from pbicgsafe.errors import UnfitPreconditioner
from pbicgsafe.frontends.functions import Adapted, Callers, is_complex, is_single
from pbicgsafe.frontends.scipy_checks import pattern_and_values, square, vector
from pbicgsafe.frontends.scipy_columns import ArrayColumns
from pbicgsafe.names import preconditioner_name
from pbicgsafe.operators import Function, Operator
from pbicgsafe.operators.sparse import Sparse
from pbicgsafe.preconditioners import jacobi
from pbicgsafe.preconditioners.base import Block, Preconditioner, Recipe
from pbicgsafe.preconditioners.own import Frozen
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
        isinstance(frozen := getattr(M, "_frozen", None), Frozen)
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


class ScipyBlock(Block):
    """The whole matrix. `known` is a pattern that it may have."""

    def __init__(self, read: _Read, known: Pattern | None = None) -> None:
        self.read, self.known = read, known

    def _shown(self, recipe: Recipe) -> _Read:
        if self.read.values is None:
            raise UnfitPreconditioner(
                f"M={recipe.name!r} needs the entries of {self.read.name}, which a LinearOperator does not show"
            )
        return self.read

    def magnitude(self) -> float:
        return self.read.magnitude

    def size(self) -> tuple[int, int]:
        return self.read.matrix.shape[0], 0 if self.read.values is None else self.read.values.size

    def diagonal(self, recipe: Recipe) -> Array:
        return numeric(self._shown(recipe).matrix.diagonal(), self.read.name)

    def entries(self, recipe: Recipe) -> tuple[Pattern, Array]:
        _, _, _, pattern, values, _ = self._shown(recipe)
        if pattern and pattern.ascends:
            return pattern, values
        return self._tidied

    @cached_property
    def _tidied(self) -> tuple[Pattern, Array]:
        _, matrix, _, pattern, values, _ = self.read
        tidy = scipy.sparse.csr_array(matrix, dtype=values.dtype, copy=True)
        tidy.sum_duplicates()
        form = Form(pattern.form.block if pattern else 1)
        return pattern_of(tidy.indptr, tidy.indices, self.known, form=form), tidy.data


def block_of(P: Any) -> Block:
    return ScipyBlock(_read(square(P, "P"), "P", None))


class _Seen(NamedTuple):
    kind: tuple[Any, Any]
    """The shape and the type of A. Even these can change in place."""
    is_complex: bool
    is_single: bool


def _kind(A: Any) -> tuple[Any, Any]:
    return getattr(A, "shape", None), getattr(A, "dtype", None)


class ScipySystem(System):
    def __init__(self, product: str, threads: int | None, lends: bool = False) -> None:
        """With `lends`, the caller's arrays are used and not copied, unless A brings an M of its own."""
        if product == "petsc":
            raise ValueError("product='petsc' needs a PETSc matrix")
        self.product, self.threads, self.lends = product, threads or ALL_CORES, lends
        self._callers = Callers(transposed=False), Callers(transposed=True)
        self.complex_vectors = False
        """Whether the last b or x0 was complex."""

    def read(self, A: Any, M: Any, earlier: Operators) -> Reading:
        inverse = _preconditioner(M, A, matrix := square(A, "A"))
        name = inverse if isinstance(inverse, str) else None
        is_theirs = not (inverse is None or name or isinstance(inverse, Frozen))
        is_lent = self.lends and not is_theirs
        read = _read(matrix, "A", earlier.plain.A, not is_lent and (self.product != "csr" or bool(name)))
        inverse = _read(inverse, "M", earlier.plain.M) if is_theirs else inverse
        block = ScipyBlock(read, getattr(earlier.own, "pattern", None))
        return Reading(name or "none", block, False, (A, M, read, inverse), is_lent)

    def assemble(self, reading: Reading, own: Preconditioner | None, earlier: Operators) -> Operators:
        A, M, read, inverse = reading.parts
        theirs = inverse if isinstance(inverse, _Read) else None
        frozen = inverse if isinstance(inverse, Frozen) else None
        recipe, own = (frozen.recipe, frozen.part) if frozen else (own and own.recipe, own)
        parts = read.matrix, theirs.matrix if theirs else frozen or read.matrix
        seen = _Seen(_kind(A), any(map(is_complex, parts)), hasattr(A, "dtype") and is_single(A))
        dtype, n = COMPLEX if seen.is_complex or self.complex_vectors else REAL, read.matrix.shape[0]
        return Operators(
            given=(A, M),
            plain=self._side(A, read, theirs or own, earlier.plain, dtype, seen.is_single),
            own=own,
            preconditioner=str(recipe or ("other" if theirs else "none")),
            permuted=bool(own and own.permuted),
            dtype=dtype,
            n=n,
            size=n,
            layout=n,
            is_lent=reading.is_lent,
            seen=seen,
        )

    def _side(self, given: Any, read: _Read, M: Any, earlier: Side, dtype: np.dtype, single: bool) -> Side:
        """Jacobi is folded into a sparse A."""
        scale, callers = None, self._callers[read.is_transposed]
        if isinstance(M, _Read):
            M = _operator(M, earlier.M, dtype, "auto", single)
        elif (
            isinstance(M, jacobi.Diagonal) and read.pattern and np.can_cast(M.scale.dtype, read.values.dtype)
        ):
            read, scale, M = read._replace(values=jacobi.folded(read.pattern, read.values, M.scale)), M, None
        A, callers.matrix = _operator(read, earlier.A, dtype, self.product, single), given
        return Side(A, A if A.opaque else callers, M, scale)

    def transpose(self, operators: Operators, earlier: Side) -> Side:
        (A, given), plain, matrix = operators.given, operators.plain, square(operators.given[0], "A")
        M: Any = operators.own and operators.own.transposed()
        if operators.preconditioner == "other":
            M = _read(_preconditioner(given, A, matrix), "M", plain.M).transposed()
        read = _read(matrix, "A", plain.A).transposed()
        return self._side(A, read, M, earlier, operators.dtype, operators.seen.is_single)

    def has_changed(self, operators: Operators) -> bool:
        return _kind(operators.given[0]) != operators.seen.kind

    def columns(self, operators: Operators, b: Any, x0: Any) -> Columns | None:
        return ArrayColumns.of(b, x0, operators.n, operators.seen.is_complex)

    def entries(self, operators: Operators, b: Any, x0: Any) -> tuple[Array, Any, np.dtype]:
        b = vector(b, operators.n, "b")
        self.complex_vectors = b.dtype.kind == "c"
        if isinstance(x0, str):
            if x0 != "Mb":
                raise ValueError(f"x0 must be a vector, None or 'Mb', not {x0!r}")
        elif x0 is not None:
            x0 = vector(x0, operators.n, "x0")
            self.complex_vectors |= x0.dtype.kind == "c"
            x0 = x0 if (len(x0) and x0[0]) or x0.any() else None
        return b, x0, COMPLEX if self.complex_vectors or operators.seen.is_complex else REAL
