"""Times `read_matrix` against `scipy.io.mmread`."""

import argparse
import json
import tempfile
from functools import partial
from pathlib import Path
from timeit import timeit

import numpy as np
import scipy.io
import scipy.sparse

from pbicgsafe.io import read_matrix


def measure(entries: int = 9_000_000, repeats: int = 5) -> dict[str, float]:
    """Median seconds of each reader on one file, taking turns, and the median of their ratios.

    `mmread` stops at unchecked triplets; `read_matrix` also checks every line and builds the CSR array.
    """
    mmread = partial(scipy.io.mmread, spmatrix=False)
    with tempfile.TemporaryDirectory() as scratch:
        written = _write_stencil(path := Path(scratch, "stencil.mtx"), entries)
        turns = [
            [timeit(partial(read, path), number=1) for read in (mmread, read_matrix)] for _ in range(repeats)
        ]
    theirs, ours = np.transpose(turns)
    medians = {"mmread_seconds": theirs, "read_matrix_seconds": ours, "ratio": ours / theirs}
    return {"entries": written} | {name: float(np.median(each)) for name, each in medians.items()}


def _write_stencil(path: Path, entries: int) -> int:
    """Seven diagonals of full-precision values, listed by columns as the collection lists them."""
    n = max(entries // 7, 27)
    side = round(n ** (1 / 3))
    offsets = [-side * side, -side, -1, 0, 1, side, side * side]
    rng = np.random.default_rng(0)
    matrix = scipy.sparse.diags_array([rng.normal(size=n - abs(k)) for k in offsets], offsets=offsets)
    scipy.io.mmwrite(path, matrix.tocsc().tocoo(), symmetry="general")
    return matrix.nnz


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--entries", type=int, default=9_000_000)
    print(json.dumps(measure(parser.parse_args().entries), indent=2))
