"""Matrices and vectors in text that has no header to say what it is."""

import re

import numpy as np
from scipy.sparse import coo_array

from .cells import Cells
from .checks import check_claim, first
from .contents import Array, Choices, Source
from .errors import Malformed, quoted
from .sniffing import read_cells

_AXES = (r"i|r|ia|rows?([ _]?(i|id|idx|ind|index))?", r"j|c|ja|col(umn)?s?([ _]?(j|id|idx|ind|index))?")


def index_columns(names: list[str]) -> list[int]:
    """Where a header in lower case has the row and the column of lines of `i j v`. Empty if it has not."""
    axes = [column for axis in _AXES for column, name in enumerate(names) if re.fullmatch(axis, name)]
    return axes if len(axes) == 2 and len(names) in (3, 4) and not {"a", "b"} <= set(names) else []


def read_matrix(source: Source, choices: Choices) -> Array:
    cells = read_cells(source.stream)
    table, lines = cells.table(), cells.lines
    rows, width = table.shape
    names = [name.lower() for name in cells.header] if len(cells.header) == width else []
    named = bool(axes := index_columns(names))
    # pandas writes the numbers of the columns above them.
    numbered = rows == width + 1 and np.array_equal(table[0], np.arange(width))
    square = rows == width or numbered
    layout = choices.layout or ("triplets" if named else None)
    if layout is None:
        triplets = width in (3, 4) and not bad_indices(table[:, :2]).any()
        if square and triplets:
            raise Malformed(
                f"this {rows} x {width} table could be lines of row, column and value, or a dense matrix: "
                "set layout (--layout) to triplets or dense"
            )
        layout = "dense" if square else "triplets"
    if layout == "dense":
        return table[int(numbered) :]
    if width not in (3, 4):
        dense = "" if choices.layout else "a square matrix, nor "
        raise Malformed(f"this {rows} x {width} table is not {dense}lines of row, column and value")
    if named:
        order = axes + [column for column in range(width) if column not in axes]
        table, names = table[:, order], [names[column] for column in order]
    if width == 4 and names and not any(re.search(r"^im|imag|[ _]im", name) for name in names[3:]):
        raise Malformed(f"a fourth column must be the imaginary part, named im, but the header is {names}")
    return _from_triplets(table, lines, choices)


def bad_indices(indices: np.ndarray) -> np.ndarray:
    return (indices.real < 0) | (indices != np.rint(indices.real))


def _from_triplets(table: np.ndarray, lines: np.ndarray, choices: Choices) -> coo_array:
    """As MATLAB's spconvert: the largest indices give the size, and a fourth column is the imaginary part."""
    if (bad := first(bad_indices(table[:, :2]).ravel())) is not None:
        index = f"{('row', 'column')[bad % 2]} index {table[bad // 2, bad % 2]:g}"
        dense = (
            "" if choices.layout else f"; nor is the {len(table)} x {table.shape[1]} table a square matrix"
        )
        raise Malformed(f"{index} is negative or not a whole number{dense}", lines[bad // 2])
    row, column = table[:, 0].real, table[:, 1].real
    if (
        len(table) > 1
        and row[0] == column[0] == max(row.max(), column.max())
        and table[0, 2] == len(table) - 1
    ):
        raise Malformed(
            "this line could be an entry, or the sizes: move an entry further down; delete the sizes, or put "
            "the %%MatrixMarket banner above them",
            lines[0],
        )
    if len(table) > 1 and np.array_equal(table[0], np.arange(table.shape[1])):
        raise Malformed(
            "this line could number the columns: delete it, or move an entry further down", lines[0]
        )
    base = _base(row, column) if choices.base is None else choices.base
    if (bad := first((row < base) | (column < base))) is not None:
        raise Malformed("an index is 0, but base (--base) is 1", lines[bad])
    rows, columns = int(row.max()) + 1 - base, int(column.max()) + 1 - base
    check_claim(rows, columns, len(table), claimant="the indices claim")
    if rows != columns:
        last = max(rows, columns) - 1 + base
        raise Malformed(
            f"as lines of row, column and value, the matrix is {rows} x {columns}, not square; "
            f"if its last rows or columns are empty, add the entry {last} {last} 0"
        )
    values = table[:, 2] + 1j * table[:, 3] if table.shape[1] == 4 else table[:, 2]
    return coo_array((values, (row.astype(np.int32) - base, column.astype(np.int32) - base)), (rows, columns))


def _base(row: np.ndarray, column: np.ndarray) -> int:
    """The one that leaves the matrix a first row and column."""
    if row.min() == column.min() == 0 or min(row.min(), column.min()) == 1:
        return int(min(row.min(), column.min()))
    raise Malformed(
        f"the rows start at {row.min():.0f} and the columns at {column.min():.0f}, so it is unclear whether "
        "indices count from 0 or 1: set base (--base) to 0 or 1"
    )


def read_vector(source: Source, length: int, variable: str | None) -> np.ndarray:
    return vector_in(read_cells(source.stream, length), source, length, variable)


def vector_in(cells: Cells, source: Source, length: int, variable: str | None) -> np.ndarray:
    """The numbers line by line, or one column of a table."""
    columns = len(cells.lines) == length and len(cells.header) == cells.counts[0] > 1
    if variable is not None:
        if variable not in cells.header or len(cells.header) != cells.counts[0]:
            raise Malformed(f"has no column headed {quoted(variable)}")
        return cells.table()[:, cells.header.index(variable)]
    if cells.maybe_decimal and not columns and (cells.values.size != length or (cells.counts[:-1] < 2).any()):
        if (cells.counts == 2).all() and counts_up(cells.table()[:, 0]):
            raise Malformed(
                "each line could be a number with a decimal comma, or an index and a value: "
                "write decimal points, or a header such as i,b"
            )
        cells = read_cells(source.stream, one_column=True)
    if cells.separator and len(cells.header) > cells.counts.max() == 1:
        raise Malformed(
            f"the header names {len(cells.header)} columns, but only one has numbers", cells.lines[0]
        )
    if len(cells.header) == cells.counts[0] == 2 and counts_up(cells.values[::2]) and not columns:
        raise Malformed(f"the vector has length {len(cells.lines)}, but the matrix has {length} rows")
    if cells.values.size == length:
        return cells.values
    if cells.values.size == length + 1 and cells.counts[0] == 1 and cells.values[0] == length:
        return cells.values[1:]  # The first line gives the length.
    if columns or (len(cells.lines) == length and (cells.counts == cells.counts[0]).all()):
        return _column(cells, columns)
    raise _wrong_length(cells, length)


def counts_up(column: np.ndarray) -> bool:
    return len(column) > 1 and column[0] in (0, 1) and bool((np.diff(column) == 1).all())


def _column(cells: Cells, headed: bool) -> np.ndarray:
    table, names = cells.table(), [name.lower() for name in cells.header] if headed else []
    if [name[:2] for name in names] == ["re", "im"]:
        return table[:, 0] + 1j * table[:, 1]
    if "b" in names:
        return table[:, names.index("b")]
    if len(names) == 2 and counts_up(table[:, 0]) != counts_up(table[:, 1]):
        return table[:, int(counts_up(table[:, 0]))]
    raise Malformed(
        f"holds {table.shape[1]} columns, not one vector: under a header, name the one to use b or set "
        "rhs_variable (--rhs-variable) to its name, or name two columns re and im; or solve with --all-columns",
        cells.lines[0],
    )


def _wrong_length(cells: Cells, length: int) -> Malformed:
    size = cells.values.size
    cause = f"the vector has length {size}, but the matrix has {length} rows"
    if size > length:
        hint = "; if the first line is a title, start it with #" * int(size - cells.counts[0] == length)
        return Malformed(cause + hint, cells.lines[np.searchsorted(cells.counts.cumsum(), length, "right")])
    if cells.title:
        cause += f"; line {cells.title[0]}, {quoted(cells.title[1])}, was taken as a title"
    if (gap := first(np.diff(cells.lines) > 1)) is not None:
        cause += f"; line {cells.lines[gap] + 1} is blank or a comment"
    return Malformed(f"the file is truncated or too short: {cause}", cells.lines[-1])
