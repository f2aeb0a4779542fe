"""What must hold of a matrix or vector, whatever its format."""

import os

import numpy as np
from scipy.sparse import csr_array

from .contents import Array
from .errors import Malformed, file_error

# The collection's largest matrices that fit 32-bit indices have 226 M rows and 1.95 G entries.
MAX_ROWS = 250_000_000
MAX_ENTRIES = 2**31 - 1


def check_claim(
    rows: int, columns: int, entries: int, line: int | None = None, claimant: str = "the header claims"
) -> None:
    """Refuses sizes from a header before anything is allocated for them."""
    if min(rows, columns, entries) < 0:
        raise Malformed("the header states a negative size", line)
    if max(rows, columns) > MAX_ROWS:
        raise Malformed(f"{claimant} {rows} x {columns}, over the limit of {MAX_ROWS:,} rows", line)
    if entries > MAX_ENTRIES:
        raise Malformed(f"{claimant} {entries} entries, over the limit of {MAX_ENTRIES:,}", line)


def check_filled(
    shape: tuple[int, ...], entries: int, line: int | None = None, mirrored: bool = False
) -> None:
    """Refuses a matrix whose entries cannot reach every row. A `mirrored` entry may serve two."""
    check_square(shape, line)
    if entries * (1 + mirrored) < shape[0]:
        counted = "1 entry" if entries == 1 else f"{entries:,} entries"
        raise Malformed(
            f"the matrix has empty rows, so it is singular: {counted} for {shape[0]:,} rows", line
        )


def check_room(entries: int, least_bytes: int, capacity: int | None, line: int | None = None) -> None:
    if capacity is not None and least_bytes > capacity:
        raise Malformed(
            f"the header claims {entries} entries, more than the file could hold: it is truncated, "
            "or the header is wrong",
            line,
        )


def check_square(shape: tuple[int, ...], line: int | None = None) -> None:
    if len(shape) != 2:
        raise Malformed(f"holds an array of shape {shape}, not a matrix", line)
    if shape[0] != shape[1]:
        raise Malformed(f"the matrix is {shape[0]} x {shape[1]}, not square", line)
    if shape[0] == 0:
        raise Malformed("the matrix is empty (0 x 0)", line)


def check_compressed(pointers: np.ndarray, indices: np.ndarray, major: int, minor: int) -> None:
    """Checks 0-based CSR or CSC arrays, which SciPy's compiled code would follow out of bounds."""
    if pointers.shape != (major + 1,) or pointers[0] != 0 or np.any(pointers[1:] < pointers[:-1]):
        raise Malformed("the row or column pointers are damaged: they must start at 0 and never fall")
    if pointers[-1] > indices.size:
        raise Malformed(f"the pointers count {pointers[-1]} entries, but there are {indices.size} indices")
    used = indices[: pointers[-1]]
    if used.size and (used.min() < 0 or used.max() >= minor):
        index = used[(used < 0) | (used >= minor)][0]
        raise Malformed(f"index {index} is out of range 0 to {minor - 1}")


def as_matrix(array: Array) -> csr_array:
    """The canonical form: square, finite, sorted, no duplicates, no stored zeros, double precision."""
    check_square(array.shape)
    check_claim(array.shape[0], array.shape[1], 0)
    matrix = csr_array(_in_double_precision(array))
    matrix.sum_duplicates()
    if not matrix.data.all():
        matrix.eliminate_zeros()
    if (bad := first(~np.isfinite(matrix.data))) is not None:
        row, column = np.searchsorted(matrix.indptr, bad, "right"), matrix.indices[bad] + 1
        raise Malformed(f"the entry in row {row}, column {column} is {_name(matrix.data[bad])}")
    if matrix.nnz <= MAX_ENTRIES:
        matrix.indptr = matrix.indptr.astype(np.int32, copy=False)
        matrix.indices = matrix.indices.astype(np.int32, copy=False)
    return matrix


def as_vector(array: Array, length: int, *, first_of_many: bool = False) -> np.ndarray:
    """A finite 1-D array from a row or a column, or else from the first of several columns."""
    shape = array.shape
    if first_of_many and has_columns(shape, length):
        array = (array if isinstance(array, np.ndarray) else array.tocsc())[:, :1]
    elif len(shape) > 2 or (len(shape) == 2 and 1 not in shape):
        raise Malformed(f"holds a {' x '.join(map(str, shape))} array, not a vector of length {length}")
    if (size := np.prod(array.shape, dtype=np.int64)) != length:
        raise Malformed(f"the vector has length {size}, but the matrix has {length} rows")
    array = _in_double_precision(array)
    vector = np.array(array if isinstance(array, np.ndarray) else array.toarray()).ravel()
    if (bad := first(~np.isfinite(vector))) is not None:
        raise Malformed(f"entry {bad + 1} of the vector is {_name(vector[bad])}")
    return vector


def has_columns(shape: tuple[int, ...], length: int) -> bool:
    """Whether it is that of several vectors of this length, side by side."""
    return len(shape) == 2 and shape[0] == length and shape[1] > 1


def as_columns(array: Array, length: int) -> np.ndarray | csr_array:
    """As `as_vector`, or else a matrix of such columns. Those need not be finite: one must not cost the others."""
    shape = array.shape
    if has_columns(shape, length):
        array = _in_double_precision(array)
        return array if isinstance(array, np.ndarray) else csr_array(array)
    if len(shape) == 2 and min(shape) > 1:
        hint = ": each right-hand side must be a column, so transpose it" * int(shape[1] == length)
        raise Malformed(f"holds a {shape[0]} x {shape[1]} array, but the matrix has {length} rows{hint}")
    return as_vector(array, length)


def require_real(array: Array, path: str | os.PathLike[str]) -> None:
    """Refuses complex values, for callers whose PETSc is built for real numbers."""
    if array.dtype.kind == "c":
        what = "matrix" if array.ndim == 2 else "vector"
        raise file_error(path, f"the {what} is complex, but PETSc is built for real numbers")


def require_whole_blocks(rows: int, block_size: int, path: str | os.PathLike[str]) -> None:
    if rows % block_size:
        raise file_error(path, f"its {rows:,} rows do not divide into blocks of {block_size}")


def first(flags: np.ndarray) -> int | None:
    """The position of the first true flag."""
    return int(flags.argmax()) if flags.any() else None


def _in_double_precision(array: Array) -> Array:
    if array.dtype.kind not in "biufc":
        raise Malformed(f"holds values of type {array.dtype}, not numbers")
    return array.astype(np.complex128 if array.dtype.kind == "c" else np.float64, copy=False)


def _name(value: complex) -> str:
    return "NaN" if np.isnan(value) else "infinite"
