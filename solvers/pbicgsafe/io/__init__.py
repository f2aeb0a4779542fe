"""Readers for matrix and vector files. A file is read rightly or refused in one line."""

from .checks import require_real, require_whole_blocks
from .contents import System
from .errors import MatrixFileError, file_error
from .paths import SUFFIXES, files_read
from .reading import read_archive_matrix, read_columns, read_matrix, read_system, read_vector

__all__ = [
    "SUFFIXES",
    "MatrixFileError",
    "System",
    "file_error",
    "files_read",
    "read_archive_matrix",
    "read_columns",
    "read_matrix",
    "read_system",
    "read_vector",
    "require_real",
    "require_whole_blocks",
]
