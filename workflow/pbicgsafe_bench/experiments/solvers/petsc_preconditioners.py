"""PETSc's preconditioners and options, and passing a preconditioner between PETSc and SciPy."""

import contextlib
import functools
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
from petsc4py import PETSc
from scipy.sparse.linalg import LinearOperator

import pbicgsafe
from pbicgsafe.errors import UnfitPreconditioner, UserError, petsc_cause
from pbicgsafe.names import petsc_pc_type

PREFIX = "peer_"


@contextlib.contextmanager
def options(given: dict[str, Any], by_blocks: bool) -> Iterator[list[str]]:
    """Set during the block. Afterwards the list has those that PETSc passed over in silence.

    `by_blocks`, the factorisation's options are meant for each block's.
    """
    database = PETSc.Options(PREFIX)
    names = {f"sub_{name}" if by_blocks and name.startswith("pc_factor_") else name: name for name in given}
    unused: list[str] = []
    try:
        for name, written in names.items():
            database.setValue(name, given[written])
        yield unused
        is_used = getattr(PETSc.Options(), "used", None)  # petsc4py 3.25's ignores the prefix of `database`
        unused += [names[name] for name in names if is_used and not is_used(PREFIX + name)]
    finally:
        for name in names:
            database.delValue(name)


def made(problem: Any, kind: str, shifted: bool, reads_options: bool) -> Any:
    """It is set up after it has read its options."""
    pc = PETSc.PC().create(problem.A.getComm())
    try:
        pc.setType(petsc_pc_type(kind, pc.getComm().size))
    except PETSc.Error:
        raise UserError(f"PETSc has no PC type {kind}") from None
    pc.setOperators(problem.A)
    if shifted:
        pc.setFactorShift(PETSc.Mat.FactorShiftType.NONZERO, PETSc.DECIDE)
    if reads_options:
        pc.setOptionsPrefix(PREFIX)
        pc.setFromOptions()
    try:
        pc.setUp()
        pc.setUpOnBlocks()
        if kind == "sor":  # it looks at the diagonal only when it is first applied
            pc.apply(problem.b, problem.b.duplicate())
        cause = "it met a zero pivot" if pc.getFailedReason() else ""
    except PETSc.Error as error:
        if kind == PETSc.PC.Type.PYTHON:
            raise
        cause = petsc_cause(error)
    if cause := max(pc.getComm().tompi4py().allgather(cause)):
        raise UnfitPreconditioner(f"the {kind} preconditioner cannot be built: {cause}")
    return pc


def ours(problem: Any, name: str) -> Any:
    """It tells of a zero pivot in a warning, on the first rank. It raises any other cause, which PETSc wraps."""
    pc = PETSc.PC().createPython(pbicgsafe.PC(name), problem.A.getComm())
    pc.setOperators(problem.A)
    with warnings.catch_warnings(record=True, action="always") as said:
        try:
            pc.setUp()
        except PETSc.Error as error:
            cause = error.__cause__ or error.__context__
            if isinstance(cause, UnfitPreconditioner):
                raise cause from None
            raise
    if pc.getFailedReason():
        raise UnfitPreconditioner(pc.getComm().tompi4py().bcast(str(said[-1].message) if said else ""))
    return pc


def stored_entries(pc: Any) -> float | None:
    """On one rank: in its factors, its diagonal or the matrices of its levels. None if PETSc does not tell."""
    if (kind := pc.getType()) == "python":
        return getattr(pc.getPythonContext(), "nnz", None)
    if kind in ("ilu", "icc", "lu", "cholesky"):
        return pc.getFactorMatrix().getInfo()["nz_used"]
    if kind in ("gamg", "mg"):
        levels = (pc.getMGSmoother(level).getOperators()[1] for level in range(pc.getMGLevels()))
        return sum(level.getInfo()["nz_used"] for level in levels)
    if blocks := getattr(pc, {"asm": "getASMSubKSP", "bjacobi": "getBJacobiSubKSP"}.get(kind, ""), None):
        counts: list[Any] = [stored_entries(block.getPC()) for block in blocks()]
        return None if None in counts else sum(counts)
    return pc.getOperators()[1].getSize()[0] if kind == "jacobi" else None


def as_operator(pc: Any) -> LinearOperator:
    source, target = pc.getOperators()[1].createVecs()

    def through(apply: Any, vector: np.ndarray) -> np.ndarray:
        source.array = vector.ravel()
        apply(source, target)
        return target.array_r.copy()

    ways = (functools.partial(through, apply) for apply in (pc.apply, pc.applyTranspose))
    return LinearOperator((source.size,) * 2, *ways, dtype=float)


class _Shell:
    def __init__(self, M: LinearOperator) -> None:
        self.M = M

    def apply(self, pc: Any, x: Any, y: Any) -> None:
        y.array = self.M.matvec(x.array_r.copy())

    def applyTranspose(self, pc: Any, x: Any, y: Any) -> None:
        y.array = self.M.rmatvec(x.array_r.copy())


def as_pc(M: LinearOperator, A: Any) -> Any:
    pc = PETSc.PC().createPython(_Shell(M), A.getComm())
    pc.setOperators(A)
    return pc
