"""How a fault in a file becomes one line that names the file, the line and the cause."""

import os
import warnings
import zlib
from collections.abc import Iterator
from contextlib import contextmanager

from pbicgsafe.errors import UserError
from pbicgsafe.memory import lacks_memory

WHOLE_SYSTEM = (
    "is a matrix file, not a vector or right-hand sides alone: --rhs own takes those of the matrix's file"
)


class MatrixFileError(UserError):
    """A matrix or vector file that is missing, damaged, ambiguous or of no use to a solver."""


class Malformed(Exception):
    """What a parser raises. `blaming` adds the name of the file."""

    def __init__(self, cause: str, line: int | None = None) -> None:
        super().__init__(cause)
        self.line = line


def file_error(path: str | os.PathLike[str], cause: str, line: int | None = None) -> MatrixFileError:
    message = f"{path}, line {line}: {cause}" if line else f"{path}: {cause}"
    return MatrixFileError("".join(char if char.isprintable() else ascii(char)[1:-1] for char in message))


def quoted(text: str) -> str:
    """A piece of the file, short enough for a message."""
    return f"'{text}'" if len(text) <= 60 else f"'{text[:57]}...'"


@contextmanager
def blaming(path: str | os.PathLike[str]) -> Iterator[None]:
    """Turns whatever goes wrong into a `MatrixFileError` about `path`."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except MatrixFileError:
        raise
    except Malformed as error:
        raise file_error(path, str(error), error.line) from None
    except Exception as error:  # The libraries raise almost any type for a damaged file.
        raise file_error(path, _cause(error)) from error


def _cause(error: Exception) -> str:
    if lacks_memory(error):
        return "there is not enough memory to read it"
    match error:
        case FileNotFoundError():
            return "no such file"
        case IsADirectoryError():
            return "is a folder, not a file"
        case OSError(strerror=str(reason)):
            return f"cannot be read: {reason}"
        case EOFError():
            return "the file is truncated"
        case zlib.error():
            return "the compressed data is damaged"
    return f"the file is damaged or truncated ({' '.join(str(error).split())[:160] or type(error).__name__})"
