"""A prepared matrix: a folder of .npy files, from which each rank reads its own rows.

The folder's record, matrix.json, is written last, and carries the format version.
"""

import hashlib
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np
import scipy.sparse

from pbicgsafe.files import atomically, write_text

UNFINISHED = "unfinished"
"""This file marks a folder whose arrays may not be those of its record. The record's writer removes it."""


def save(folder: Path, matrix: scipy.sparse.csr_array, rhs: np.ndarray | None) -> str:
    """Returns its `checksum`."""
    arrays = _arrays(matrix)
    write_text(folder / UNFINISHED, "")
    for name, array in (arrays | ({} if rhs is None else {"rhs": rhs})).items():
        with atomically(folder / f"{name}.npy") as scratch, scratch.open("wb") as file:
            # Given a real file, NumPy does not say why a write failed.
            stream: Any = SimpleNamespace(write=file.write)
            np.save(stream, array)
    return checksum(matrix)


def _arrays(matrix: scipy.sparse.csr_array) -> dict[str, np.ndarray]:
    return {
        "indptr": matrix.indptr.astype("<i8", copy=False),
        "indices": matrix.indices.astype("<i4", copy=False),
        "values": matrix.data.astype(matrix.dtype.newbyteorder("<"), copy=False),
    }


def checksum(matrix: scipy.sparse.csr_array) -> str:
    """A SHA-256 that does not depend on the format that it came in."""
    digest = hashlib.sha256()
    for array in _arrays(matrix).values():
        digest.update(np.ascontiguousarray(array).data)
    return digest.hexdigest()


def _mapped(folder: Path, name: str) -> np.ndarray:
    return np.load(folder / f"{name}.npy", mmap_mode="r")


def load_rows(folder: Path, first: int = 0, last: int | None = None) -> scipy.sparse.csr_array:
    everything = _mapped(folder, "indptr")
    indptr = np.array(everything[first : None if last is None else last + 1])
    entries = slice(indptr[0], indptr[-1])
    arrays = (np.array(_mapped(folder, name)[entries]) for name in ("values", "indices"))
    shape = (len(indptr) - 1, len(everything) - 1)
    return scipy.sparse.csr_array((*arrays, (indptr - indptr[0]).astype(np.int32)), shape=shape)


def load_rhs(folder: Path, first: int, last: int) -> np.ndarray:
    return np.array(_mapped(folder, "rhs")[first:last])
