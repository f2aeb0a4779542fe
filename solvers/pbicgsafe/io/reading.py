"""From a path to a checked matrix or vector, by way of the reader for its format."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path

import numpy as np
from scipy.sparse import csr_array

from . import harwell_boeing, matlab, matlab_v5, matrix_market, numpy_files, petsc_binary
from .archive import open_archive
from .checks import as_matrix, as_vector
from .contents import Array, Contents, Source, System
from .errors import Malformed, blaming
from .matlab_v73 import open_v73
from .sources import Format, detect, open_source

_COMPRESSED = ("", ".gz", ".bz2", ".xz")
_BOEING = (
    ".rb",
    ".hb",
    ".rua",
    ".rsa",
    ".rza",
    ".cua",
    ".csa",
    ".cha",
    ".cza",
    ".pua",
    ".psa",
    ".iua",
    ".isa",
)

# The collection's own files come first: they carry the right-hand side and the kind.
SUFFIXES: tuple[str, ...] = (
    ".mat",
    ".tar.gz",
    ".tgz",
    *(suffix + compression for suffix in (".mtx", ".mm") for compression in _COMPRESSED),
    *(suffix + compression for suffix in _BOEING for compression in _COMPRESSED[:3]),
    ".npz",
    ".petsc",
    ".bin",
    ".dat",
)

_MATLAB = (Format.MATLAB_V4, Format.MATLAB_V5, Format.MATLAB_V73)


def read_matrix(path: str | os.PathLike[str]) -> csr_array:
    """The square matrix in a file of any supported format.

    Indices are sorted, duplicates summed and stored zeros dropped. Values are float64 or complex128.
    Raises `MatrixFileError` for a file that is missing, wrong or ambiguous.
    """
    with _open_matrix(Path(path)) as contents:
        return as_matrix(contents.matrix)


def read_system(path: str | os.PathLike[str]) -> System:
    """As `read_matrix`, with the first right-hand side in the file, or in NAME_b.mtx beside it."""
    path = Path(path)
    with _open_matrix(path) as contents:
        matrix, rhs = as_matrix(contents.matrix), None
        if contents.rhs:
            with blaming(f"{path} (right-hand side)"):
                rhs = as_vector(contents.rhs(), matrix.shape[0], first_of_many=True)
        elif sibling := _sibling_rhs(path):
            rhs = _read_vector(sibling, matrix.shape[0], first_of_many=True)
        return System(matrix, rhs, contents.kind)


def read_vector(path: str | os.PathLike[str], length: int) -> np.ndarray:
    """The one vector in a file, which must have `length` finite entries."""
    return _read_vector(Path(path), length, first_of_many=False)


def read_archive_matrix(path: Path, name: str) -> csr_array:
    """The member Name/Name.mtx of an archive. Any other file is refused, even one that holds a matrix."""
    with blaming(path), open_source(path) as source:
        if detect(source) is not Format.TAR:
            raise Malformed("is not a .tar.gz archive")
        with open_archive(source, path, name) as contents:
            return as_matrix(contents.matrix)


@contextmanager
def _open_matrix(path: Path) -> Iterator[Contents]:
    with blaming(path), open_source(path) as source:
        found = detect(source)
        if found is Format.TAR:
            with open_archive(source, path) as contents:
                yield contents
        elif found in _MATLAB:
            with _open_matlab(source, found) as variables:
                yield matlab.pick_matrix(variables)
        elif found is Format.HARWELL_BOEING:
            yield harwell_boeing.read_matrix(source)
        elif found is Format.PETSC:
            yield petsc_binary.read_matrix(source)
        elif found in (Format.NPY, Format.NPZ):
            yield Contents(_read_numpy(source, found))
        else:
            yield matrix_market.read_matrix(source)


def _read_vector(path: Path, length: int, first_of_many: bool) -> np.ndarray:
    with blaming(path), open_source(path) as source:
        found = detect(source)
        if found in _MATLAB:
            with _open_matlab(source, found) as variables:
                array = matlab.pick_vector(variables)
        elif found is Format.MATRIX_MARKET:
            array = matrix_market.read_array(source)
        elif found is Format.TEXT:
            array = matrix_market.read_column(source, length)
        elif found is Format.PETSC:
            array = petsc_binary.read_array(source)
        elif found in (Format.NPY, Format.NPZ):
            array = _read_numpy(source, found)
        else:
            raise Malformed("is a matrix file, not a vector")
        return as_vector(array, length, first_of_many=first_of_many)


@contextmanager
def _open_matlab(source: Source, found: Format) -> Iterator[matlab.Variables]:
    read = matlab_v5.read_v4 if found is Format.MATLAB_V4 else matlab_v5.read_v5
    with open_v73(source) if found is Format.MATLAB_V73 else nullcontext(read(source)) as variables:
        yield variables


def _read_numpy(source: Source, found: Format) -> Array:
    return numpy_files.read_npy(source) if found is Format.NPY else numpy_files.read_npz(source)


def _sibling_rhs(path: Path) -> Path | None:
    suffix = next((suffix for suffix in SUFFIXES if path.name.lower().endswith(suffix)), path.suffix)
    stem = path.name[: len(path.name) - len(suffix)]
    candidates = (path.with_name(f"{stem}_b.mtx{compression}") for compression in _COMPRESSED)
    # Unlike Path.is_file, this is false for a name that is too long.
    return next((candidate for candidate in candidates if os.path.isfile(candidate)), None)  # noqa: PTH113
