"""The job that estimates a matrix's condition number in the 1-norm, as MATLAB's condest does."""

import math

import numpy as np
import scipy.sparse
from scipy.sparse import csgraph, linalg

from pbicgsafe_bench import records
from pbicgsafe_bench.job import Job
from pbicgsafe_bench.matrices import store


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
    inverse = linalg.LinearOperator(A.shape, factors.solve, lambda y: factors.solve(y, "T"), dtype=A.dtype)
    np.random.seed(0)  # noqa: NPY002 (onenormest draws from the global generator)
    return float(linalg.norm(A, 1) * linalg.onenormest(inverse))


def run(job: Job) -> None:
    (matrix,) = job.records("matrix")
    A = store.load_rows(job.inputs[0].parent)
    forecast = factor_entries(A)
    estimate = condition(A) if forecast <= job.settings["budget"] else None
    found = {"factor_entries": forecast, "estimate": estimate, "singular": estimate == math.inf}
    job.write("condition", matrix=records.subject(matrix), **found)
