"""The lines of numbers in a Matrix Market file.

SciPy's reader does the parsing, but sees only blocks of plain lines. Other blocks are rewritten
first, line for line, or refused.
"""

import io
import itertools
import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import IO

import numpy as np
from scipy.sparse import coo_array

from . import text
from .checks import first
from .contents import Array
from .errors import Malformed, quoted
from .feed import Feed, safe_threads
from .grammar import count_plain_lines
from .numerals import SPREADSHEET_ERROR, index_fault, parse_number
from .survey import clean_body

_TAIL_BYTES = 1 << 13
_COMMON_REPAIRS = bytes.maketrans(b"\tdD", b" ee")
_ONE_TO_A_LINE = bytes.maketrans(b" ", b"\n")
_COMMENT = re.compile(rf"%|(?:^| )(?!{SPREADSHEET_ERROR})#")


@dataclass(frozen=True)
class Table:
    """`entries` lines that follow line `start`, each of `values` numbers after two indices or none."""

    stream: IO[bytes]
    start: int
    entries: int
    values: int
    bounds: tuple[int, int] | None = None

    def read(self) -> Array:
        """A COO array in the order of the file if the lines have indices, else a 1-D array."""
        feed = Feed(self._header(self.entries), map(self._for_scipy, self._plain_text()))
        try:
            result = self._parse(feed, self.entries)
        except (ValueError, OverflowError):
            feed.finish()
            self._explain_refusal()
            raise
        feed.finish()
        values = result if isinstance(result, np.ndarray) else result.data
        if (bad := first(~np.isfinite(values))) is not None:
            raise Malformed("the value is infinite in double precision", self.line_of(bad))
        return result

    def line_of(self, entry: int) -> int | None:
        """Reads the file again to find an entry, which spares clean files the bookkeeping."""
        for start, count, block in self._plain_blocks():
            if entry < count:
                return _line_in(block, start, entry)
            entry -= count
        return None

    @property
    def _indices(self) -> int:
        return 2 if self.bounds else 0

    @cached_property
    def _real_indices(self) -> bool:
        """Whether indices are written as 1.0e+00, which SciPy reads only as values: then all numbers go as such."""
        rows = (words for block in self._blocks() for row in io.BytesIO(block) if (words := _words(row)))
        return any(
            not word.isdigit() for words in itertools.islice(rows, 100) for word in words[: self._indices]
        )

    @property
    def _grammar(self) -> tuple[int, int]:
        return (0, self._indices + self.values) if self._real_indices else (self._indices, self.values)

    def _for_scipy(self, block: bytes) -> bytes:
        return block.translate(_ONE_TO_A_LINE) if self._real_indices else block

    def _header(self, entries: int) -> bytes:
        if self._real_indices:
            return f"%%MatrixMarket matrix array real general\n{entries * self._grammar[1]} 1\n".encode()
        field = ("pattern", "real", "complex")[self.values]
        if self.bounds is None:
            return f"%%MatrixMarket matrix array {field} general\n{entries} 1\n".encode()
        rows, columns = self.bounds
        return f"%%MatrixMarket matrix coordinate {field} general\n{rows} {columns} {entries}\n".encode()

    def _parse(self, stream: Feed | io.BytesIO, entries: int) -> Array:
        from scipy.io import mmread

        with safe_threads():
            if self.bounds and not self._real_indices:
                return mmread(stream, spmatrix=False)
            numbers = mmread(stream).ravel() if entries else np.zeros(0)
        if not self.bounds:
            return numbers
        row, column, *parts = numbers.reshape(entries, self._grammar[1]).T
        indices = row.astype(np.int32), column.astype(np.int32)
        if (indices[0] != row).any() or (indices[1] != column).any():
            raise ValueError("an index is not a whole number")
        values = parts[0] + 1j * parts[1] if self.values == 2 else parts[0] if parts else np.ones(entries)
        return coo_array((values, (indices[0] - 1, indices[1] - 1)), self.bounds)

    def _plain_text(self) -> Iterator[bytes]:
        offset = clean_body(self.stream, self.start, self.entries, *self._grammar)
        if offset is None:
            return (block for _, _, block in self._plain_blocks())
        self.stream.seek(offset)
        return iter(partial(self.stream.read, text.BLOCK_BYTES), b"")

    def _explain_refusal(self) -> None:
        for start, count, block in self._plain_blocks():
            try:
                self._parse(io.BytesIO(self._header(count) + self._for_scipy(block)), count)
            except (ValueError, OverflowError):
                self._rewrite(block, start)

    def _plain_blocks(self) -> Iterator[tuple[int, int, bytes]]:
        """Each block in plain form, with the number of lines before it and of entries in it."""
        start, seen, tail = self.start, 0, b""
        for block in self._blocks():
            if not block.endswith(b"\n"):
                self._check_last_line(tail, block, start + block.count(b"\n") + 1, seen)
                block += b"\n"
            tail, original = (tail + block[-_TAIL_BYTES:])[-_TAIL_BYTES:], block
            counts = count_plain_lines(block, *self._grammar)
            if counts is None:
                block = original.translate(_COMMON_REPAIRS)
                counts = count_plain_lines(block, *self._grammar)
            if counts is None:
                block = self._rewrite(original, start)
                counts = sum(map(bool, block.splitlines())), block.count(b"\n")
            count, lines = counts
            if seen + count > self.entries:
                line = _line_in(block, start, self.entries - seen)
                raise Malformed(f"too many entries: the header states {self.entries}", line)
            yield start, count, block
            start, seen = start + lines, seen + count
        if seen < self.entries:
            raise self._truncated(f"after {seen} entries", start)

    def _blocks(self) -> Iterator[bytes]:
        skip = self.start
        for block in text.blocks(self.stream):
            if skip:
                parts = block.split(b"\n", skip)
                skip -= len(parts) - 1
                block = b"" if skip else parts[-1]
            if block:
                yield block

    def _check_last_line(self, tail: bytes, block: bytes, line: int, seen: int) -> None:
        """A last line without a line feed is either a habit of the editor or a cut."""
        rows = [_words(row) for row in (tail + block).rsplit(b"\n", 50)[-50:]]
        if not rows[-1]:
            return
        if len(rows[-1]) < self._indices + self.values or re.search(r"(^|[\d.][edED])[+-]?$", rows[-1][-1]):
            raise self._truncated(f"in the middle of entry {seen + 1}", line)
        if seen + 1 == self.entries:
            text.refuse_cut([row[-1] for row in rows if row], line)

    def _truncated(self, where: str, line: int) -> Malformed:
        return Malformed(
            f"the file is truncated or too short: it ends {where}, but the header states {self.entries}", line
        )

    def _rewrite(self, block: bytes, start: int) -> bytes:
        rows = enumerate(block.splitlines(), start + 1)
        return "".join(self._rewrite_line(_words(row), line) + "\n" for line, row in rows).encode()

    def _rewrite_line(self, words: list[str], line: int) -> str:
        if not words:
            return ""
        width = self._indices + self.values
        if len(words) != width:
            commas = ", with spaces and not commas between them" if "," in "".join(words) else ""
            expected = "1 number" if width == 1 else f"{width} numbers"
            raise Malformed(f"expected {expected}{commas}, found {quoted(' '.join(words))}", line)
        numbers = [parse_number(word, line) for word in words]
        for axis, word, index, size in zip(
            ("row", "column"), words, numbers, self.bounds or (), strict=False
        ):
            if not index.is_integer():
                raise Malformed(f"{axis} index {quoted(word)} is not a whole number", line)
            if not 1 <= index <= size:
                raise Malformed(index_fault(axis, int(index), size), line)
        return " ".join(f"{number:.17g}" for number in numbers)


def _words(row: bytes) -> list[str]:
    return _COMMENT.split(text.decode(row), maxsplit=1)[0].split()


def _line_in(block: bytes, start: int, entry: int) -> int:
    return [line for line, row in enumerate(block.splitlines(), start + 1) if row.strip()][entry]
