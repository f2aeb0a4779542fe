"""Pipelined BiCGSafe and its relatives, for SciPy and PETSc. Start with `solve`."""

import sys
from importlib import import_module
from typing import TYPE_CHECKING, Any

from pbicgsafe._moved import MOVED, Finder
from pbicgsafe._version import __version__
from pbicgsafe.errors import announced
from pbicgsafe.names import METHODS

if TYPE_CHECKING:
    from pbicgsafe.ahead import compile_kernels as compile_kernels
    from pbicgsafe.api import pbicgsafe, solve
    from pbicgsafe.ksp import KSP as KSP
    from pbicgsafe.pc import PC as PC
    from pbicgsafe.preconditioning import AMG, ILU, LU, BlockJacobi, Jacobi
    from pbicgsafe.result import Reason, Result
    from pbicgsafe.solver import Solver

sys.meta_path.insert(0, Finder(__name__, MOVED))

# KSP and PC are left out, so that `import *` does not load PETSc.
__all__ = [
    "AMG",
    "ILU",
    "LU",
    "METHODS",
    "BlockJacobi",
    "Jacobi",
    "Reason",
    "Result",
    "Solver",
    "__version__",
    "pbicgsafe",
    "solve",
]
_HOMES = {
    "solve": "api",
    "pbicgsafe": "api",
    "Solver": "solver",
    "Reason": "result",
    "Result": "result",
    "AMG": "preconditioning",
    "LU": "preconditioning",
    "ILU": "preconditioning",
    "Jacobi": "preconditioning",
    "BlockJacobi": "preconditioning",
    "KSP": "ksp",
    "PC": "pc",
    "compile_kernels": "ahead",
}


def __getattr__(name: str) -> Any:
    if name == "io":
        return import_module(f"{__name__}.io")
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    # PETSc may be the one who asks.
    load = announced(import_module) if name in ("KSP", "PC") else import_module
    globals()[name] = getattr(load(f"{__name__}.{_HOMES[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
