"""The errors that a caller may want to tell apart. Importing them loads no numerical library."""

import re


class UserError(ValueError):
    """Something the user can mend. The command line and the workflow show its message, and no traceback."""


class NotFinite(ValueError):
    """The input holds NaN or infinity."""


class UnfitPreconditioner(ValueError):
    """This preconditioner cannot be built for this matrix."""


class ZeroPivot(UnfitPreconditioner):
    """ILU(0) met a pivot that it cannot divide by."""


class CompilerOff(RuntimeError):
    """Numba has been told not to compile."""


def petsc_cause(error: Exception) -> str:
    """The last line of a PETSc.Error, which says what went wrong, without the rank."""
    return re.sub(r"^\[ *\d+\] ", "", str(error).strip().splitlines()[-1])
