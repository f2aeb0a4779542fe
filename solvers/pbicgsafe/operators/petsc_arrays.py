"""The CSR arrays inside PETSc's AIJ matrices, and their halo exchange, through its C interface.

petsc4py offers only `getValuesCSR`, which copies a row at a time, and takes longer than a short solve.
No length is inferred from the entries: each is the one that PETSc states.
"""

import contextlib
import ctypes
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from pbicgsafe.kernels.compiler import Array

AIJ = (PETSc.Mat.Type.SEQAIJ, PETSc.Mat.Type.MPIAIJ)
_LIBRARY = ctypes.PyDLL(PETSc.__file__)  # a symbol is also looked for in the libraries that this one loaded
_Memory: Any = ctypes.c_char * 2**60
_Start: Any = ctypes.c_char * 0
_Pointer, _Int = ctypes.c_void_p, np.ctypeslib.as_ctypes_type(PETSc.IntType)
_Bool = ctypes.c_int
"""PetscBool is no longer than this in any version."""
_DEFAULT_TEST = ctypes.cast(_LIBRARY.KSPConvergedDefault, _Pointer).value


class CSR(NamedTuple):
    """Views of PETSc's own memory. They must not be changed, or kept."""

    indptr: Array
    indices: Array
    values: Array


def _outputs(function: str, handle: int | None, *kinds: Any) -> list[Any]:
    """Call a function that takes an object, and returns through pointers to these types."""
    outputs = [kind() for kind in kinds]
    if error := getattr(_LIBRARY, function)(_Pointer(handle), *map(ctypes.byref, outputs)):
        raise PETSc.Error(error)
    return [output.value for output in outputs]


def _require(what: str, ours: int, stated: int) -> None:
    if ours != stated:
        raise RuntimeError(f"PETSc states {stated} {what}, where pbicgsafe has {ours}")


def _view(address: int | None, count: int, dtype: Any) -> Array:
    if count and not address:
        raise RuntimeError(f"PETSc states {count} numbers, but has no array of them")
    return np.frombuffer(_Memory.from_address(address), dtype, count) if count else np.empty(0, dtype)


def _csr(handle: int | None, rows: int) -> tuple[CSR, int]:
    """A sequential matrix, and how many columns it has."""
    height, width = _outputs("MatGetLocalSize", handle, _Int, _Int)
    _require("rows in a block", rows, height)
    i, j, a, _ = _outputs("MatSeqAIJGetCSRAndMemType", handle, _Pointer, _Pointer, _Pointer, ctypes.c_int)
    indptr = _view(i, height + 1, PETSc.IntType)
    count = int(indptr[height])
    return CSR(indptr, _view(j, count, PETSc.IntType), _view(a, count, PETSc.ScalarType)), width


def _blocks(A: Any) -> list[int | None]:
    """The diagonal block, the other, and that one's columns."""
    return _outputs("MatMPIAIJGetSeqAIJ", A.handle, _Pointer, _Pointer, _Pointer)


def own_block(A: Any) -> CSR:
    """This rank's rows and columns of an assembled AIJ matrix. Each row's columns ascend."""
    n = A.getLocalSize()[0]
    block, width = _csr(A.handle if A.getType() == PETSc.Mat.Type.SEQAIJ else _blocks(A)[0], n)
    _require("columns in the diagonal block", n, width)
    return block


def remote_block(A: Any) -> tuple[CSR, Array]:
    """The rest of this rank's rows of an MPIAIJ matrix, and the column of A that each of its columns is.

    Some of those columns may have no entry: `MatZeroRows` drops entries, but still fetches their values.
    """
    _, handle, columns = _blocks(A)
    block, width = _csr(handle, A.getLocalSize()[0])
    return block, _view(columns, width, PETSc.IntType)


def has_default_test(ksp: Any) -> bool:
    """Whether its convergence test is PETSc's own, which remembers nothing from one call to the next."""
    test, _, _ = _outputs("KSPGetConvergenceTest", ksp.handle, _Pointer, _Pointer, _Pointer)
    return test == _DEFAULT_TEST


def unlock(vector: Any) -> None:
    for _ in range(_outputs("VecLockGet", vector.handle, _Int)[0] if hasattr(_LIBRARY, "VecLockGet") else 0):
        _outputs("VecLockReadPop", vector.handle)


def count_reductions(count: int) -> None:
    """For `-log_view`, as PETSc's header does around each of its own."""
    for name in ("petsc_allreduce_ct", "petsc_allreduce_ct_th"):
        with contextlib.suppress(ValueError):  # a PETSc without logging
            ctypes.c_double.in_dll(_LIBRARY, name).value += count


def is_reused(pc: Any) -> bool:
    """Whether the caller, or SNES, has asked that the preconditioner stay as it is when the matrix changes."""
    return bool(_outputs("PCGetReusePreconditioner", pc.handle, _Bool)[0])


def broadcast(forest: Any, roots: Array, leaves: Array) -> list[Callable[[], None]]:
    """Functions to begin and end a `PetscSFBcast`. petsc4py's need a Vec for each array, or take twice as long."""
    root_count, leaf_count, _, _ = _outputs("PetscSFGetGraph", forest.handle, _Int, _Int, _Pointer, _Pointer)
    lowest, highest = _outputs("PetscSFGetLeafRange", forest.handle, _Int, _Int)
    _require("entries that the halo is taken from", roots.size, root_count)
    _require("entries in the halo", leaves.size, leaf_count)
    if leaf_count:
        _require("as the first place in the halo", 0, lowest)
        _require("as the last place in the halo", leaves.size - 1, highest)
    for each in (roots, leaves):
        _require("bytes in a number", each.itemsize, np.dtype(PETSc.ScalarType).itemsize)
    unit = MPI.C_DOUBLE_COMPLEX if roots.dtype.kind == "c" else MPI.DOUBLE
    handles = forest.handle, MPI._handleof(unit), MPI._handleof(MPI.REPLACE)
    star, unit, op = map(ctypes.c_void_p.from_param, handles)
    arguments = star, unit, *(ctypes.byref(_Start.from_buffer(each)) for each in (roots, leaves)), op

    def call(function: Any) -> None:
        if error := function(*arguments):
            raise PETSc.Error(error)

    return [partial(call, _LIBRARY.PetscSFBcastBegin), partial(call, _LIBRARY.PetscSFBcastEnd)]
