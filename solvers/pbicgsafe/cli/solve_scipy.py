"""`pbicgsafe solve` in one process, with neither PETSc nor MPI."""

import argparse
from typing import Any

import scipy.linalg
import scipy.sparse

import pbicgsafe
from pbicgsafe.cli.solve_files import read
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
        return LinearOperator(A.shape, spilu(A.tocsc()).solve, dtype=A.dtype)
    except RuntimeError as error:
        cause = "the incomplete factor is singular" if "singular" in str(error) else str(error).strip()
        raise UserError(f"The preconditioner could not be set up: {cause}") from None


def solve_file(options: argparse.Namespace, settings: dict[str, Any]) -> Solved:
    A, b, origin = read(options)
    b_norm = float(scipy.linalg.norm(b))
    with progress(options, b_norm) as monitor:
        build = {"jacobi": _jacobi, "ilu": _ilu}.get(options.pc)
        try:
            M = build(A) if build else OWN_PRECONDITIONERS.get(options.pc)
            matrix = A.tobsr((options.block_size,) * 2) if options.block_size > 1 else A
            result = pbicgsafe.solve(matrix, b, M=M, monitor=monitor, **settings)
        except (NotFinite, UnfitPreconditioner) as error:
            raise UserError(str(error)) from None
    return Solved(result, A.shape[0], A.nnz, 1, b_norm, origin)
