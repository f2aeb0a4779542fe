"""Multiplying by a caller's own matrix or LinearOperator, and not by a copy."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse

from pbicgsafe.checks import numeric
from pbicgsafe.engine.compiler import Array
from pbicgsafe.engine.foreign import python_step
from pbicgsafe.engine.steps import Step
from pbicgsafe.engine.vectors import Vectors
from pbicgsafe.errors import NoTranspose
from pbicgsafe.operators import Operator
from pbicgsafe.storage import csr

Apply = Callable[[Array], Array]
_CSR = scipy.sparse.csr_array, scipy.sparse.csr_matrix


def is_complex(thing: Any) -> bool:
    return thing.dtype is not None and np.dtype(thing.dtype).kind == "c"


def is_single(thing: Any) -> bool:
    return thing.dtype is not None and np.dtype(thing.dtype).char in "fF"


def _in_double(matvec: Apply, x: Array) -> Array:
    return matvec(x.copy())  # it may keep or overwrite its argument


def _in_single(matvec: Apply, x: Array) -> Array:
    with np.errstate(all="ignore"):
        single = x.astype(np.complex64 if x.dtype.kind == "c" else np.float32)
    return matvec(single)


def _by_parts(apply: Apply, x: Array) -> Array:
    y = apply(x.real).astype(x.dtype)  # a copy, as it may return the same array each time
    with np.errstate(all="ignore"):
        y += 1j * apply(x.imag)
    return y


def _transposed(operator: Any, name: str, x: Array) -> Array:
    try:
        return operator.rmatvec(x.conj()).conj()
    except NotImplementedError as error:
        raise NoTranspose(f"{name} has no transpose: give its LinearOperator an rmatvec") from error


class Adapted(Operator):
    """A LinearOperator, which may take only single precision or real numbers. Its first call finds out."""

    name = "function"

    def __init__(self, operator: Any, name: str, dtype: np.dtype, single: bool, transposed: bool) -> None:
        """`single` says that A is in single precision, so that SciPy might have passed such vectors."""
        self.role, self.declared, self.made_from = name, operator.dtype, (operator, dtype, single)
        precisions = (_in_double, _in_single) if single or is_single(operator) else (_in_double,)
        if _in_single in precisions:
            self.widest_scale = 60
        matvec = partial(_transposed, operator, name) if transposed else operator.matvec
        self.ways: list[Apply] = [partial(precision, matvec) for precision in precisions]
        if dtype.kind == "c" and not is_complex(operator):
            by_parts: list[Apply] = [partial(_by_parts, way) for way in self.ways]
            # A real A that mistook complex input would spoil the answer. A real M can only fail to help.
            self.ways = by_parts if name == "A" and self.declared is not None else [*self.ways, *by_parts]

    def bind(self, vectors: Vectors, source: int, target: int) -> Step:
        x, y, real = vectors[source], vectors[target], vectors.dtype.kind != "c"

        def multiply() -> None:
            result = self.ways[0](x) if len(self.ways) == 1 else self._find_a_way(x)
            if real and result.dtype.kind == "c":
                raise TypeError(f"{self.role} returned complex numbers, but its dtype is {self.declared}")
            y[:] = result

        return python_step(multiply)

    def _find_a_way(self, x: Array) -> Array:
        errors = []
        for way in self.ways:
            try:
                with warnings.catch_warnings(action="error", category=np.exceptions.ComplexWarning):
                    y = way(x)
            except Exception as error:
                errors.append(error)
                continue
            if x.dtype.kind != "c" or y.dtype.kind == "c":
                self.ways = [way]
                return y
        raise errors[0] if errors else TypeError(f"{self.role} returned real numbers for a complex vector")


def _as_we_store_it(A: Any, dtype: np.dtype) -> bool:
    indices_fit = (
        A.indptr.dtype == A.indices.dtype == np.int32 and A.indptr.flags.carray and A.indices.flags.carray
    )
    lengths_fit = len(A.indptr) == A.shape[0] + 1 and A.indptr[-1] <= min(len(A.indices), len(A.data))
    return indices_fit and lengths_fit and A.data.dtype in (np.float64, dtype) and A.data.flags.carray


class Callers(Operator):
    """The product with whatever a sparse or dense `matrix` holds at the time, or with its transpose."""

    matrix: Any

    def __init__(self, transposed: bool) -> None:
        self.transposed = transposed

    def bind(self, vectors: Vectors, source: int, target: int) -> Step:
        x, y, shape = vectors[source], vectors[target], (vectors.n, vectors.n)
        seen: tuple[Any, ...] = (None, None, None)
        quick: Step | None = None

        def multiply() -> None:
            nonlocal seen, quick
            A = self.matrix
            if type(A) in _CSR and A.shape == shape and not self.transposed:
                # SciPy takes longer to choose its product than a small one lasts. Ours has the same bits.
                if not (A.indptr is seen[0] and A.indices is seen[1] and A.data is seen[2]):
                    seen, quick = (A.indptr, A.indices, A.data), None
                    if _as_we_store_it(A, vectors.dtype):
                        arrays = A.indptr.view(np.uint32), A.indices.view(np.uint32), A.data
                        quick = vectors.bind(csr.multiply, (*arrays, source, target))
                if quick:
                    return quick()
            A = A if scipy.sparse.issparse(A) else numeric(A, "A")
            with np.errstate(all="ignore"):  # unlike an assignment, copyto refuses to drop an imaginary part
                np.copyto(y, (A.T if self.transposed else A) @ x)
            return None

        return python_step(multiply)
