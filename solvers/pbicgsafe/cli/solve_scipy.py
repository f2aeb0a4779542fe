"""`pbicgsafe solve` in one process, with neither PETSc nor MPI."""

import argparse
from typing import Any

import scipy.sparse

from pbicgsafe.cli.solve_call import call
from pbicgsafe.cli.solve_files import norms, read
from pbicgsafe.cli.solve_progress import progress
from pbicgsafe.cli.solve_report import Solved
from pbicgsafe.errors import NotFinite, UnfitPreconditioner, UserError
from pbicgsafe.names import OWN_PRECONDITIONERS
from pbicgsafe.preconditioners import jacobi


def _jacobi(A: Any) -> Any:
    return scipy.sparse.diags_array(jacobi.inverse(A.diagonal()))


def _ilu(A: Any) -> Any:
    from scipy.sparse.linalg import LinearOperator, spilu

    try:
        factors = spilu(A.tocsc())
        return LinearOperator(A.shape, factors.solve, lambda x: factors.solve(x, "H"), dtype=A.dtype)
    except RuntimeError as error:
        cause = "the incomplete factor is singular" if "singular" in str(error) else str(error).strip()
        raise UserError(f"The preconditioner could not be set up: {cause}") from None


def solve_file(options: argparse.Namespace, settings: dict[str, Any]) -> Solved:
    A, b, origin = read(options)
    b_norms = norms(b)
    with progress(options, b_norms) as bar:
        build = {"jacobi": _jacobi, "ilu": _ilu}.get(options.pc)
        try:
            M = build(A) if build else OWN_PRECONDITIONERS.get(options.pc)
        except (NotFinite, UnfitPreconditioner) as error:
            raise UserError(str(error)) from None
        matrix = A.tobsr((options.block_size,) * 2) if options.block_size > 1 else A
        result = call(matrix, b, M, options.trans, bar, b.ndim > 1, **settings)
    return Solved(result, A.shape[0], A.nnz, 1, b_norms, origin)
