"""Times `read_matrix` against `scipy.io.mmread`."""

import argparse
import json
import tempfile
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse

from pbicgsafe.io import read_matrix
from pbicgsafe_bench.benchmarks import common, rounds

ENTRIES = 9_000_000


def both(comm: None, case: common.Case) -> dict[str, Any]:
    """`mmread` stops at unchecked triplets; `read_matrix` also checks every line and builds the CSR array."""
    with tempfile.TemporaryDirectory() as scratch:
        written = _write_stencil(path := Path(scratch, "stencil.mtx"), case["entries"])
        calls: Any = {
            "read_matrix_seconds": partial(read_matrix, path),
            "mmread_seconds": partial(scipy.io.mmread, path, spmatrix=False),
        }
        timed = rounds.interleaved(comm, calls, case.get("rounds", rounds.TO_BELIEVE), None)
    return {"entries": written, **timed, "ratio": rounds.over(*timed.values())}


def measure(entries: int = ENTRIES, repeats: int = rounds.TO_BELIEVE) -> dict[str, Any]:
    """Each reader's seconds on one file, and their ratio with the ends of its interval."""
    found = both(None, {"entries": entries, "rounds": repeats})
    seconds = {name: rounds.estimate(each).value for name, each in found.items() if name.endswith("seconds")}
    return {"entries": found["entries"]} | seconds | rounds.estimate(found["ratio"]).fields("ratio")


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
    parser.add_argument("--entries", type=int, default=ENTRIES)
    print(json.dumps(measure(parser.parse_args().entries) | {"build": common.build()}, indent=2))
