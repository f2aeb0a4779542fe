"""From a path to a checked matrix or vector, by way of the reader for its format."""

import os
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from pathlib import Path

import numpy as np
from scipy.sparse import csr_array

from . import (
    harwell_boeing,
    matlab_v5,
    matrix_market,
    numpy_files,
    octave_text,
    petsc_binary,
    plain_text,
    text_columns,
)
from .archive import open_archive
from .checks import as_columns, as_matrix, as_vector, check_filled, has_columns
from .contents import Array, Choices, Contents, Source, System
from .errors import WHOLE_SYSTEM, Malformed, blaming
from .matlab_v73 import open_v73
from .paths import sibling_rhs
from .sources import Format, detect, open_source
from .variables import Variables, pick_columns, pick_matrix, pick_vector

_NAMED = (Format.MATLAB_V4, Format.MATLAB_V5, Format.MATLAB_V73, Format.OCTAVE, Format.NPZ)
_UNNAMED_RHS = "has no named arrays, so rhs_variable (--rhs-variable) does not apply"


def read_matrix(
    path: str | os.PathLike[str],
    *,
    variable: str | None = None,
    layout: str | None = None,
    base: int | None = None,
    solvable: bool = False,
) -> csr_array:
    """The square matrix in a file of any supported format.

    Indices are sorted, duplicates summed and stored zeros dropped. Values are float64 or complex128.
    Raises `MatrixFileError` for a file that is missing, wrong or ambiguous.

    `variable` names the matrix among a file's arrays. For a text table, `layout` is "triplets" or "dense",
    and `base` is the first index, 0 or 1. With `solvable`, a file with too few entries to fill every row is
    refused before anything is allocated for its rows.
    """
    return read_system(
        path, variable=variable, layout=layout, base=base, solvable=solvable, read_rhs=False
    ).matrix


def read_system(
    path: str | os.PathLike[str],
    *,
    variable: str | None = None,
    layout: str | None = None,
    base: int | None = None,
    rhs_variable: str | None = None,
    solvable: bool = False,
    read_rhs: bool = True,
    all_columns: bool = False,
) -> System:
    """As `read_matrix`, with the first right-hand side in the file, or in NAME_b.* beside it.

    `rhs_variable` names it, if it is not `b`. Without `read_rhs`, the result only says where it is.
    With `all_columns`, several right-hand sides come as the columns of a matrix, as from `read_columns`.
    """
    path = Path(path)
    with _open_matrix(path, Choices(variable, layout, base, rhs_variable, solvable)) as contents:
        if rhs_variable and not contents.variable and (contents.rhs or not sibling_rhs(path)):
            raise Malformed(_UNNAMED_RHS)
        if solvable and not isinstance(contents.matrix, np.ndarray):
            check_filled(contents.matrix.shape, contents.matrix.nnz)
        matrix, rhs, source, has_more = as_matrix(contents.matrix), None, None, False
        n = matrix.shape[0]
        if load := (all_columns and contents.all_rhs) or contents.rhs:
            source = f"{contents.rhs_name or ('the vector' if load is contents.rhs else 'the vectors')} in {path.name}"
            if read_rhs:
                with blaming(f"{path} (right-hand side)"):
                    rhs, has_more = (as_columns(load(), n), False) if all_columns else _first(load(), n)
                has_more |= load is contents.rhs and contents.all_rhs is not None
        elif siblings := sibling_rhs(path):
            source = siblings[0].name
            if read_rhs and all_columns:
                rhs = read_columns(siblings[0], n, variable=rhs_variable, all_columns=True)
            elif read_rhs:
                with blaming(siblings[0]), open_source(siblings[0]) as sibling:
                    rhs, has_more = _first(_vector_array(sibling, detect(sibling), n, rhs_variable), n)
        return System(matrix, rhs, contents.kind, contents.variable, source, has_more)


def read_vector(path: str | os.PathLike[str], length: int, *, variable: str | None = None) -> np.ndarray:
    """The vector in a file, which must have `length` finite entries. `variable` names an array or a column."""
    with blaming(path := Path(path)), open_source(path) as source:
        return as_vector(_vector_array(source, detect(source), length, variable), length)


def read_columns(
    path: str | os.PathLike[str],
    length: int,
    *,
    variable: str | None = None,
    all_columns: bool = False,
    may_be_complex: bool = True,
) -> np.ndarray | csr_array:
    """What `read_vector` gives, or else the file's matrix of right-hand sides, dense or sparse, with `length` rows.

    With `all_columns`, a file that could be either is the matrix. Two columns of text with no header could be one
    complex vector, so they need `all_columns`, or `may_be_complex=False`.
    """
    with blaming(path := Path(path)), open_source(path) as source:
        found = detect(source)
        if found in _NAMED:
            with _open_variables(source, found) as variables:
                array = pick_columns(variables, variable, length, all_columns)
        elif variable:
            array = _vector_array(source, found, length, variable)
        elif found is Format.TEXT:
            array = text_columns.read(source, length, all_columns, may_be_complex)
        elif found is Format.PETSC:
            array = petsc_binary.read_columns(source, all_columns)
        elif found is Format.HARWELL_BOEING:
            array = harwell_boeing.read_array(source)
        elif found is Format.TAR:
            raise Malformed(WHOLE_SYSTEM)
        else:
            array = _vector_array(source, found, length, None)
        return as_columns(array, length)


def read_archive_matrix(path: Path, name: str) -> csr_array:
    """The member Name/Name.mtx of an archive. Any other file is refused, even one that holds a matrix."""
    with blaming(path), open_source(path) as source:
        if detect(source) is not Format.TAR:
            raise Malformed("is not a .tar.gz archive")
        with open_archive(source, path, name) as contents:
            return as_matrix(contents.matrix)


@contextmanager
def _open_matrix(path: Path, choices: Choices) -> Iterator[Contents]:
    with blaming(path), open_source(path) as source:
        found = detect(source)
        _check_choices(choices, found)
        if found is Format.TAR:
            with open_archive(source, path, solvable=choices.solvable) as contents:
                yield contents
        elif found in _NAMED:
            with _open_variables(source, found) as variables:
                yield pick_matrix(variables, choices)
        elif found is Format.HARWELL_BOEING:
            yield harwell_boeing.read_matrix(source, choices.solvable)
        elif found is Format.PETSC:
            yield petsc_binary.read_matrix(source, choices.solvable)
        elif found is Format.NPY:
            yield Contents(numpy_files.read_npy(source))
        elif found is Format.TEXT:
            yield Contents(plain_text.read_matrix(source, choices))
        else:
            yield matrix_market.read_matrix(source, choices.solvable)


def _check_choices(choices: Choices, found: Format) -> None:
    """A choice that would have no effect is refused, since its maker expects another file."""
    if choices.layout not in (None, "triplets", "dense"):
        raise Malformed(f"layout (--layout) must be triplets or dense, not {choices.layout!r}")
    if choices.base not in (None, 0, 1):
        raise Malformed(f"base (--base) must be 0 or 1, not {choices.base!r}")
    if found is not Format.TEXT and (choices.layout or choices.base is not None):
        raise Malformed("is not a bare table of numbers, so layout (--layout) and base (--base) do not apply")
    if found not in _NAMED and choices.variable:
        raise Malformed("has no named arrays, so variable (--variable) does not apply")


def _first(array: Array, length: int) -> tuple[np.ndarray, bool]:
    """The first right-hand side, and whether there are more."""
    return as_vector(array, length, first_of_many=True), has_columns(array.shape, length)


def _vector_array(source: Source, found: Format, length: int, variable: str | None) -> Array:
    if found in _NAMED:
        with _open_variables(source, found) as variables:
            return pick_vector(variables, variable)
    if found is Format.TEXT:
        return plain_text.read_vector(source, length, variable)
    if variable:
        raise Malformed(_UNNAMED_RHS)
    if found is Format.MATRIX_MARKET:
        return matrix_market.read_array(source)
    if found is Format.PETSC:
        return petsc_binary.read_array(source)
    if found is Format.NPY:
        return numpy_files.read_npy(source)
    raise Malformed("is a matrix file, not a vector")


def _open_variables(source: Source, found: Format) -> AbstractContextManager[Variables]:
    if found is Format.MATLAB_V73:
        return open_v73(source)
    if found is Format.NPZ:
        return numpy_files.open_npz(source)
    if found is Format.OCTAVE:
        return nullcontext(octave_text.read_variables(source))
    return nullcontext(matlab_v5.read_v4(source) if found is Format.MATLAB_V4 else matlab_v5.read_v5(source))
