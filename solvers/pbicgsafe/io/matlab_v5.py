"""MATLAB files of versions 4 to 7, through SciPy."""

import math
import struct
import zlib
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.sparse import issparse

from .checks import check_claim, check_compressed, check_room
from .contents import Array, Source
from .errors import Malformed
from .matlab import Variables

_MATRIX, _COMPRESSED = 14, 15
_DATA_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_CELL, _STRUCT, _OBJECT, _CHAR, _SPARSE, _FUNCTION, _OPAQUE = 1, 2, 3, 4, 5, 16, 17
_COMPLEX_FLAG = 0x800
_DAMAGED = "the MATLAB file is damaged"


def read_v5(source: Source) -> Variables:
    _check_file(memoryview(source.stream.read()))
    return read_v4(source)


def read_v4(source: Source) -> Variables:
    from scipy.io import loadmat

    source.stream.seek(0)
    found: dict[str, Any] = {}
    for name, value in loadmat(source.stream, spmatrix=False).items():
        if isinstance(value, np.ndarray) and value.dtype.names and value.size == 1:
            found |= {f"{name}.{field}": value[field].item() for field in value.dtype.names}
        elif not name.startswith("__"):
            found[name] = value
    types = {name: value.dtype.kind for name, value in found.items() if hasattr(value, "dtype")}
    shapes = {name: found[name].shape for name, kind in types.items() if kind in "biufc"}
    kind = "".join(found["Problem.kind"].ravel()) if types.get("Problem.kind") == "U" else None
    return Variables(shapes, lambda name: _checked(found[name]), kind or None)


def _checked(array: Array) -> Array:
    if not isinstance(array, np.ndarray) and issparse(array) and array.format == "csc":
        check_compressed(array.indptr, array.indices, array.shape[1], array.shape[0])
    return array


def _check_file(data: memoryview) -> None:
    """Walks the tags first: on a wrong one, SciPy's reader can crash the process or exhaust the memory."""
    order = "<" if data[126:128] == b"IM" else ">"
    for tag, body in _elements(data[128:], order, padded=False):
        if tag == _COMPRESSED:
            tag, body = next(_elements(memoryview(zlib.decompress(body)), order), (0, body))
        _check_array(tag, body, order)


def _elements(data: memoryview, order: str, padded: bool = True) -> Iterator[tuple[int, memoryview]]:
    start = 0
    while start < len(data):
        if start + 8 > len(data):
            raise Malformed("the file is truncated")
        tag, size = struct.unpack_from(f"{order}II", data, start)
        if small := tag >> 16:  # Up to four bytes share the eight of their tag.
            yield tag & 0xFFFF, data[start + 4 : start + 4 + min(small, 4)]
            size = 0
        elif start + 8 + size > len(data):
            raise Malformed("the file is truncated or damaged: a variable is longer than its place")
        else:
            yield tag, data[start + 8 : start + 8 + size]
        start += 8 + size + (-size % 8 if padded else 0)


def _check_array(tag: int, body: memoryview, order: str) -> None:
    if tag != _MATRIX:
        raise Malformed(_DAMAGED)
    parts = list(_elements(body, order))
    if not parts:
        return
    if len(parts) < 3 or len(parts[0][1]) != 8:
        raise Malformed(_DAMAGED)
    (flags,) = struct.unpack_from(f"{order}I", parts[0][1])
    kind, is_complex = flags & 0xFF, bool(flags & _COMPLEX_FLAG)
    shape = [] if kind == _OPAQUE else np.frombuffer(parts[1][1], f"{order}i4").tolist()
    if kind != _OPAQUE and (len(shape) < 2 or min(shape) < 0):
        raise Malformed(_DAMAGED)
    size = math.prod(shape)
    if kind == _SPARSE:
        check_claim(shape[0], shape[1], 0)
    else:
        check_room(size, size, max(len(body), 1 << 16))

    # The numbers of plain elements, with the flags, shape and name, and of the arrays that follow them.
    if kind in (_STRUCT, _OBJECT):
        plain = 5 + (kind == _OBJECT)
        (name_length,) = struct.unpack(f"{order}i", parts[plain - 2][1])
        nested = size * (len(parts[plain - 1][1]) // max(name_length, 1))
    else:
        counts = {
            _CELL: (3, size),
            _CHAR: (4, 0),
            _SPARSE: (6 + is_complex, 0),
            _FUNCTION: (3, 1),
            _OPAQUE: (4, 1),
        }
        plain, nested = counts.get(kind, (4 + is_complex, 0))
    if len(parts) != plain + nested or any(tag not in _DATA_TYPES for tag, _ in parts[:plain]):
        raise Malformed(_DAMAGED)
    for part in parts[plain:]:
        _check_array(*part, order)
