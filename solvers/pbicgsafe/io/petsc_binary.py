"""PETSc's binary format, read without PETSc.

The file does not say how its PETSc was built. The width of the first class id gives the width of
the integers, and the place where the values end tells real from complex.
"""

import io
from functools import partial
from typing import IO

import numpy as np
from scipy.sparse import csr_array

from .checks import check_claim, check_compressed, check_filled, check_room, check_square
from .contents import Array, Contents, Source
from .errors import WHOLE_SYSTEM, Malformed
from .petsc_precision import other_precision

_MAT, _VEC = 1211216, 1211214
_CLASS_IDS = range(1211211, 1211226)
_DENSE = -1
_OTHER_SIZES = {4: "single", 32: "complex quadruple", 2: "half"}
_ADVICE = "not in double precision: save it from a double-precision PETSc, or as Matrix Market"


def integer_type(head: bytes) -> np.dtype | None:
    """The integer type of the PETSc file that starts with `head`, or None if it is not one."""
    for width in (4, 8):
        if len(head) >= width and int.from_bytes(head[:width]) in (_MAT, _VEC):
            return np.dtype(f">i{width}")
    return None


def read_matrix(source: Source, solvable: bool) -> Contents:
    reader = _Reader(source.stream)
    if reader.next_class() != _MAT:
        raise Malformed("starts with a PETSc vector, not a matrix")
    matrix = _matrix(reader, solvable, square=True)
    if (following := reader.next_class()) == _VEC:
        return Contents(matrix, reader.vector, all_rhs=reader.vectors if reader.has_two_vectors() else None)
    return Contents(matrix, all_rhs=partial(_matrix, reader) if following == _MAT else None)


def read_array(source: Source) -> np.ndarray:
    reader = _Reader(source.stream)
    if reader.next_class() != _VEC:
        raise Malformed("starts with a PETSc matrix, not a vector")
    return reader.vector()


def read_columns(source: Source, all_columns: bool) -> Array:
    """A Mat of any shape; or the first Vec, and with `all_columns` those that follow it."""
    reader = _Reader(source.stream)
    if reader.next_class() == _VEC:
        return reader.vectors() if all_columns else reader.vector()
    matrix = _matrix(reader)
    if reader.next_class() in (_MAT, _VEC):
        raise Malformed(WHOLE_SYSTEM)
    return matrix


def _matrix(reader: "_Reader", solvable: bool = False, square: bool = False) -> Array:
    _, n, columns, entries = reader.integers(4).tolist()
    check_claim(n, columns, n * columns if entries == _DENSE else entries)
    if square:
        check_square((n, columns))
    if entries == _DENSE:
        return reader.scalars(n * columns).reshape(n, columns)
    if solvable:
        check_filled((n, n), entries)
    check_room(entries, (n + entries) * reader.integer.itemsize, reader.size)
    lengths = reader.integers(n)
    if (total := lengths.sum(dtype=np.int64)) != entries or lengths.max(initial=0) > entries:
        raise Malformed(f"the rows hold {total} entries, but the header states {entries}")
    pointers, indices = np.concatenate([[0], np.cumsum(lengths, dtype=np.int64)]), reader.integers(entries)
    check_compressed(pointers, indices, n, columns)
    return csr_array((reader.scalars(entries), indices, pointers.astype(indices.dtype)), shape=(n, columns))


class _Reader:
    def __init__(self, stream: IO[bytes]) -> None:
        self.stream, self._scalar_bytes = stream, 0
        self.size = stream.seek(0, io.SEEK_END)
        stream.seek(0)
        self.integer = integer_type(stream.read(8)) or np.dtype(">i4")
        stream.seek(0)

    def next_class(self, skip: int = 0) -> int:
        here = self.stream.tell()
        self.stream.seek(here + skip)
        class_id = int.from_bytes(self.stream.read(self.integer.itemsize))
        self.stream.seek(here)
        return class_id

    def integers(self, count: int) -> np.ndarray:
        return self._read(self.integer, count)

    def scalars(self, count: int) -> np.ndarray:
        left = self.size - self.stream.tell()
        check_room(count, 2 * count, left)
        for size in (8, 16, *_OTHER_SIZES):
            if count * size == left or (count * size < left and self.next_class(count * size) in _CLASS_IDS):
                break
        else:
            raise Malformed(
                f"{left} bytes are not {count} real or complex values: the file is truncated or has too many entries"
            )
        if size in _OTHER_SIZES:
            raise Malformed(f"the file is truncated, or in {_OTHER_SIZES[size]} precision, {_ADVICE}")
        data = self.stream.read(count * size)
        # A matrix speaks for the vector that follows it.
        if size != self._scalar_bytes and (precision := other_precision(data, size)):
            raise Malformed(f"the values seem to be in {precision} precision, {_ADVICE}")
        self._scalar_bytes = size
        return np.frombuffer(data, ">f8" if size == 8 else ">c16").astype(float if size == 8 else complex)

    def vector(self) -> np.ndarray:
        _, length = self.integers(2).tolist()
        check_claim(length, 1, length)
        return self.scalars(length)

    def has_two_vectors(self) -> bool:
        """Whether a second Vec follows the next, in the precision of the last values that were read."""
        width = self.integer.itemsize
        end = 2 * width + self.next_class(width) * self._scalar_bytes
        return self.stream.tell() + end < self.size and self.next_class(end) == _VEC

    def vectors(self) -> np.ndarray:
        """Those that follow one another from here, as columns."""
        found = [self.vector()]
        while self.next_class() == _VEC:
            found.append(self.vector())
            if len(found[-1]) != len(found[0]):
                raise Malformed(
                    f"Vec {len(found)} has length {len(found[-1])}, but the first has {len(found[0])}"
                )
        return np.column_stack(found)

    def _read(self, dtype: np.dtype, count: int) -> np.ndarray:
        if count * dtype.itemsize > self.size - self.stream.tell():
            raise Malformed("the file is truncated")
        return np.frombuffer(self.stream.read(count * dtype.itemsize), dtype).astype(dtype.newbyteorder("="))
