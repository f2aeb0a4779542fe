"""Matrix Market files."""

import re
from dataclasses import dataclass

import numpy as np
from scipy.sparse import coo_array

from . import text
from .checks import check_claim, check_filled, check_room, check_square, first
from .contents import Array, Contents, Source
from .errors import Malformed, quoted
from .symmetry import SYMMETRIES, expand
from .table import Table

BANNER = re.compile(r"\s*%+\s*matrix[ _-]?market\s*(?=matrix|vector|$)", re.IGNORECASE)
_VALUES_PER_ENTRY = {"real": 1, "double": 1, "integer": 1, "unsigned-integer": 1, "complex": 2, "pattern": 0}


@dataclass(frozen=True)
class _Header:
    sparse: bool
    field: str
    symmetry: str
    shape: tuple[int, int]
    entries: int
    line: int
    kind: str | None


def read_matrix(source: Source, solvable: bool) -> Contents:
    header = _read_header(source)
    check_square(header.shape, header.line)
    if solvable and header.sparse:
        check_filled(header.shape, header.entries, header.line, mirrored=header.symmetry != "general")
    return Contents(_read_body(source, header), kind=header.kind)


def read_array(source: Source) -> Array:
    return _read_body(source, _read_header(source))


def _read_header(source: Source) -> _Header:
    banner, kind, line = None, None, 0
    for line, raw in text.lines(source.stream):
        row = text.decode(raw).strip()
        if banner is None and (match := BANNER.match(row)):
            banner = _parse_banner(row[match.end() :], line)
        elif match := re.match(r"%\s*kind:\s*(.+)", row):
            kind = kind or match[1]
        elif row and row[0] not in "%#":
            if banner is None:
                raise Malformed(f"expected the %%MatrixMarket banner, found {quoted(row)}", line)
            sparse, field, symmetry = banner
            shape, entries = _parse_sizes(row, sparse, symmetry, line)
            check_claim(*shape, entries, line)
            # A small file is read anyway, to say on which line it ends.
            least_bytes = 2 * entries * (2 * sparse + _VALUES_PER_ENTRY[field])
            if least_bytes > 1 << 16:
                check_room(entries, least_bytes, source.capacity, line)
            return _Header(sparse, field, symmetry, shape, entries, line, kind)
    raise Malformed("the file is truncated: it ends before the line with the sizes", line)


def _parse_banner(row: str, line: int) -> tuple[bool, str, str]:
    words = row.lower().split()
    choices = [("matrix",), ("coordinate", "array"), tuple(_VALUES_PER_ENTRY), SYMMETRIES]
    for word, allowed in zip([*words, "", "", "", ""], choices, strict=False):
        if word not in allowed:
            found = quoted(word) if word else "nothing"
            raise Malformed(f"the banner has {found} where it needs {' or '.join(allowed)}", line)
    if len(words) > 4 and not words[4].startswith("%"):
        raise Malformed(f"the banner has an unknown word, {quoted(words[4])}", line)
    _, layout, field, symmetry = words[:4]
    if field == "pattern" and (layout == "array" or symmetry == "skew-symmetric"):
        raise Malformed("a pattern has no values, so it cannot be an array or skew-symmetric", line)
    return layout == "coordinate", field, symmetry


def _parse_sizes(row: str, sparse: bool, symmetry: str, line: int) -> tuple[tuple[int, int], int]:
    words = row.partition("%")[0].split()
    if len(words) != 2 + sparse or not all(re.fullmatch(r"[+-]?[0-9]{1,99}", word) for word in words):
        expected = "rows, columns and entries" if sparse else "rows and columns"
        raise Malformed(f"expected the numbers of {expected}, found {quoted(row)}", line)
    rows, columns, *stated = map(int, words)
    if symmetry != "general":
        check_square((rows, columns), line)
    if sparse:
        return (rows, columns), stated[0]
    if symmetry == "general":
        return (rows, columns), rows * columns
    return (rows, columns), rows * (rows + (-1 if symmetry == "skew-symmetric" else 1)) // 2


def _read_body(source: Source, header: _Header) -> Array:
    bounds = header.shape if header.sparse else None
    table = Table(source.stream, header.line, header.entries, _VALUES_PER_ENTRY[header.field], bounds)
    stored = table.read()
    values = stored if isinstance(stored, np.ndarray) else stored.data
    if header.field.endswith("integer") and (bad := first(values != np.rint(values))) is not None:
        raise Malformed(f"the banner says integer, but the value is {values[bad]}", table.line_of(bad))
    if not header.sparse:
        if header.symmetry == "general":
            return values.reshape(header.shape, order="F")
        columns, rows = np.triu_indices(header.shape[0], int(header.symmetry == "skew-symmetric"))
        stored = coo_array((values, (rows, columns)), shape=header.shape)
    return expand(stored, header.symmetry, table.line_of)
