"""The errors that a caller may want to tell apart. Importing them loads no numerical library."""

import functools
import re
import sys
import traceback
from collections.abc import Callable
from typing import ParamSpec, TypeVar

_Arguments = ParamSpec("_Arguments")
_Returned = TypeVar("_Returned")


class UserError(ValueError):
    """Something the user can mend. The command line and the workflow show its message, and no traceback."""


class NotFinite(ValueError):
    """The input holds NaN or infinity."""


class UnfitPreconditioner(ValueError):
    """This preconditioner cannot be built for this matrix."""


class ZeroPivot(UnfitPreconditioner):
    """A factorisation met a pivot that it cannot divide by."""


class OverBudget(UnfitPreconditioner, MemoryError):
    """The preconditioner would take more memory than the budget allows."""


class NoTranspose(ValueError):
    """A transposed solve has met an operator that cannot be applied transposed."""


class CompilerOff(RuntimeError):
    """Numba has been told not to compile."""


def petsc_cause(error: BaseException) -> str:
    """The last line of a PETSc.Error, which says what went wrong, without the rank."""
    return re.sub(r"^\[ *\d+\] ", "", str(error).strip().splitlines()[-1])


def announced(function: Callable[_Arguments, _Returned]) -> Callable[_Arguments, _Returned]:
    """For what PETSc calls: an error is also written to standard error, once on each rank that raises it.

    C and Fortran get only its code, and C++ between two layers of Python replaces it, so it cannot be
    told from here whether anyone will see the exception. PETSc's own errors, such as those that wrap an exception
    in a monitor, are left to PETSc.
    """

    @functools.wraps(function)
    def announcing(*arguments: _Arguments.args, **keywords: _Arguments.kwargs) -> _Returned:
        try:
            return function(*arguments, **keywords)
        except Exception as error:
            if sys.stderr and not (
                type(error).__module__.startswith("petsc4py") or hasattr(error, "announced")
            ):
                error.announced = True  # type: ignore[attr-defined]
                sys.stderr.write(f"pbicgsafe: {''.join(traceback.format_exception_only(error))}")
                sys.stderr.flush()
            raise

    return announcing
