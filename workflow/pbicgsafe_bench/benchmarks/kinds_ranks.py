"""The part of `make bench` that times complex systems, blocks and transposed solves, under mpiexec."""

import gc
import json
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from petsc4py import PETSc
from scipy.sparse.linalg import bicgstab

import pbicgsafe
from pbicgsafe.errors import UnfitPreconditioner
from pbicgsafe.instruments import Instruments
from pbicgsafe_bench.benchmarks import common
from pbicgsafe_bench.benchmarks.kinds_matrices import matrix
from pbicgsafe_bench.benchmarks.preconditioned_ranks import RTOL, pair, with_random_solution
from pbicgsafe_bench.experiments.problem import Problem, assemble
from pbicgsafe_bench.experiments.timing import interleaved
from pbicgsafe_bench.jobs.launch import settle

Cell = list[float] | str
ROUNDS, ITERATIONS, MOST_ITERATIONS = 9, (2, 14), 5000
"""An iteration's time is from the difference between solves of these two lengths."""
IS_COMPLEX = np.dtype(PETSc.ScalarType).kind == "c"


def _on_petsc(A: Any) -> Problem:
    block, rows = getattr(A, "blocksize", (1,))[0], A.tocsr()
    mat = assemble(A.shape[0], lambda first, last: rows[first:last], block)
    mat = mat.convert(PETSc.Mat.Type.BAIJ) if block > 1 else mat
    return with_random_solution(Problem(mat, mat.createVecLeft(), {}))


def _right_hand_side(A: Any) -> np.ndarray:
    return A @ np.random.default_rng(0).uniform(0.5, 1.5, A.shape[0])


def _iteration_ratio(comm: Any, M: str | None, *systems: tuple[Any, Any, str]) -> Cell:
    """Of the first to the second. Each is A, b and `trans`."""
    calls: dict[str, Callable[[], Any]] = {}
    for number, (A, b, trans) in enumerate(systems):
        for length in ITERATIONS:
            try:
                solver = pbicgsafe.Solver(
                    A, M, rtol=0, maxiter=length, threads=1, instruments=Instruments(convert_first=True)
                )
            except UnfitPreconditioner:
                return "no ILU"
            call = calls[f"{number} {length}"] = partial(solver.solve, b, trans=trans)
            if (result := call()).iterations < length or result.restarts:
                return "it ends or restarts sooner"
    gc.freeze()
    times = np.array(
        [[seconds for seconds, _ in each] for each in interleaved(comm, calls, 3 * ROUNDS).values()]
    )
    return ((times[1] - times[0]) / (times[3] - times[2])).tolist()


def _ratios(found: dict[str, dict[str, Any]]) -> Cell:
    ours, theirs = found.values()
    if ours["solved"] and theirs["solved"]:
        return common.ratios(ours, theirs)
    return "ours only" if ours["solved"] else "the peer only" if theirs["solved"] else "neither"


def _over_scipy(comm: Any, A: Any, b: np.ndarray) -> Cell:
    calls = {
        "ours": lambda: pbicgsafe.solve(A, b, rtol=RTOL, maxiter=MOST_ITERATIONS, threads=1).x,
        "scipy": lambda: bicgstab(A, b, rtol=RTOL, maxiter=MOST_ITERATIONS)[0],
    }
    found: dict[str, dict[str, Any]] = {
        name: {"solved": np.linalg.norm(b - A @ call()) <= RTOL * np.linalg.norm(b)}
        for name, call in calls.items()
    }
    if all(each["solved"] for each in found.values()):
        gc.freeze()
        for name, timed in interleaved(comm, calls, ROUNDS).items():
            found[name]["seconds"] = [seconds for seconds, _ in timed]
    return _ratios(found)


def _complex(comm: Any, A: Any) -> dict[str, Cell]:
    """The real twin's entries are the sums of the two parts."""
    cells = {}
    if comm.size == 1:
        twin = A.real + A.imag
        systems = [(each, _right_hand_side(each), "N") for each in (A, twin)]
        cells["An iteration, over a real one"] = _iteration_ratio(comm, None, *systems)
        cells["The same with ILU"] = _iteration_ratio(comm, "ilu", *systems)
        cells["To 1e-8, over SciPy's bicgstab"] = _over_scipy(comm, A, systems[0][1])
    if IS_COMPLEX:
        cells[f"To 1e-8 with ILU, over bcgs, {_on(comm)}"] = _ratios(
            pair(comm, _on_petsc(A), "own-ilu", ROUNDS)
        )
    return cells


def _blocks(comm: Any, A: Any) -> dict[str, Cell]:
    problem = _on_petsc(A)
    kinds = {"solve": "own-ilu", "KSP": "both-ilu"}
    return {f"{way}, {_on(comm)}": _ratios(pair(comm, problem, kind, ROUNDS)) for way, kind in kinds.items()}


def _adjoint(comm: Any, A: Any) -> dict[str, Cell]:
    problem = _on_petsc(A)
    systems = {"SciPy": (A, _right_hand_side(A))} if comm.size == 1 else {}
    systems[f"PETSc, {_on(comm)}"] = problem.A, problem.b
    return {name: _iteration_ratio(comm, "ilu", (*each, "T"), (*each, "N")) for name, each in systems.items()}


def _on(comm: Any) -> str:
    return f"{comm.size} rank{'s' * (comm.size > 1)}"


def main(part: str, cases: list[dict[str, Any]], ranks: int, output: Path) -> None:
    comm, measure = settle(ranks)[0], {"complex": _complex, "blocks": _blocks, "adjoint": _adjoint}[part]
    columns: dict[str, dict[str, Cell]] = {}
    for case in cases:
        for heading, cell in measure(comm, matrix(case)).items():
            columns.setdefault(heading, {})[case["name"]] = cell
    if comm.rank == 0:
        output.write_text(json.dumps(columns))


if __name__ == "__main__":
    main(sys.argv[1], json.loads(sys.argv[2]), int(sys.argv[3]), Path(sys.argv[4]))
