"""Compiling the kernels ahead of the first solve, by solving small systems that need each of them."""

import itertools
import sys
from typing import Any

import numpy as np
import scipy.sparse

from pbicgsafe.engine.foreign import c_step
from pbicgsafe.engine.steps import NOTHING
from pbicgsafe.engine.vectors import Vectors
from pbicgsafe.engine.watcher import Watcher
from pbicgsafe.names import METHODS
from pbicgsafe.solver import Instruments, Solver
from pbicgsafe.storage import csr, ell
from pbicgsafe.storage.pattern import Pattern

_SHORT, _LONG = 64, 2**17
"""Rows. The long vectors need 32-bit indices, and are swept in parts."""


def _band(n: int, distance: int) -> scipy.sparse.csr_array:
    offsets = [-distance, -1, 0, 1, distance]
    return scipy.sparse.diags_array([-1.0, -1, 6, -2, -1], offsets=offsets, shape=(n, n), format="csr")


def _solve(A: scipy.sparse.csr_array, convert_first: bool = False, **settings: Any) -> None:
    with Solver(A, instruments=Instruments(convert_first=convert_first), **settings) as solver:
        solver.solve(np.ones(A.shape[0]))


def _for_multigrid_and_lu(A: scipy.sparse.csr_array) -> None:
    for M in ("amg", "lu"):
        with Solver(A, M, maxiter=2) as solver:
            solver.update(2 * A)
            solver.solve(np.ones(A.shape[0]), trans="T")
            solver.solve(np.ones(A.shape[0]))


def _for_several_ranks(A: scipy.sparse.csr_array) -> None:
    n, pattern = A.shape[0], Pattern(A.indptr, A.indices)
    vectors, rows = Vectors(1, n, A.dtype), np.arange(n)
    for stored in (
        csr.store_addend(pattern, A.data, rows),
        ell.store_addend(pattern, A.dtype, rows, n, np.inf),
    ):
        if stored:
            vectors.bind(stored.multiply, (*stored.arrays, np.zeros((1, n)), 0))
    Watcher(vectors).covering(NOTHING)
    for words in (2, 3, 5, 7):  # as many as PETSc's and MPI's functions take
        c_step(0, (0,) * words, None, sys.exit)


def compile_kernels() -> None:
    """Every method for real systems and the default for complex ones, with no blocks. It loads no PETSc or MPI."""
    stencil = _band(_SHORT, 8)
    for method, product in itertools.product(METHODS, ("diagonals", "ell")):  # CSR's passes are those of ELL
        _solve(stencil, method=method, product=product, replace_every=2, pipeline=True, M=stencil / 36)
        _solve(stencil, method=method, product=product, replace_every=2, pipeline=False)
    for unit in (1, 1j):
        for A, M, convert_first in itertools.product(
            (stencil, _band(_SHORT, 2)), ("jacobi", "ilu"), (False, True)
        ):
            _solve(unit * A, convert_first, M=M)
        _solve(unit * stencil[::-1], M="ilu", product="ell")
        _solve(unit * stencil[::-1], M="ilut")
        _for_multigrid_and_lu(unit * _band(16 * _SHORT, 32))
    _solve(1j * stencil, method="idr")
    _solve(1e30 * stencil)  # it has to be scaled, as A M has under unstable factors
    _solve(long := _band(_LONG, 2), True, maxiter=1, M="ilu", product="ell")
    order = np.random.default_rng(0).permutation(_LONG // 2 + 8)
    for unit in (1, 1j):
        _solve(unit * _band(len(order), 64)[order][:, order], True, maxiter=1, M="amg")
    for A in (stencil, long):
        _for_several_ranks(A)
