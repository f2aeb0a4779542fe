"""PETSc's binary format, read without PETSc.

The file does not say how its PETSc was built. The width of the first class id gives the width of
the integers, and the place where the values end tells real from complex.
"""

import io
from typing import IO

import numpy as np
from scipy.sparse import csr_array

from .checks import check_claim, check_compressed, check_filled, check_room, check_square
from .contents import Contents, Source
from .errors import Malformed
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
    _, n, columns, entries = reader.integers(4).tolist()
    check_claim(n, columns, n * columns if entries == _DENSE else entries)
    check_square((n, columns))
    if entries == _DENSE:
        matrix = reader.scalars(n * n).reshape(n, n)
    else:
        if solvable:
            check_filled((n, n), entries)
        check_room(entries, (n + entries) * reader.integer.itemsize, reader.size)
        lengths = reader.integers(n)
        if (total := lengths.sum(dtype=np.int64)) != entries or lengths.max() > entries:
            raise Malformed(f"the rows hold {total} entries, but the header states {entries}")
        pointers, indices = (
            np.concatenate([[0], np.cumsum(lengths, dtype=np.int64)]),
            reader.integers(entries),
        )
        check_compressed(pointers, indices, n, n)
        matrix = csr_array((reader.scalars(entries), indices, pointers.astype(indices.dtype)), shape=(n, n))
    return Contents(matrix, reader.vector if reader.next_class() == _VEC else None)


def read_array(source: Source) -> np.ndarray:
    reader = _Reader(source.stream)
    if reader.next_class() != _VEC:
        raise Malformed("starts with a PETSc matrix, not a vector")
    return reader.vector()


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

    def _read(self, dtype: np.dtype, count: int) -> np.ndarray:
        if count * dtype.itemsize > self.size - self.stream.tell():
            raise Malformed("the file is truncated")
        return np.frombuffer(self.stream.read(count * dtype.itemsize), dtype).astype(dtype.newbyteorder("="))
