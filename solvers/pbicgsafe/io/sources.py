"""Opens a file through its compression, and tells its format by its content."""

import bz2
import gzip
import io
import lzma
import re
import struct
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from enum import Enum, auto
from pathlib import Path
from typing import Any

from . import octave_text, text
from .contents import Source
from .errors import Malformed
from .harwell_boeing import TYPE_LINE
from .matrix_market import BANNER
from .numpy_files import MAX_DEFLATE_RATIO
from .petsc_binary import integer_type

_COMPRESSIONS: dict[bytes, Callable[..., Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9](1AY&SY|\x17rE8P\x90)": bz2.open,
    rb"\xfd7zXZ\x00": lzma.open,
}
_DAMAGED_BANNER = re.compile(
    r"\S*\s*matrix\s+(coordinate|array)\s+(real|complex|integer|pattern)", re.IGNORECASE
)
_SMALL_BYTES = 1 << 22
_HEAD_BYTES = 1 << 16


class Format(Enum):
    MATRIX_MARKET = auto()
    HARWELL_BOEING = auto()
    MATLAB_V4 = auto()
    MATLAB_V5 = auto()
    MATLAB_V73 = auto()
    NPY = auto()
    NPZ = auto()
    OCTAVE = auto()
    PETSC = auto()
    TAR = auto()
    TEXT = auto()


@contextmanager
def open_source(path: Path) -> Iterator[Source]:
    with ExitStack() as stack:
        file = stack.enter_context(path.open("rb"))
        source = Source(file, path.stat().st_size) if file.seekable() else _in_memory(file.read())
        # Twice, because a web server may compress a file that is compressed already.
        for _ in range(2):
            source = _decompressed(source, stack)
        yield source


def detect(source: Source) -> Format:
    head = _peek(source, _HEAD_BYTES)
    if head[124:128] in (b"\x00\x01IM", b"\x01\x00MI"):
        return Format.MATLAB_V5
    if head[124:128] in (b"\x00\x02IM", b"\x02\x00MI"):
        return Format.MATLAB_V73
    if head.startswith(b"\x93NUMPY"):
        return Format.NPY
    if head.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return Format.NPZ
    if head[257:263] in (b"ustar\0", b"ustar ") and b"\0" in head[:257]:
        return Format.TAR
    if integer_type(head):
        return Format.PETSC
    if _is_matlab_v4(head):
        return Format.MATLAB_V4
    return _detect_text(head)


def _detect_text(head: bytes) -> Format:
    rows = [row for _, raw in text.lines(io.BytesIO(head)) if (row := text.decode(raw).strip())]
    if not rows:
        raise Malformed("the file is empty")
    if any(BANNER.match(row) or _DAMAGED_BANNER.match(row) for row in rows):
        return Format.MATRIX_MARKET
    if octave_text.START.search("\n".join([*rows, ""]).encode()):
        return Format.OCTAVE
    if any(TYPE_LINE.match(row) for row in rows[1:8]):
        return Format.HARWELL_BOEING
    impostors = {
        "<": "is an HTML or XML page, not a matrix file: was the download refused?",
        "version https://git-lfs": "is a Git LFS pointer: run `git lfs pull` to get the file itself",
        "Octave-1-": "is in Octave's binary format: save it with -v7 or -text",
        "\xd0\xcf\x11\xe0": "is an Excel workbook or another Office file: save the sheet as CSV",
        "MATLAB ": "the MATLAB file is truncated or damaged in its header",
        "\x89HDF": "is an HDF5 file, but not a MATLAB one",
    }
    for start, cause in impostors.items():
        if rows[0].startswith(start):
            raise Malformed(cause)
    if "\0" in rows[0]:
        raise Malformed("is a binary file in an unknown format")
    return Format.TEXT


def _is_matlab_v4(head: bytes) -> bool:
    """Version 4 has no signature, but starts with a type code, two sizes, a flag and a name."""
    if len(head) < 22 or not head[20:21].isalpha():
        return False
    for order, machine in (("<", 0), (">", 1000)):
        code, _, _, is_complex, name_length = struct.unpack_from(f"{order}5i", head)
        if 0 <= code - machine <= 52 and is_complex in (0, 1) and 1 < name_length <= 64:
            return True
    return False


def _decompressed(source: Source, stack: ExitStack) -> Source:
    head = _peek(source, 10)
    for signature, opener in _COMPRESSIONS.items():
        if re.match(signature, head):
            bound = source.capacity and source.capacity * MAX_DEFLATE_RATIO if opener is gzip.open else None
            inner = Source(stack.enter_context(opener(source.stream)), bound)
            start = _peek(inner, _SMALL_BYTES)
            return _in_memory(start) if len(start) < _SMALL_BYTES else inner
    return source


def _in_memory(data: bytes) -> Source:
    return Source(io.BytesIO(data), len(data))


def _peek(source: Source, size: int) -> bytes:
    head = source.stream.read(size)
    source.stream.seek(0)
    return head
