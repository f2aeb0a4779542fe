"""Harwell-Boeing and Rutherford-Boeing files: a header, then a matrix by columns in Fortran formats."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.sparse import coo_array

from . import text
from .checks import check_claim, check_filled, check_room, check_square, first
from .contents import Array, Contents, Source
from .errors import WHOLE_SYSTEM, Malformed, quoted
from .fortran import Cards, Format, Run, parse_format
from .numerals import index_fault
from .symmetry import expand

TYPE_LINE = re.compile(r"\s*[rcpiq][suhzr][ae]\s+[+-]?\d", re.IGNORECASE)
_SYMMETRIES = {"s": "symmetric", "h": "hermitian", "z": "skew-symmetric", "u": "general", "r": "general"}
_FORMAT = re.compile(r"\((?:[^()]|\([^()]*\))*\)")


@dataclass(frozen=True)
class _Header:
    code: str
    n: int
    columns: int
    entries: int
    pointers: Format
    indices: Format
    values: Format | None
    line: int
    rhs: "_RightHandSides | None"


@dataclass(frozen=True)
class _RightHandSides:
    sparse: bool
    count: int
    entries: int
    values: Format


def read_matrix(source: Source, solvable: bool) -> Contents:
    lines = text.lines(source.stream)
    header = _read_header(lines, source.capacity, square=True)
    if solvable:
        check_filled((header.n, header.n), header.entries, mirrored=header.code[1] in "shz")
    matrix = _read_body(cards := Cards(lines, header.line), header)
    if header.rhs is None:
        return Contents(matrix)
    rhs = _read_rhs(cards, header, header.rhs)
    while cards.next_line():  # The checksum of a compressed file comes last.
        pass
    has_more = header.rhs.count > 1 and not header.rhs.sparse
    return Contents(matrix, lambda: rhs, all_rhs=partial(_read_full_rhs, source) if has_more else None)


def read_array(source: Source) -> Array:
    """A matrix of any shape, whose columns are right-hand sides."""
    lines = text.lines(source.stream)
    header = _read_header(lines, source.capacity, square=False)
    if header.rhs:
        raise Malformed(WHOLE_SYSTEM)
    return _read_body(Cards(lines, header.line), header)


def _read_body(cards: Cards, header: _Header) -> Array:
    stored, indices = _read_columns(cards, header, header.columns, header.entries, header.values)
    matrix = expand(stored, _SYMMETRIES[header.code[1]], indices.line_of)
    if header.rhs is None and (line := cards.next_line()):
        raise Malformed(f"too many entries: the header states {header.entries}", line)
    return matrix


def _read_full_rhs(source: Source) -> np.ndarray:
    """It reads the file again, so that a fault in a later right-hand side does not cost the matrix or the first."""
    source.stream.seek(0)
    lines = text.lines(source.stream)
    header = _read_header(lines, source.capacity, square=True)
    assert header.rhs
    _read_body(cards := Cards(lines, header.line), header)
    count, layout = header.n * header.rhs.count, header.rhs.values
    values = _read_values(cards, header, count, layout, "right-hand side values", more_follow=True)
    return values.reshape(header.n, -1, order="F")


def _read_header(lines: Iterator[tuple[int, bytes]], capacity: int | None, square: bool) -> _Header:
    rows = ((line, text.decode(row).strip()) for line, row in lines if row.strip())
    # The title may be blank or look like anything, so the header is found by its line of counts.
    line, row = _next_row(rows, 0)
    previous = ""
    while not (TYPE_LINE.match(row) and re.fullmatch(r"[\d\s+-]+", previous)):
        previous, (line, row) = row, _next_row(rows, line)
    has_rhs = any(_integers(previous, line - 1, 3)[4:5])

    code = row[:3].lower()
    if code[2] == "e":
        raise Malformed(
            f"type {code.upper()} is a set of finite elements; only assembled matrices are read", line
        )
    if code[0] == "q" or code[:2] == "pz":
        raise Malformed(f"type {code.upper()} does not hold the values of its matrix", line)
    n, columns, entries = _integers(row[3:], line, 3)[:3]
    check_claim(n, columns, entries, line)
    if square or _SYMMETRIES[code[1]] != "general":
        check_square((n, columns), line)
    check_room(entries, columns + entries, capacity, line)

    line, row = _next_row(rows, line)
    written = _FORMAT.findall(row)
    needed = 2 + (code[0] != "p") + has_rhs
    if len(written) < needed:
        raise Malformed(f"expected {needed} Fortran formats, found {quoted(row)}", line)
    pointers, indices = (parse_format(each, line) for each in written[:2])
    if pointers.letter != "I" or indices.letter != "I":
        raise Malformed("pointers and indices need integer formats, such as (10I8)", line)
    values = None if code[0] == "p" else parse_format(written[2], line)

    rhs = None
    if has_rhs:
        layout = parse_format(written[-1], line)
        line, row = _next_row(rows, line)
        if not (match := re.fullmatch(r"([fm])[a-z ]{0,2}\s*(\d.*)", row, re.IGNORECASE)):
            raise Malformed(
                f"expected the type and number of the right-hand sides, found {quoted(row)}", line
            )
        count, rhs_entries = [*_integers(match[2], line, 1), 0][:2]
        check_claim(n, count, rhs_entries, line)
        rhs = _RightHandSides(match[1] in "mM", count, rhs_entries, layout) if count else None
    return _Header(code, n, columns, entries, pointers, indices, values, line, rhs)


def _next_row(rows: Iterator[tuple[int, str]], line: int) -> tuple[int, str]:
    if (row := next(rows, None)) is None:
        raise Malformed("the file is truncated in its header", line)
    return row


def _integers(row: str, line: int, least: int) -> list[int]:
    words = row.split()
    if len(words) < least or not all(re.fullmatch(r"[+-]?[0-9]{1,99}", word) for word in words):
        raise Malformed(f"expected at least {least} whole numbers, found {quoted(' '.join(words))}", line)
    return [int(word) for word in words]


def _read_columns(
    cards: Cards, header: _Header, columns: int, entries: int, layout: Format | None
) -> tuple[coo_array, Run]:
    pointers = cards.read(columns + 1, header.pointers, "column pointers")
    starts = pointers.values
    if starts[0] != 1:
        hint = ": the file seems to be 0-based" if starts[0] == 0 else ""
        raise Malformed(f"the first column pointer is {starts[0]:.0f}, not 1{hint}", pointers.line_of(0))
    if (bad := first(starts[1:] < starts[:-1])) is not None:
        raise Malformed("a column pointer is less than the one before it", pointers.line_of(bad + 1))
    if starts[-1] != entries + 1:
        cause = f"the column pointers count {starts[-1] - 1:.0f} entries, but the header states {entries}"
        raise Malformed(cause, pointers.line_of(columns))

    indices = cards.read(entries, header.indices, "row indices")
    if (bad := first((indices.values < 1) | (indices.values > header.n))) is not None:
        raise Malformed(index_fault("row", int(indices.values[bad]), header.n), indices.line_of(bad))
    row = indices.values.astype(np.int32) - 1
    column = np.repeat(np.arange(columns, dtype=np.int32), np.diff(starts).astype(np.int64))
    values = _read_values(cards, header, entries, layout, "values") if layout else np.ones(entries)
    return coo_array((values, (row, column)), shape=(header.n, columns)), indices


def _read_values(
    cards: Cards, header: _Header, count: int, layout: Format, what: str, more_follow: bool = False
) -> np.ndarray:
    if header.code[0] == "c":
        return cards.read(2 * count, layout, what, more_follow=more_follow).values.view(np.complex128)
    return cards.read(count, layout, what, more_follow=more_follow).values


def _read_rhs(cards: Cards, header: _Header, rhs: _RightHandSides) -> Array:
    if rhs.sparse:
        return _read_columns(cards, header, rhs.count, rhs.entries, rhs.values)[0]
    return _read_values(cards, header, header.n, rhs.values, "right-hand side values", more_follow=True)
