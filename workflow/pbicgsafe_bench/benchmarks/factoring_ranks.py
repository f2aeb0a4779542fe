"""The part of `make bench` that times the set-up of our ILU(0) against PETSc's, on long rows. It runs on one rank."""

import gc
import json
import sys
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse
from mpi4py import MPI
from petsc4py import PETSc

import pbicgsafe
from pbicgsafe_bench.benchmarks.speed_ranks import load
from pbicgsafe_bench.experiments import problem as problems
from pbicgsafe_bench.experiments.timing import interleaved

ROUNDS, SIDE = 21, 30


def _box_stencil() -> problems.Problem:
    """27 points, with no two values alike."""
    line = scipy.sparse.diags_array([1.0, 1.0, 1.0], offsets=[-1, 0, 1], shape=(SIDE, SIDE))
    A = scipy.sparse.kron(scipy.sparse.kron(line, line, "csr"), line, "csr")
    A.data *= -np.random.default_rng(0).uniform(0.5, 1.5, A.nnz)
    A = scipy.sparse.csr_array(A + 40 * scipy.sparse.eye_array(SIDE**3))
    return problems.from_rows(
        f"generated-27-point-{SIDE}", "generated", SIDE**3, lambda first, last: A[first:last]
    )


def _ours(A: Any, M: str | None) -> None:
    pbicgsafe.Solver(A, M).close()


def _petscs(A: Any) -> None:
    pc = PETSc.PC().create(A.getComm())
    pc.setType("ilu")
    pc.setOperators(A)
    pc.setUp()
    pc.destroy()


def main(cases: list[dict[str, Any]], output: Path) -> None:
    results = {}
    for problem in (_box_stencil(), *map(load, cases)):
        A = problem.A
        calls = {
            "with": partial(_ours, A, "ilu"),
            "without": partial(_ours, A, None),
            "petsc": partial(_petscs, A),
        }
        interleaved(MPI.COMM_SELF, calls, 1)
        gc.freeze()
        timed = interleaved(MPI.COMM_SELF, calls, ROUNDS).values()
        with_ilu, without, petscs = (np.array([each for each, _ in rounds]) for rounds in timed)
        row = A.getInfo()["nz_used"] / A.getSize()[0]
        measure = f"Our ILU's set-up on {problem.subject['name']}, {row:.0f} entries a row, over PETSc's"
        results[measure] = ((with_ilu - without) / petscs).tolist()
    output.write_text(json.dumps(results))


if __name__ == "__main__":
    main(json.loads(sys.argv[1]), Path(sys.argv[-1]))
