"""What a user would pick in our place: PETSc's solvers, pyamg's multigrid, and SciPy's direct solver."""

import sys
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pyamg
from petsc4py import PETSc
from scipy.sparse.linalg import bicgstab, splu

from pbicgsafe.names import petsc_pc_type

RTOL, MOST_ITERATIONS = 1e-8, 10_000
LENIENT_RTOL = 2 * RTOL
"""For a peer's true residual. It stops on its recurrence, and is not to drop out for a small gap between the two."""
ORDERINGS: dict[str, dict[str, Any]] = {
    # Strict partial pivoting would undo a symmetric ordering. Without the mode, a mesh that is numbered badly
    # takes over a hundred times as long.
    "splu, MMD": {
        "permc_spec": "MMD_AT_PLUS_A",
        "diag_pivot_thresh": 0.01,
        "options": {"SymmetricMode": True},
    },
    "splu, COLAMD": {"permc_spec": "COLAMD"},
}


def make_ksp(A: Any, pc: str, solver: Any, **tolerances: float) -> Any:
    """`solver` is our context or a peer's type. The preconditioner is on the right, so both stop on one residual."""
    ksp = PETSc.KSP().create(A.getComm())
    if isinstance(solver, str):
        ksp.setType(solver)
        ksp.setPCSide(PETSc.PC.Side.RIGHT)
    else:
        ksp.setType(PETSc.KSP.Type.PYTHON)
        ksp.setPythonContext(solver)
    ksp.getPC().setType(petsc_pc_type(pc, A.getComm().size))
    ksp.setOperators(A)
    ksp.setTolerances(atol=0.0, divtol=sys.float_info.max, **tolerances)
    return ksp


def bcgs(pc: str, A: Any, b: Any) -> Any:
    """Of a Mat and a Vec."""
    ksp = make_ksp(A, pc, "bcgs", rtol=RTOL, max_it=MOST_ITERATIONS)
    ksp.solve(b, x := b.duplicate())
    ksp.destroy()
    return x


def _bcgs_on_arrays(pc: str, A: Any, b: np.ndarray) -> np.ndarray:
    """PETSc borrows the arrays, so it pays for no copy of A."""
    mat = PETSc.Mat().createAIJWithArrays(A.shape, (A.indptr, A.indices, A.data), comm=PETSc.COMM_SELF)
    return bcgs(pc, mat, PETSc.Vec().createWithArray(b, comm=PETSc.COMM_SELF)).array_r.copy()


def _ruge_stuben(A: Any, b: np.ndarray) -> np.ndarray:
    cycle = pyamg.ruge_stuben_solver(A).aspreconditioner()
    return bicgstab(A, b, rtol=RTOL, maxiter=MOST_ITERATIONS, M=cycle)[0]


def factors(ordering: str, A: Any) -> Any:
    return splu(A.tocsc(), **ORDERINGS[ordering])


def _direct(ordering: str, A: Any, b: np.ndarray) -> np.ndarray:
    return factors(ordering, A).solve(b)


SOLVERS: dict[str, Callable[[Any, np.ndarray], np.ndarray]] = {
    "bcgs, GAMG": partial(_bcgs_on_arrays, "gamg"),
    "bcgs, ILU": partial(_bcgs_on_arrays, "ilu"),
    "bicgstab, pyamg": _ruge_stuben,
    **{ordering: partial(_direct, ordering) for ordering in ORDERINGS},
}
"""Each takes a matrix in CSR and b, does all its set-up, and returns x."""


def true_residual(A: Any, b: np.ndarray, x: np.ndarray) -> float:
    """Relative, and of the worst column if there are several."""
    return float(np.max(np.linalg.norm(b - A @ x, axis=0) / np.linalg.norm(b, axis=0)))
