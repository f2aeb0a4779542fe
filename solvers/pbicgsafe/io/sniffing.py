"""Works out how a text table is written, by a program, a spreadsheet or a person: titles, separators, labels."""

import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain, islice, pairwise, zip_longest
from typing import IO

from . import text
from .cells import WORD, Cells, Dialect, filled_rows
from .errors import Malformed
from .numerals import looks_numeric

_WITH_DECIMAL_COMMA = re.compile(r"[^,.]+(,\d[^,.]*)?")
_NOT_THOUSANDS = re.compile(rb",(?:(?<=\d{4},)|(?<=(?<!\d)0,)|(?=\d)(?!\d{3}(?![\deEdD])))")
_SAMPLE_ROWS = 1000


def read_cells(stream: IO[bytes], length: int = 0, *, one_column: bool = False) -> Cells:
    """A line has room for `length` numbers, however many. With `one_column`, a line such as `1,5` is one number."""
    blocks = list(text.blocks(stream, 64 * length))
    title, start = _title(filled_rows(blocks, 1))
    blocks = _from_line(blocks, start)
    sample = [row for _, row in islice(filled_rows(blocks[:1], start), _SAMPLE_ROWS)]
    separator, maybe_decimal = _separator(sample)
    dialect = Dialect(None if one_column else separator)
    rows = [dialect.split(row) for row in sample]
    header = dialect.split(title[1]) if title else []
    skipped = set()
    if title and _has_row_labels(title[1], sample[0], dialect):
        header, skipped = ["", *header[1 - len(rows[0]) :]], {0}
    if title and (dialect.separator or "\t" in title[1]) and len(rows) > 1:
        columns = enumerate(islice(zip_longest(*rows, fillvalue=""), len(header)))
        skipped |= {column for column, cells in columns if any(cells) and not any(map(_has_number, cells))}
    margin = next((column for column, cell in enumerate(rows[0]) if cell), 0)
    dialect = Dialect(dialect.separator, _has_decimal_commas(blocks, dialect), margin, frozenset(skipped))
    cells = dialect.read(blocks, start)
    if not blocks[-1].endswith(b"\n"):
        tail = [row for _, row in filled_rows([b"".join(blocks[-2:])[-(1 << 13) :]], 0)][-50:]
        last = [cell.replace(",", ".") for row in tail for cell in dialect.kept(dialect.split(row))[-1:]]
        text.refuse_cut(last, int(cells.lines[-1]))
    return replace(
        cells,
        header=dialect.kept(header),
        title=title,
        separator=dialect.separator,
        maybe_decimal=maybe_decimal,
    )


def _title(rows: Iterator[tuple[int, str]]) -> tuple[tuple[int, str] | None, int]:
    """The last line above the numbers, and the line at which they start."""
    title = None
    for (line, row), (below, following) in pairwise(chain(rows, [(0, "")])):
        dialect = Dialect(_separator([following])[0] if following else None)
        if following and _has_row_labels(row, following, dialect):
            return (line, row), below
        if title and dialect.separator:  # Rows under a header may be mostly notes.
            names, own, next_ones = (
                [*map(_has_number, dialect.split(each))] for each in (title[1], row, following)
            )
            if any(own) and own == next_ones and names == [False] * len(own):
                return title, line
        numeric = [looks_numeric(word) for word in WORD.findall(row[:4096])]
        if 2 * sum(numeric) > len(numeric) or numeric[:2] == [True, True]:
            return title, line
        title = line, row
    raise Malformed("holds no lines of numbers, and is in no other known format")


def _has_number(cell: str) -> bool:
    return any(map(looks_numeric, WORD.findall(cell)))


def _from_line(blocks: list[bytes], start: int) -> list[bytes]:
    while (lines := blocks[0].count(b"\n")) < start and len(blocks) > 1:
        blocks, start = blocks[1:], start - lines
    return [blocks[0].split(b"\n", start - 1)[-1], *blocks[1:]]


def _separator(rows: list[str]) -> tuple[str | None, bool]:
    """And whether, being a comma, it could be a decimal comma too."""
    for separator in ";|":
        if any(separator in row.rstrip("; ]") for row in rows):
            return separator, False
    unquoted = [re.sub(r'"[^"]*"', "0", row).rstrip(";").split() for row in rows]
    words = [word for row in unquoted for word in row]
    spaced = len(unquoted[0]) > 1 and (
        "," not in "".join(unquoted[0]) or re.search(r"[^,\s]\t+[^,\s]", rows[0])
    )
    if spaced or not any("," in word for word in words):
        return None, False
    if not all(map(_WITH_DECIMAL_COMMA.fullmatch, words)):
        return ",", False
    return (",", not any('"' in row for row in rows)) if len(words) == len(rows) else (None, False)


def _has_row_labels(header: str, row: str, dialect: Dialect) -> bool:
    """Whether the header leaves a gap above the first column, as pandas and R do."""
    names, cells = [name for name in dialect.split(header) if name], dialect.split(row)
    gap = re.match(r'("")?[,;\t]', header) and not re.match(r"[,;\t]", row)
    quoted_labels = header.startswith('"') and row.startswith('"') and row.count('"') == 2
    fits = 0 < len(names) == len(cells) - 1 and looks_numeric(cells[-1].replace(",", "."))
    # The names may be numbers, but only those that count the columns: any others are a row with a cell missing.
    counting = [[str(first + column) for column in range(len(cells) - 1)] for first in (0, 1)]
    named = names in counting or not all(looks_numeric(name.replace(",", ".")) for name in names)
    return bool(gap or quoted_labels) and fits and named


def _has_decimal_commas(blocks: list[bytes], dialect: Dialect) -> bool:
    """Not beside decimal points, nor if each comma may as well mark thousands, as in `1,500`."""
    if dialect.separator == ",":
        blocks = [b" ".join(re.findall(rb'"[^"\n]*"', block)) + b"." * (b"." in block) for block in blocks]
    if any(b"." in block for block in blocks):
        return False
    return dialect.separator == ";" or any(map(_NOT_THOUSANDS.search, blocks))
