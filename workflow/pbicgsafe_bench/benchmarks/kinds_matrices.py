"""The matrices of `kinds`. The generated ones have no two values alike, so that a storage can share nothing."""

import functools
from typing import Any

import numpy as np
import scipy.sparse

from pbicgsafe.io import read_matrix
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


def matrix(case: dict[str, Any]) -> Any:
    """In BSR if it has a `block` size, and else in CSR."""
    block, random = case.get("block", 1), np.random.default_rng(0)
    if "path" in case:
        A = read_matrix(case["path"])
        return A.tobsr((block, block)).sorted_indices() if block > 1 else A
    A = (
        convection_diffusion(case["grid"], PECLET)
        if "grid" in case
        else _elements(case["rows"], PECLET).copy()
    )
    if case.get("damped"):
        A = scipy.sparse.csr_array(A - scipy.sparse.diags_array(SHIFT * A.diagonal()))
        A.data *= 1 + 1j * NOISE * random.random(A.nnz)
    A.data *= 1 + NOISE * random.random(A.nnz)
    return _coupled(A, block, random) if block > 1 else A
