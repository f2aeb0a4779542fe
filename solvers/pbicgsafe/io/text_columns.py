"""Several right-hand sides in a text table: a column for each, or lines of row, column and value."""

import re

import numpy as np
from scipy.sparse import coo_array

from .cells import Cells
from .checks import check_claim, first
from .contents import Array, Source
from .errors import Malformed
from .plain_text import bad_indices, counts_up, index_columns, vector_in
from .sniffing import read_cells

_INDEX = re.compile(r"i|n|no\.?|nr\.?|id|idx|ind|index|dof|(row|node)([ _]?(id|index|number))?")
_EVERY_COLUMN = "set all_columns (--all-columns) if each column is a right-hand side"


def read(source: Source, length: int, all_columns: bool, may_be_complex: bool) -> Array:
    """A file that can be read as one vector is that, unless `all_columns` is set."""
    cells = read_cells(source.stream, length)
    names_indices = bool(index_columns(_names(cells)))
    is_table = cells.counts[0] > 1 and (cells.counts == cells.counts[0]).all()
    if names_indices and (all_columns or len(cells.lines) != length):
        return _sparse(cells, length)
    if all_columns and (table := _with_rows(cells, length)) is not None:
        return _without_index(table, _names(cells))[0]
    if all_columns and is_table and _could_be_entries(cells.table(), length):
        return _sparse(cells, length)
    try:
        return vector_in(cells, source, length, None)
    except Malformed:
        # Lines such as `1,5` may be one number each, and the vector's reader has said what is wrong with those.
        if cells.maybe_decimal and not _names(cells):
            raise
        if names_indices:
            return _sparse(cells, length)
        if (table := _with_rows(cells, length)) is not None:
            return _dense(table, cells, may_be_complex)
        if is_table and _could_be_entries(cells.table(), length):
            return _sparse(cells, length)
        if is_table and len(cells.lines) > 1 and cells.values.size > length:
            return cells.table()  # whose shape is refused by name
        raise


def _names(cells: Cells) -> list[str]:
    return [name.lower() for name in cells.header] if len(cells.header) == cells.counts[0] else []


def _with_rows(cells: Cells, length: int) -> np.ndarray | None:
    """The table, if it has a line for each row. A line above them may give its shape, or number its columns."""
    width, above = int(cells.counts[-1]), cells.values[: cells.counts[0]].tolist()
    if len(cells.lines) == length + 1 and width > 1 and above in ([length, width], list(range(width))):
        return Cells(cells.values[len(above) :], cells.lines[1:], cells.counts[1:]).table()
    if len(cells.lines) != length or cells.counts.max() == 1:
        return None
    if cells.separator and len(cells.header) > cells.counts.max():
        cause = f"the header names {len(cells.header)} columns, but only {cells.counts.max()} have numbers"
        raise Malformed(cause, cells.lines[0])
    return cells.table()


def _without_index(table: np.ndarray, names: list[str]) -> tuple[np.ndarray, list[str]]:
    for column, name in enumerate(names):
        if _INDEX.fullmatch(name) and counts_up(table[:, column]):
            return np.delete(table, column, axis=1), names[:column] + names[column + 1 :]
    return table, names


def _dense(whole: np.ndarray, cells: Cells, may_be_complex: bool) -> np.ndarray:
    """Refuses a table that has another reading."""
    table, names = _without_index(whole, _names(cells))
    if names and [name[:2] for name in names] == ["re", "im"] * (len(names) // 2):
        return table[:, ::2] + 1j * table[:, 1::2]
    if not names and _could_be_entries(table, len(table)):
        doubt = "these could be lines of row, column and value: write the header i,j,v above them if they are"
    elif table is whole and counts_up(table[:, 0]):
        doubt = "the first column could number the rows: name it i in a header if it does"
    elif table is whole and (index := next(filter(_INDEX.fullmatch, names), None)):
        doubt = f"the column {index} could number the rows, but does not count up from 0 or 1: sort the lines by it"
    elif may_be_complex and not names and table.shape[1] == 2 and np.isrealobj(table):
        doubt = "the two columns could be one complex vector: name them re and im in a header if they are"
    else:
        return table
    raise Malformed(f"holds {whole.shape[1]} columns, and {doubt}, or {_EVERY_COLUMN}", cells.lines[0])


def _could_be_entries(table: np.ndarray, length: int) -> bool:
    """Whether each line could give a different entry of a matrix with this many rows and no empty column."""
    if table.shape[1] not in (3, 4) or bad_indices(table[:, :2]).any():
        return False
    row, columns = table[:, 0].real, np.unique(table[:, 1].real)
    fits = counts_up(columns) and columns[0] <= row.min() and row.max() < length + columns[0]
    return bool(fits) and len(np.unique(table[:, :2].real, axis=0)) == len(table)


def _sparse(cells: Cells, length: int) -> coo_array:
    """The first right-hand side, which is numbered 0 or 1, shows where the indices start."""
    table, names = cells.table(), _names(cells)
    axes = index_columns(names) or [0, 1]
    real, *imaginary = (column for column in range(table.shape[1]) if column not in axes)
    if imaginary and names and not re.search(r"^im|imag|[ _]im", names[imaginary[0]]):
        raise Malformed(f"a fourth column must be the imaginary part, named im, but the header is {names}")
    if (bad := first(bad_indices(table[:, axes]).ravel())) is not None:
        raise Malformed("an index is negative or not a whole number", cells.lines[bad // 2])
    row, column = table[:, axes].real.T
    if (base := int(column.min())) > 1:
        raise Malformed(f"the columns start at {base}, so it is unclear whether indices count from 0 or 1")
    if (bad := first((row < base) | (row >= length + base))) is not None:
        cause = f"row index {row[bad]:.0f} is not from {base} to {length - 1 + base}, as the columns start at {base}"
        raise Malformed(cause, cells.lines[bad])
    check_claim(length, count := int(column.max()) + 1 - base, len(table), claimant="the indices claim")
    values = table[:, real] + 1j * table[:, imaginary[0]] if imaginary else table[:, real]
    return coo_array((values, (row.astype(np.int32) - base, column.astype(np.int32) - base)), (length, count))
