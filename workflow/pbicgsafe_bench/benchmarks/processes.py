"""What needs a whole process, and no MPI: the first solve ever, and the threads."""

import io
import os
import subprocess
import sys
import tarfile
import tempfile
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

import pbicgsafe
from pbicgsafe_bench.benchmarks import rounds
from pbicgsafe_bench.benchmarks.common import Case
from pbicgsafe_bench.matrices.generate import convection_diffusion

LIBRARY = Path(pbicgsafe.__file__).parents[1]
_FIRST = """
import sys, time, numpy, scipy.sparse
sys.path.insert(0, sys.argv[1])
A = scipy.sparse.load_npz(sys.argv[2])
began = time.perf_counter()
import pbicgsafe
pbicgsafe.solve(A, numpy.ones(A.shape[0]))
print(time.perf_counter() - began)
"""


def _mesh(side: int, dimensions: int) -> Any:
    A = convection_diffusion([side] * dimensions, 0.05)
    A.data *= 1 + 1e-6 * np.random.default_rng(0).random(A.nnz)
    return A


def _first(library: Path, matrix: Path) -> float:
    with tempfile.TemporaryDirectory() as cache:
        command: Any = [sys.executable, "-c", _FIRST, library, matrix]
        return float(subprocess.check_output(command, env=os.environ | {"NUMBA_CACHE_DIR": cache}))


def first_solve(comm: None, case: Case) -> dict[str, rounds.Cell]:
    """The import and a solve of 10,000 rows with an empty kernel cache: in seconds, or over a revision in git."""
    with tempfile.TemporaryDirectory() as folder:
        scipy.sparse.save_npz(matrix := Path(folder, "mesh.npz"), _mesh(100, 2))
        calls = {"now": partial(_first, LIBRARY, matrix)}
        if revision := case["against"]:
            try:
                archive = subprocess.check_output(["git", "archive", "--", revision], cwd=LIBRARY)
            except (OSError, subprocess.CalledProcessError):
                return {"ratio": f"it needs revision {revision}, from a git clone"}
            with tarfile.open(fileobj=io.BytesIO(archive)) as files:
                files.extraction_filter = getattr(tarfile, "data_filter", None)  # absent before Python 3.11.4
                files.extractall(folder)
            calls["then"] = partial(_first, Path(folder), matrix)
        return {"ratio": rounds.over_the_last(rounds.interleaved(comm, calls, clocked=True))[0]}


def threads(comm: None, case: Case) -> dict[str, rounds.Cell]:
    A = _mesh(100, 3)
    solve = partial(pbicgsafe.solve, A, np.ones(A.shape[0]), maxiter=60)
    calls = [partial(solve, threads=count) for count in (case["cores"], 1)]
    return {"ratio": rounds.ratio(comm, calls, rounds.TO_BELIEVE, warm_up=True)}
