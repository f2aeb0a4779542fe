"""The benchmarks' systems. Those that are varied have no two values alike, so that a storage can share nothing."""

import functools
import math
from typing import Any

import numpy as np
import scipy.sparse

from pbicgsafe.io import read_matrix
from pbicgsafe_bench.benchmarks.common import Case
from pbicgsafe_bench.experiments import problem as problems
from pbicgsafe_bench.matrices.finite_elements import finite_elements
from pbicgsafe_bench.matrices.generate import convection_diffusion

PECLET, NOISE = 0.1, 1e-6
SHIFT = 0.005 - 0.005j
"""Times the diagonal, it is the square of a wavenumber with strong damping, as in a shifted Laplacian."""
COUPLING = 0.2
_elements = functools.cache(finite_elements)


def _coupled(cells: scipy.sparse.csr_array, block: int, random: np.random.Generator) -> Any:
    """Each unknown of a cell diffuses and drifts, and the equations and unknowns of each cell are mixed."""
    left, right = np.eye(block) + COUPLING * random.uniform(-1, 1, (2, cells.shape[0], block, block))
    rows = np.repeat(np.arange(cells.shape[0]), np.diff(cells.indptr))
    blocks = left[rows] @ right[cells.indices] * cells.data[:, None, None]
    return scipy.sparse.bsr_array((blocks, cells.indices, cells.indptr))


def matrix(case: Case) -> Any:
    """All of a file, or of a varied matrix: in BSR if it has a `block` size, and else in CSR."""
    block, random = case.get("block", 1), np.random.default_rng(0)
    if "path" in case:
        A = read_matrix(case["path"])
        return A.tobsr((block, block)).sorted_indices() if block > 1 else A
    if side := case.get("box"):  # a stencil of 27 points
        line = scipy.sparse.diags_array([1.0, 1.0, 1.0], offsets=[-1, 0, 1], shape=(side, side))
        A = scipy.sparse.kron(scipy.sparse.kron(line, line, "csr"), line, "csr")
        A.data *= -random.uniform(0.5, 1.5, A.nnz)
        return scipy.sparse.csr_array(A + 40 * scipy.sparse.eye_array(side**3))
    grid = case.get("grid")
    A = convection_diffusion(grid, PECLET) if grid else _elements(case["rows"], PECLET).copy()
    if case.get("damped"):
        A = scipy.sparse.csr_array(A - scipy.sparse.diags_array(SHIFT * A.diagonal()))
        A.data *= 1 + 1j * NOISE * random.random(A.nnz)
    A.data *= 1 + NOISE * random.random(A.nnz)
    return _coupled(A, block, random) if block > 1 else A


def on_petsc(A: Any) -> problems.Problem:
    """With b = A·1, and in BAIJ if A has blocks."""
    block, rows = getattr(A, "blocksize", (1,))[0], A.tocsr()
    mat = problems.assemble(A.shape[0], lambda first, last: rows[first:last], block)
    mat = mat.convert("baij") if block > 1 else mat
    return problems.Problem(mat, problems.times_ones(mat), {"name": "", "n": A.shape[0], "nnz": A.nnz})


def load(case: Case) -> problems.Problem:
    """With b = A·1. Of a stencil with a `peclet` number, each rank makes only its own rows."""
    if "peclet" not in case:
        return on_petsc(matrix(case))

    def rows(first: int, last: int) -> Any:
        block = convection_diffusion(case["grid"], case["peclet"], rows=(first, last))
        if case.get("varied"):
            block.data *= 1 + NOISE * np.random.default_rng(first).random(block.nnz)
        return block

    return problems.from_rows(f"generated-{case['name']}", "generated", math.prod(case["grid"]), rows)


def random_solution(n: int) -> np.ndarray:
    return np.random.default_rng(0).uniform(0.5, 1.5, n)


def with_random_solution(problem: problems.Problem) -> problems.Problem:
    x = problem.A.createVecRight()
    x.array = random_solution(x.getSize())[slice(*x.getOwnershipRange())]
    problem.A.mult(x, problem.b)
    return problem
