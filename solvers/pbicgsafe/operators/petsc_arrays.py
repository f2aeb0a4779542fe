"""The CSR arrays inside PETSc's AIJ matrices, and their halo exchange, through its C interface.

petsc4py offers only `getValuesCSR`, which copies a row at a time, and takes longer than a short solve.
"""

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


class CSR(NamedTuple):
    """Views of PETSc's own memory. They must not be changed, or kept."""

    indptr: Array
    indices: Array
    values: Array


def _outputs(function: str, handle: int | None, count: int) -> list[int | None]:
    """Call a function that takes an object, and returns through `count` pointers."""
    outputs = [ctypes.c_void_p() for _ in range(count)]
    if error := getattr(_LIBRARY, function)(ctypes.c_void_p(handle), *map(ctypes.byref, outputs)):
        raise PETSc.Error(error)
    return [output.value for output in outputs]


def _view(address: int | None, count: int, dtype: Any) -> Array:
    return (
        np.frombuffer(_Memory.from_address(address), dtype, count)
        if address and count
        else np.empty(0, dtype)
    )


def _csr(handle: int | None, n: int) -> CSR:
    i, j, a, _ = _outputs("MatSeqAIJGetCSRAndMemType", handle, 4)
    indptr = _view(i, n + 1, PETSc.IntType)
    count = int(indptr[n])
    return CSR(indptr, _view(j, count, PETSc.IntType), _view(a, count, PETSc.ScalarType))


def own_block(A: Any) -> CSR:
    """This rank's rows and columns of an assembled AIJ matrix. Each row's columns ascend."""
    sequential = A.getType() == PETSc.Mat.Type.SEQAIJ
    return _csr(
        A.handle if sequential else _outputs("MatMPIAIJGetSeqAIJ", A.handle, 3)[0], A.getLocalSize()[0]
    )


def remote_block(A: Any) -> tuple[CSR, Array]:
    """The rest of this rank's rows of an MPIAIJ matrix, and the column of A that each of its columns is."""
    _, handle, columns = _outputs("MatMPIAIJGetSeqAIJ", A.handle, 3)
    block = _csr(handle, A.getLocalSize()[0])
    return block, _view(columns, int(np.maximum.reduce(block.indices, initial=-1)) + 1, PETSc.IntType)


def is_reused(pc: Any) -> bool:
    """Whether the caller, or SNES, has asked that the preconditioner stay as it is when the matrix changes."""
    return bool(_outputs("PCGetReusePreconditioner", pc.handle, 1)[0])


def broadcast(forest: Any, roots: Array, leaves: Array) -> list[Callable[[], None]]:
    """Functions to begin and end a `PetscSFBcast`. petsc4py's need a Vec for each array, or take twice as long."""
    unit = MPI.C_DOUBLE_COMPLEX if roots.dtype.kind == "c" else MPI.DOUBLE
    handles = forest.handle, MPI._handleof(unit), MPI._handleof(MPI.REPLACE)
    star, unit, op = map(ctypes.c_void_p.from_param, handles)
    arguments = star, unit, *(ctypes.byref(_Start.from_buffer(each)) for each in (roots, leaves)), op

    def call(function: Any) -> None:
        if error := function(*arguments):
            raise PETSc.Error(error)

    return [partial(call, _LIBRARY.PetscSFBcastBegin), partial(call, _LIBRARY.PetscSFBcastEnd)]
