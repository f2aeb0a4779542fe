"""Too little memory for `pbicgsafe solve`, which must not pass for a solve that did not converge."""

import argparse
import os
from collections.abc import Callable
from importlib import import_module

from pbicgsafe.errors import UserError
from pbicgsafe.launcher import launched_ranks
from pbicgsafe.memory import address_limit

LEAST_BYTES, LEAST_WITH_PETSC = 300 << 20, 440 << 20
"""Less address space than the libraries need to load. With less still, OpenBLAS and MPI hang or crash as they start."""
_STEP_BYTES = 48 << 20
_CALL_BLAS = ("own-ilut", "own-amg", "own-lu", "own-auto")


def too_little(options: argparse.Namespace) -> UserError:
    within = f" within the limit of {limit >> 20:,} MB (ulimit -v)" if (limit := address_limit()) else ""
    return UserError(f"{options.file}: there is not enough memory to solve it{within}")


def fit_limit(options: argparse.Namespace, on_petsc: bool) -> None:
    """To be called before NumPy is loaded."""
    if limit := address_limit():
        if limit < (LEAST_WITH_PETSC if on_petsc else LEAST_BYTES):
            raise too_little(options)
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # each thread reserves tens of megabytes


def load_first(options: argparse.Namespace) -> None:
    """Under a limit, OpenBLAS and the compiler get their memory before the matrix: refused, they hang or abort."""
    if not address_limit():
        return
    import numpy as np
    import scipy.linalg
    import scipy.sparse

    from pbicgsafe.api import solve
    from pbicgsafe.engine.compiler import load_compiler

    tiny = scipy.sparse.eye_array(2, format="csr")
    steps: list[Callable[[], object]] = [
        load_compiler,
        lambda: solve(tiny, np.ones(2), method=options.method),
    ]
    if options.pc in ("own-amg", "own-auto") and launched_ranks() == 1:
        steps.append(lambda: import_module("pyamg"))
    if options.pc in ("ilu", *_CALL_BLAS):
        steps.append(lambda: scipy.linalg.blas.dtrsv(np.eye(2), np.ones(2)))
    if options.plot or options.pc in _CALL_BLAS:  # NumPy has an OpenBLAS of its own
        steps.append(lambda: np.linalg.inv(np.eye(2)))
    for step in steps:
        np.empty(_STEP_BYTES, np.uint8)  # raises if there is no room
        step()
