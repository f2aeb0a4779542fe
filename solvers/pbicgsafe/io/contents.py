"""What the readers take and give."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import IO, TypeAlias

import numpy as np
from scipy.sparse import csr_array, sparray

Array: TypeAlias = np.ndarray | sparray


@dataclass(frozen=True)
class Source:
    """A seekable stream of decompressed bytes, and the most that it can hold, if that is known."""

    stream: IO[bytes]
    capacity: int | None


@dataclass(frozen=True)
class Choices:
    """The keywords of `read_system`."""

    variable: str | None = None
    layout: str | None = None
    base: int | None = None
    rhs_variable: str | None = None
    solvable: bool = False


@dataclass(frozen=True)
class Contents:
    """A file's matrix as stored. `rhs` reads on demand, so that a bad one does not cost the matrix."""

    matrix: Array
    rhs: Callable[[], Array] | None = None
    kind: str | None = None
    variable: str | None = None
    rhs_name: str | None = None
    all_rhs: Callable[[], Array] | None = None
    """Reads the right-hand sides as columns, if the file has others than `rhs` gives."""


@dataclass(frozen=True)
class System:
    """A matrix, with the file's first right-hand side and the collection's "kind" if it has them."""

    matrix: csr_array
    rhs: np.ndarray | csr_array | None = None
    """A vector, unless `all_columns` was asked for and the file has several."""
    kind: str | None = None
    variable: str | None = None
    """The matrix's name, in a file of named arrays."""
    rhs_source: str | None = None
    """Where the file's right-hand side is, in words, even if it was not read."""
    has_more_rhs: bool = False
    """Whether `rhs` is only the first of several."""
