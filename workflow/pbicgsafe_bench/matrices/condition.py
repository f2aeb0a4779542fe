"""The task that estimates a matrix's condition number in the 1-norm, as MATLAB's condest does."""

import math
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse import csgraph, linalg

import pbicgsafe
from pbicgsafe.errors import UnfitPreconditioner
from pbicgsafe_bench.jobs import records
from pbicgsafe_bench.jobs.task import Task, progress
from pbicgsafe_bench.matrices import store

RTOL, MOST_ERROR = 1e-9, 0.01
"""Of the solves that stand in for an LU, and what that may grow to in x."""
WORK = 30
"""Each of those may take this many times the budget, in nonzeros times iterations."""


def factor_entries(A: scipy.sparse.csr_array) -> int:
    """A forecast of the size of L and U: the envelope after reverse Cuthill-McKee ordering."""
    n = A.shape[0]
    pattern = scipy.sparse.csr_array((np.ones(A.nnz, bool), A.indices, A.indptr), shape=A.shape)
    pattern = (pattern + pattern.T + scipy.sparse.eye_array(n, dtype=bool)).tocsr()
    position = np.empty(n, np.int32)
    position[csgraph.reverse_cuthill_mckee(pattern, symmetric_mode=True)] = np.arange(n)
    leftmost = np.minimum.reduceat(position[pattern.indices], pattern.indptr[:-1])
    return n + 2 * int((position - leftmost).sum(dtype=np.int64))


def condition(A: scipy.sparse.csr_array) -> float | None:
    """Infinity if A is singular, and None if its factors do not fit in memory."""
    try:
        factors = linalg.splu(A.tocsc())
    except (RuntimeError, MemoryError) as error:
        return math.inf if "singular" in str(error) else None
    return _estimate(A, factors.solve, lambda y: factors.solve(y, "H"))


def _estimate(A: scipy.sparse.csr_array, solve: Any, solve_transposed: Any) -> float:
    inverse = linalg.LinearOperator(A.shape, solve, solve_transposed, dtype=A.dtype)
    np.random.seed(0)  # noqa: NPY002 (onenormest draws from the global generator)
    return float(linalg.norm(A, 1) * linalg.onenormest(inverse))


def by_iteration(A: scipy.sparse.csr_array, maxiter: int) -> float | None:
    """The same without factors. None unless every solve converges, and so far that its error cannot matter."""

    def solve(solver: pbicgsafe.Solver, y: np.ndarray) -> np.ndarray:
        progress("solving, as the LU would exceed its budget")
        if not (result := solver.solve(y)).converged:
            raise ArithmeticError
        return result.x

    try:
        solvers = (
            pbicgsafe.Solver(each, "ilu", rtol=RTOL, maxiter=maxiter, threads=1) for each in (A, A.conj().T)
        )
        estimate = _estimate(A, *(partial(solve, solver) for solver in solvers))
    except (ArithmeticError, UnfitPreconditioner, MemoryError):
        return None
    return estimate if estimate * RTOL <= MOST_ERROR else None


def run(task: Task) -> None:
    (matrix,), budget = task.records("matrix"), task.settings["budget"]
    A = store.load_rows(task.inputs[0].parent)
    forecast = factor_entries(A)
    estimate = condition(A) if forecast <= budget else by_iteration(A, int(WORK * budget / A.nnz))
    found = {"factor_entries": forecast, "estimate": estimate, "singular": estimate == math.inf}
    task.write("condition", matrix=records.subject(matrix), **found)
