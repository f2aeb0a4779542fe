"""Times `read_matrix` against `scipy.io.mmread`."""

import statistics
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import scipy.io
import scipy.sparse

from pbicgsafe.io import read_matrix


def measure(entries: int = 9_000_000, repeats: int = 5) -> dict[str, float]:
    """Median seconds of each reader on one file, taking turns, and the median of their ratios.

    `mmread` stops at unchecked triplets; `read_matrix` also checks every line and builds the CSR array.
    """
    readers: dict[str, Callable] = {
        "mmread": lambda path: scipy.io.mmread(path, spmatrix=False),
        "read_matrix": read_matrix,
    }
    seconds: dict[str, list[float]] = {name: [] for name in readers}
    with tempfile.TemporaryDirectory() as scratch:
        path = Path(scratch, "stencil.mtx")
        written, size = _write_stencil(path, entries), path.stat().st_size
        for _ in range(repeats):
            for name, read in readers.items():
                start = time.perf_counter()
                read(path)
                seconds[name].append(time.perf_counter() - start)
    ratios = np.divide(seconds["read_matrix"], seconds["mmread"])
    return {
        "entries": written,
        "bytes": size,
        "mmread_seconds": statistics.median(seconds["mmread"]),
        "read_matrix_seconds": statistics.median(seconds["read_matrix"]),
        "ratio": float(np.median(ratios)),
    }


def _write_stencil(path: Path, entries: int) -> int:
    """Seven diagonals of full-precision values, listed by columns as the collection lists them."""
    n = max(entries // 7, 27)
    side = round(n ** (1 / 3))
    offsets = [-side * side, -side, -1, 0, 1, side, side * side]
    rng = np.random.default_rng(0)
    matrix = scipy.sparse.diags_array([rng.normal(size=n - abs(k)) for k in offsets], offsets=offsets)
    scipy.io.mmwrite(path, matrix.tocsc().tocoo(), symmetry="general")
    return matrix.nnz
