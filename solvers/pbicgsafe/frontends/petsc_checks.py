"""Checks of PETSc's objects, each by one rank for itself."""

import functools
import re
from typing import Any

import numpy as np
import petsc4py
from mpi4py import MPI
from petsc4py import PETSc

from pbicgsafe.control.ranks import ALONE, MPIRanks, Ranks
from pbicgsafe.engine.petsc import require_host

OLDEST_PETSC4PY = (3, 21, 3)

if tuple(map(int, re.findall(r"\d+", petsc4py.__version__)[:3])) < OLDEST_PETSC4PY:
    _floor = ".".join(map(str, OLDEST_PETSC4PY))
    raise ImportError(f"pbicgsafe needs petsc4py {_floor} or later, but this is {petsc4py.__version__}")


def communicator(A: Any) -> Any:
    if not A:
        raise ValueError("A is an empty PETSc.Mat: it was never created, or has been destroyed")
    return A.getComm().tompi4py()


@functools.cache
def _last_object(size: int) -> Any:
    """An error can leave an object on some ranks only. PETSc then hangs at exit, unless the others have one too."""
    return PETSc.Vec().create(PETSc.COMM_WORLD) if size == PETSc.COMM_WORLD.size else None


def ranks_of(thing: Any) -> Ranks:
    """Of a Mat, a KSP or a PC."""
    size = (comm := communicator(thing)).size
    return MPIRanks(comm, lambda: _last_object(size)) if size > 1 else ALONE


def check_object(thing: Any, kinds: tuple[Any, ...], A: Any, name: str, other: str = "A") -> None:
    if not isinstance(thing, kinds):
        wanted = " or ".join(f"PETSc.{kind.__name__}" for kind in kinds)
        raise TypeError(
            f"{name} must be a {wanted}, as {other} is a PETSc.Mat, but is {type(thing).__name__}"
        )
    if not thing or (isinstance(thing, PETSc.Vec) and not thing.getType()):
        raise ValueError(f"{name} is an empty PETSc.{type(thing).__name__}")
    if thing.getComm() == A.getComm():
        return
    relation = MPI.Comm.Compare(thing.getComm().tompi4py(), A.getComm().tompi4py())
    if relation not in (MPI.IDENT, MPI.CONGRUENT):
        raise ValueError(f"{name} and {other} are on different communicators")


def check_vector(vector: Any, A: Any, name: str) -> None:
    check_object(vector, (PETSc.Vec,), A, name)
    require_host(vector, name)
    if vector.getSizes() != A.getSizes()[0]:
        sizes = f"{vector.getSizes()}, but the rows of A have {A.getSizes()[0]}"
        raise ValueError(f"{name} has the (local, global) size {sizes}")


def check_layout(A: Any) -> None:
    if np.dtype(PETSc.RealType) != np.float64:
        raise TypeError("pbicgsafe needs a PETSc that was built in double precision")
    if not A.isAssembled():
        raise ValueError("A is not assembled")
    require_host(A, "A")
    rows, columns = A.getSizes()
    if rows[1] != columns[1]:
        raise ValueError(f"A must be a square matrix, but has shape {A.getSize()}")
    if rows != columns:
        raise ValueError("The rows and the columns of A must be shared out among the ranks in the same way")


def check_frozen(M: Any, A: Any) -> None:
    if (rows := A.getLocalSize()[0]) != M.n:
        raise ValueError(f"M has {M.n} rows on this rank, but A has {rows}")
    if not np.can_cast(M.dtype, PETSc.ScalarType):
        raise TypeError("M is complex, but PETSc is built for real numbers")


def check_preconditioner(M: Any, A: Any) -> None:
    check_object(M, (PETSc.PC, PETSc.Mat), A, "M")
    require_host(M, "M")
    if isinstance(M, PETSc.Mat):
        if not M.isAssembled():
            raise ValueError("M is not assembled")
        if M.getSizes() != A.getSizes():
            raise ValueError(f"M has the sizes {M.getSizes()}, but A has {A.getSizes()}")
