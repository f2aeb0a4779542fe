"""The numbers in the lines of a text table or vector, once it is known how they are written."""

import csv
import io
import re
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from . import text
from .errors import Malformed
from .numerals import SPREADSHEET_ERROR, parse_cell

_COMMENT = re.compile(rf"^\s*(?:%|```)|%(?=\s*[^\W\d])|(?:^|\s)(?!{SPREADSHEET_ERROR})#")
WORD = re.compile(r"""[^\s,;|"'\[\]]+""")
_REPAIRS = bytes.maketrans(b"dD", b"ee")


@dataclass(frozen=True)
class Cells:
    """All numbers in the order of the file, and for each line that has some, its number and how many."""

    values: np.ndarray
    lines: np.ndarray
    counts: np.ndarray
    header: list[str] = field(default_factory=list)
    """The cells of the last title line."""
    title: tuple[int, str] | None = None
    separator: str | None = None
    maybe_decimal: bool = False
    """Whether commas were taken to separate numbers, in lines such as `1,5`."""

    def table(self) -> np.ndarray:
        if (ragged := np.flatnonzero(self.counts != self.counts[0])).size:
            found, first = self.counts[ragged[0]], f"line {self.lines[0]} has {self.counts[0]}"
            hint = ": a cell is missing, or a title needs a # before it" * int(ragged[0] == 1)
            raise Malformed(
                f"found {found} number{'s' * int(found > 1)}, but {first}{hint}", self.lines[ragged[0]]
            )
        return self.values.reshape(len(self.lines), -1)


@dataclass(frozen=True)
class Dialect:
    separator: str | None = None
    """None stands for any run of spaces and tabs."""
    decimal_comma: bool = False
    margin: int = 0
    """The number of empty columns on the left."""
    skipped: frozenset[int] = frozenset()
    """The columns of row labels and notes."""

    def split(self, row: str) -> list[str]:
        row = row.strip().rstrip(";").replace("[", "").replace("]", "")
        if self.separator is None:
            cells = re.findall(r'"[^"]*"|\S+', row) if '"' in row else row.split()
        else:
            cells = next(csv.reader([row], delimiter=self.separator, skipinitialspace=True), [])
        cells = [cell.strip().strip("\"'").strip() for cell in cells]
        while cells and not cells[-1]:
            cells.pop()
        return cells

    def kept(self, cells: list[str]) -> list[str]:
        if not (self.margin or self.skipped):
            return cells
        return [
            cell for column, cell in enumerate(cells) if column >= self.margin and column not in self.skipped
        ]

    def read(self, blocks: list[bytes], line: int) -> Cells:
        """The numbers in blocks of whole lines, which start at `line`."""
        parts = []
        for block in blocks:
            parts.append(self._read_plain(block, line) or self._read_any(block, line))
            line += block.count(b"\n")
        values, lines, counts = map(np.concatenate, zip(*parts, strict=True))
        return Cells(values, lines, counts)

    def _read_plain(self, block: bytes, line: int) -> tuple[np.ndarray, ...] | None:
        """NumPy's reader is ten times as fast, where the block is a bare rectangle of numbers."""
        if self.margin or self.skipped or (self.decimal_comma and self.separator == ","):
            return None
        block = (block.replace(b",", b".") if self.decimal_comma else block).translate(_REPAIRS)
        try:
            rows = block.decode("ascii").split("\n")
            table = np.loadtxt(rows, delimiter=self.separator, comments=None, quotechar='"', ndmin=2)
        except ValueError:
            return None
        lines = np.flatnonzero(np.fromiter(map(len, map(str.strip, rows)), int)) + line
        if len(lines) != len(table) or not np.isfinite(table).all():
            return None
        return table.ravel(), lines, np.full(len(table), table.shape[1])

    def _read_any(self, block: bytes, start: int) -> tuple[np.ndarray, ...]:
        values, lines, counts = [], [], []
        for line, row in filled_rows([block], start):
            cells = self.split(row)
            if any(cells[: self.margin]):
                raise Malformed("the first row starts with an empty cell, but this one does not", line)
            cells = self.kept(cells)
            values += [parse_cell(cell, line, self.decimal_comma) for cell in cells]
            lines.append(line)
            counts.append(len(cells))
        return np.array(values), np.array(lines, int), np.array(counts, int)


def filled_rows(blocks: list[bytes], start: int) -> Iterator[tuple[int, str]]:
    """The lines that hold more than comments and separators."""
    for line, raw in enumerate((raw for block in blocks for raw in io.BytesIO(block)), start):
        row = text.decode(raw)
        if ("#" in row or "%" in row) and (comment := _COMMENT.search(row)):
            row = row[: comment.start()]
        if WORD.search(row):
            yield line, row.rstrip()
