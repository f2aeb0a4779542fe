"""A matrix of right-hand sides on SciPy: an array, or a sparse matrix that is made dense one column at a time."""

import dataclasses
from typing import Any

import numpy as np
import scipy.sparse

from pbicgsafe.checks import numeric
from pbicgsafe.control.system import Columns
from pbicgsafe.engine.compiler import Array
from pbicgsafe.frontends.scipy_checks import refuse_petsc


def _matrix(values: Any, name: str) -> Any:
    refuse_petsc(values, name)
    return values if scipy.sparse.issparse(values) else numeric(values, name)


def _by_columns(matrix: Any, name: str) -> Any:
    if not scipy.sparse.issparse(matrix):
        return matrix
    (matrix := scipy.sparse.csc_array(matrix)).check_format(full_check=True)
    return scipy.sparse.csc_array((numeric(matrix.data, name), matrix.indices, matrix.indptr), matrix.shape)


def _column(matrix: Any, number: int) -> Array:
    if isinstance(matrix, np.ndarray):
        return np.ascontiguousarray(matrix[:, number])
    column, entries = np.zeros(matrix.shape[0], matrix.dtype), slice(*matrix.indptr[number : number + 2])
    np.add.at(column, matrix.indices[entries], matrix.data[entries])
    return column


class ArrayColumns(Columns):
    def __init__(self, B: Any, X0: Any, is_complex: bool) -> None:
        """X0 is a matrix, or else what each column is to be given as its x0."""
        self.B, self.X0, self.count = B, X0, B.shape[1]
        is_complex = is_complex or any(np.iscomplexobj(each) for each in (B, X0))
        self.x = np.empty(B.shape, complex if is_complex else float, order="F")

    @staticmethod
    def of(b: Any, x0: Any, n: int, is_complex: bool) -> "ArrayColumns | None":
        """A matrix of one column counts as a vector, as it does for SciPy's solvers."""
        if (type(b) is np.ndarray and b.ndim == 1) or (B := _matrix(b, "b")).ndim != 2 or B.shape[1] == 1:
            return None
        if B.shape[0] != n:
            raise ValueError(f"b has shape {B.shape}, which does not fit a matrix of shape {(n, n)}")
        if not (x0 is None or isinstance(x0, str)) and (x0 := _matrix(x0, "x0")).shape != B.shape:
            raise ValueError(f"x0 has shape {x0.shape}, but b has shape {B.shape}")
        return ArrayColumns(_by_columns(B, "b"), _by_columns(x0, "x0"), is_complex)

    def column(self, number: int) -> tuple[Any, Any]:
        return _column(self.B, number), _column(self.X0, number) if hasattr(self.X0, "shape") else self.X0

    def zero(self) -> Array:
        return np.zeros(len(self.x), self.x.dtype)

    def keep(self, number: int, result: Any) -> Any:
        self.x[:, number] = result.x
        return dataclasses.replace(result, x=self.x[:, number])
