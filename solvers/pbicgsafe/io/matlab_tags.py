"""Walks the tags of a MATLAB file of version 5 to 7, without keeping its values.

On a wrong tag, SciPy's reader can crash the process or exhaust the memory.
"""

import math
import struct
import zlib
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from .checks import check_claim, check_room
from .errors import Malformed

HEADER_BYTES = 128
_MATRIX, _COMPRESSED = 14, 15
_DATA_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_CELL, _STRUCT, _OBJECT, CHAR, _SPARSE, _FUNCTION, _OPAQUE = 1, 2, 3, 4, 5, 16, 17
NUMERIC = range(_SPARSE, _FUNCTION)
_COMPLEX_FLAG, _LOGICAL_FLAG = 0x800, 0x200
_PIECE_BYTES = 1 << 11  # Each may inflate a thousandfold.
_DAMAGED = "the MATLAB file is damaged"
_CUT = "the file is truncated or damaged: a variable is longer than its place"


@dataclass(frozen=True)
class Tag:
    """What the tags say of an array. Only a single struct has `fields`, and only a sparse array `entries`."""

    name: str = ""
    kind: int = 0
    shape: tuple[int, ...] = ()
    entries: int | None = None
    logical: bool = False
    fields: dict[str, "Tag"] = field(default_factory=dict)


class Stored:
    """One variable of the file."""

    def __init__(self, data: memoryview, compressed: bool, order: str) -> None:
        self._data, self._compressed, self._order = data, compressed, order
        self._pieces, self._piece, self._at = self._unpacked(), memoryview(b""), 0
        self._mislabelled: list[int] = []
        kind, size = struct.unpack(f"{order}II", self._take(8))
        self.tag = self._array(kind, size)
        self.name = self.tag.name
        for _ in self._pieces:  # The checksum comes last.
            pass

    def repaired(self) -> bytearray:
        """The variable uncompressed. Octave labels a sparse logical array as a full one."""
        data = bytearray()
        for piece in self._unpacked():
            data += piece
        for flags in self._mislabelled:
            data[flags + 3 * (self._order == ">")] = _SPARSE
        return data

    def _unpacked(self) -> Iterator[memoryview]:
        if not self._compressed:
            yield self._data
            return
        inflater = zlib.decompressobj()
        for start in range(0, len(self._data), _PIECE_BYTES):
            yield memoryview(inflater.decompress(self._data[start : start + _PIECE_BYTES]))
        if not inflater.eof:
            raise Malformed(_CUT)

    def _take(self, size: int, keep: bool = True) -> bytes:
        taken, self._at = [], self._at + size
        while size > len(self._piece):
            size -= len(self._piece)
            taken += [self._piece] * keep
            if (piece := next(self._pieces, None)) is None:
                raise Malformed(_CUT)
            self._piece = piece
        last, self._piece = self._piece[:size], self._piece[size:]
        return b"".join([*taken, last]) if keep else b""

    def _array(self, kind: int, size: int) -> Tag:
        if kind != _MATRIX:
            raise Malformed(_DAMAGED)
        start, end = self._at, self._at + size
        plain: list[bytes] = []
        sizes, nested = [], []
        while self._at < end:
            kind, size = struct.unpack(f"{self._order}II", head := self._take(8))
            if small := kind >> 16:  # Up to four bytes share the eight of their tag.
                kind, size = kind & 0xFFFF, 0
            if self._at + size > end:
                raise Malformed(_CUT)
            if kind == _MATRIX:
                nested.append(self._array(kind, size))
            elif kind in _DATA_TYPES and not nested:
                plain.append(head[4 : 4 + small] if small else self._take(size, keep=size < 1 << 20))
                sizes.append(small or size)
            else:
                raise Malformed(_DAMAGED)
            self._take(min(-size % 8, end - self._at))
        return self._checked(plain, sizes, nested, start) if plain or nested else Tag()

    def _checked(self, plain: list[bytes], sizes: list[int], nested: list[Tag], start: int) -> Tag:
        if len(plain) < 3 or len(plain[0]) != 8:
            raise Malformed(_DAMAGED)
        flags, room = struct.unpack(f"{self._order}II", plain[0])
        kind, is_complex, logical = flags & 0xFF, bool(flags & _COMPLEX_FLAG), bool(flags & _LOGICAL_FLAG)
        if logical and kind in NUMERIC and len(plain) == 6:
            kind = _SPARSE
            self._mislabelled.append(start + 8)
        shape = () if kind == _OPAQUE else tuple(np.frombuffer(plain[1], f"{self._order}i4").tolist())
        if kind != _OPAQUE and (len(shape) < 2 or min(shape) < 0):
            raise Malformed(_DAMAGED)
        size = math.prod(shape)
        if kind == _SPARSE:
            check_claim(shape[0], shape[1], 0)
        else:
            check_room(size, size, max(self._at - start, 1 << 16))

        # The numbers of plain elements, with the flags, shape and name, and of the arrays that follow them.
        names = []
        if kind in (_STRUCT, _OBJECT):
            (length,) = struct.unpack(f"{self._order}i", plain[-2])
            names = [_name(plain[-1][at : at + length]) for at in range(0, len(plain[-1]), max(length, 1))]
        counts = {
            _CELL: (3, size),
            _STRUCT: (5, size * len(names)),
            _OBJECT: (6, size * len(names)),
            CHAR: (4, 0),
            _SPARSE: (6 + is_complex, 0),
            _FUNCTION: (3, 1),
            _OPAQUE: (4, 1),
        }
        if (len(plain), len(nested)) != counts.get(kind, (4 + is_complex, 0)):
            raise Malformed(_DAMAGED)
        entries = min(sizes[3], max(room, sizes[3] // 4)) if kind == _SPARSE else None
        fields = dict(zip(names, nested, strict=True)) if names and size == 1 else {}
        return Tag(_name(plain[2]), kind, shape, entries, logical, fields)


def stored_variables(data: memoryview) -> Iterator[Stored]:
    order, start = "<" if data[126:128] == b"IM" else ">", HEADER_BYTES
    while start < len(data):
        if start + 8 > len(data):
            raise Malformed("the file is truncated")
        kind, size = struct.unpack_from(f"{order}II", data, start)
        if (end := start + 8 + size) > len(data):
            raise Malformed(_CUT)
        yield Stored(data[start + 8 * (kind == _COMPRESSED) : end], kind == _COMPRESSED, order)
        start = end


def _name(written: bytes) -> str:
    return written.partition(b"\0")[0].decode("latin-1")
