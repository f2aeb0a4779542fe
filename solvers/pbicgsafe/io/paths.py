"""The names of matrix files, and of the files that go with them."""

import os
from pathlib import Path

_COMPRESSED = ("", ".gz", ".bz2", ".xz")
_TEXT = (".csv", ".tsv", ".txt")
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
    ".npy",
    *(suffix + compression for suffix in _TEXT for compression in _COMPRESSED),
)

_RHS_SUFFIXES = (*(".mtx" + compression for compression in _COMPRESSED), ".npy", *_TEXT)


def files_read(path: str | os.PathLike[str]) -> list[Path]:
    """The existing files on which `read_system(path)` may depend. None of them is opened."""
    path = Path(path)
    return [path] * os.path.exists(path) + sibling_rhs(path)  # noqa: PTH110


def sibling_rhs(path: Path) -> list[Path]:
    """The files NAME_b.* beside a matrix, in order of preference."""
    suffix = next((suffix for suffix in SUFFIXES if path.name.lower().endswith(suffix)), path.suffix)
    stem = path.name[: len(path.name) - len(suffix)]
    # Unlike Path's tests, those of os.path are false for a name that is too long.
    return list(filter(os.path.isfile, (path.parent / f"{stem}_b{suffix}" for suffix in _RHS_SUFFIXES)))
