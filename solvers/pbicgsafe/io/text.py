"""Text as people save it, turned into blocks of bytes with line feeds."""

import codecs
import re
from collections.abc import Iterator, Sequence
from functools import partial
from typing import IO

from .errors import Malformed, quoted

# Large enough to hide the cost of a NumPy call, small enough to stay in the cache.
BLOCK_BYTES = 1 << 20
MAX_LINE_BYTES = 1 << 24

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_SHAPE = str.maketrans("123456789-", "000000000+")


def blocks(stream: IO[bytes], longest: int = 0) -> Iterator[bytes]:
    """The text from its start, in whole lines. Only the last block may lack a final line feed."""
    rest, longest = b"", max(longest, MAX_LINE_BYTES)
    for piece in _pieces(stream):
        # A carriage return at the very end may be half of a pair.
        end = piece.rfind(b"\n") + 1 or piece.rfind(b"\r", 0, -1) + 1
        if end:
            yield _with_line_feeds(rest + memoryview(piece)[:end])
            rest = b""
        rest += piece[end:]
        if len(rest) > longest:
            raise Malformed(f"a line is longer than {longest >> 20} MB: this is not a matrix file")
    if rest := rest.rstrip(b"\x1a"):  # The end-of-file mark of DOS.
        yield _with_line_feeds(rest)


def lines(stream: IO[bytes]) -> Iterator[tuple[int, bytes]]:
    """Each line with its number, and with its line feed if it has one."""
    return enumerate((line for block in blocks(stream) for line in block.splitlines(keepends=True)), 1)


def decode(line: bytes) -> str:
    try:
        return line.decode().replace("\ufeff", "")
    except UnicodeDecodeError:
        return line.decode("latin-1")


def looks_cut(numbers: Sequence[str]) -> bool:
    """Whether the last number is only the start of the fixed format that those before it share."""
    *others, last = [re.sub(r"^[+-]?\d*", "", number).translate(_SHAPE) for number in numbers] or [""]
    if len(others) < 3 or len(set(others)) > 1:
        return False
    # People do write 1.5, 2.5, 3.5, 4. Only a longer tail speaks of a program's format.
    return len(others[0]) > 4 and others[0] != last and others[0].startswith(last)


def refuse_cut(numbers: Sequence[str], line: int) -> None:
    """For the last numbers of a file that lacks a final line feed."""
    if looks_cut(numbers):
        raise Malformed(
            f"the file seems truncated in its last number, {quoted(numbers[-1])}; "
            "if that is complete, end the file with a line break",
            line,
        )


def _pieces(stream: IO[bytes]) -> Iterator[bytes]:
    stream.seek(0)
    head = stream.read(4)
    stream.seek(len(codecs.BOM_UTF8) if head.startswith(codecs.BOM_UTF8) else 0)
    pieces = iter(partial(stream.read, BLOCK_BYTES), b"")
    if encoding := _wide_encoding(head):
        return (text.encode() for text in codecs.iterdecode(pieces, encoding, "replace"))
    return pieces


def _wide_encoding(head: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            return encoding
    zeros = "".join("x" if byte else "0" for byte in head)
    return {"x0x0": "utf-16-le", "0x0x": "utf-16-be"}.get(zeros)


def _with_line_feeds(block: bytes) -> bytes:
    if b"\r" not in block:
        return block
    return block.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
