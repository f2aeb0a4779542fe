"""The parts of `make bench` that need whole processes: the first solve ever, and the threads."""

import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

import pbicgsafe
from pbicgsafe_bench.stack.cores import usable_cores
from pbicgsafe_bench.stack.launching import ONE_THREAD

ROUNDS = 5
LIBRARY = Path(pbicgsafe.__file__).parents[1]
_MESH = """
import sys, time, numpy as np, scipy.sparse as sp
sys.path.insert(0, sys.argv[1])
def mesh(side, dimensions):
    A = line = sp.diags_array([-1.05, 2.0, -0.95], offsets=[-1, 0, 1], shape=(side, side))
    for _ in range(dimensions - 1):
        A = sp.kronsum(A, line, format="csr")
    A.data *= 1 + 1e-6 * np.random.default_rng(0).random(A.nnz)
    return A, np.ones(A.shape[0])
def seconds(*arguments, **settings):
    began = time.perf_counter()
    import pbicgsafe
    pbicgsafe.solve(*arguments, **settings)
    return time.perf_counter() - began
"""
_FIRST = _MESH + "print(seconds(*mesh(100, 2)))"
_THREADS = (
    _MESH
    + """
system, cores, rounds = mesh(100, 3), *map(int, sys.argv[2:])
times = [[seconds(*system, maxiter=60, threads=each) for each in (cores, 1)] for _ in range(rounds + 1)]
print([many / one for many, one in times[1:]])
"""
)


def _printed(program: str, *arguments: object, **environment: str) -> str:
    command = [sys.executable, "-c", program, *map(str, arguments)]
    return subprocess.check_output(command, env=os.environ | ONE_THREAD | environment, text=True)


def _first_solve(library: Path) -> float:
    with tempfile.TemporaryDirectory() as cache:
        return float(_printed(_FIRST, library, NUMBA_CACHE_DIR=cache))


def first_solve(revision: str | None) -> dict[str, list[float]]:
    """The import and a solve of 10,000 rows with an empty kernel cache: in seconds, or over a revision in git."""
    print("Timing the first solve ...", flush=True)
    if revision is None:
        seconds = [_first_solve(LIBRARY) for _ in range(ROUNDS)]
        return {"The first solve with an empty kernel cache, in seconds": seconds}
    try:
        archive = subprocess.run(["git", "archive", revision], cwd=LIBRARY, capture_output=True, check=True)
    except (OSError, subprocess.CalledProcessError):
        print(f"Leaving out the first solve: it needs revision {revision}, from a git clone.")
        return {}
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extraction_filter = getattr(tarfile, "data_filter", None)  # absent before Python 3.11.4
        files.extractall(folder)
        ratios = [_first_solve(LIBRARY) / _first_solve(Path(folder)) for _ in range(ROUNDS)]
    return {f"The first solve with an empty kernel cache, over that of revision {revision}": ratios}


def threads() -> dict[str, list[float]]:
    if (cores := usable_cores()) == 1:
        return {}
    print("Timing the threads ...", flush=True)
    ratios = json.loads(_printed(_THREADS, LIBRARY, cores, ROUNDS))
    return {f"60 iterations on a SciPy matrix of a million rows: {cores} threads over one": ratios}
