"""PETSc's matrices, vectors and preconditioners."""

import copy
from array import array
from typing import Any

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from pbicgsafe.checks import require_trans
from pbicgsafe.control.pipelining import LATENCY, stated_latency
from pbicgsafe.control.system import KEPT, Side, System
from pbicgsafe.engine.compiler import Array
from pbicgsafe.engine.petsc import count_reductions
from pbicgsafe.engine.reductions import MPIReduction, Reduction
from pbicgsafe.errors import NoTranspose, petsc_cause
from pbicgsafe.frontends import petsc_checks as checks
from pbicgsafe.frontends import petsc_copies as copies
from pbicgsafe.frontends.petsc_checks import anywhere, together
from pbicgsafe.frontends.petsc_preconditioner import Preconditioner, Prepared
from pbicgsafe.names import preconditioner_name
from pbicgsafe.operators import Operator
from pbicgsafe.operators.petsc import Applied, Logged, Wrappers
from pbicgsafe.preconditioners.own import Frozen

NOISY_TYPES = ("mffd", "schurcomplement")
"""A product with one of these is a finite difference, or holds an inner solve."""
_UNSUPPORTED = 56, 83
"""PETSC_ERR_SUP, and PETSC_ERR_USER, which shells give."""


def entries(vector: Any) -> Array:
    """A copy of this rank's entries."""
    with vector.getBuffer(readonly=True) as values:
        return values.copy()


def fill(vector: Any, values: Array) -> Any:
    with vector.getBuffer() as room:
        room[:] = values
    return vector


def _state(A: Any) -> tuple[int, ...]:
    """It changes with the entries. A change through the diagonal block shows only in the block's own."""
    if A.getType() not in (PETSc.Mat.Type.MPIAIJ, PETSc.Mat.Type.MPIBAIJ) or not A.isAssembled():
        return A.stateGet(), A.isAssembled()
    return A.stateGet(), A.getDiagonalBlock().stateGet()


class PetscSystem(System):
    dtype = np.dtype(PETSc.ScalarType)
    _machines: int | None = None
    _anchor: Any = None
    """Once A is on another communicator: an object on the first, which PETSc would free with its last one."""

    def __init__(self, A: Any, product: str) -> None:
        super().__init__()
        self.comm, self.product, self.wrap = checks.communicator(A), product, Wrappers()
        self.reduction = MPIReduction(self.comm) if self.comm.size > 1 else Reduction()
        # References of our own, which outlast the caller's `destroy`.
        self.matrix, self._preconditioner = copy.copy(A), Preconditioner(self.comm, self.wrap, self.ladder)
        self.n, self.layout = -1, 0

    def census(self, nonzeros: int) -> tuple[int, int]:
        name = MPI.Get_processor_name()
        if self._machines is None:
            self._machines = len(set(self.comm.allgather(name))) if checks.differ(self.comm, name) else 1
        self.comm.Allreduce(MPI.IN_PLACE, total := array("q", [nonzeros]))
        return self._machines, total[0]

    def ask_for_logging(self) -> None:
        self.is_logged = PETSc.Log.isActive()

    def logged(self, A: Operator, M: Operator | None) -> tuple[Operator, Operator | None]:
        """PETSc's own operators log themselves."""
        return Logged(A, "MatMult") if A.flops else A, Logged(M, "PCApply") if M and M.flops else M

    def log(self, flops: int, reductions: int) -> None:
        PETSc.Log.logFlops(flops)
        if self.is_logged and self.comm.size > 1:
            count_reductions(reductions)

    def _collect_garbage(self) -> None:
        """petsc4py keeps a dropped parallel object, such as an earlier x, until all ranks ask to free it."""
        if self.comm.size > 1:
            PETSc.garbage_cleanup(self.comm)

    def update(self, A: Any, M: Any = KEPT) -> None:
        M = self._preconditioner.given if M is KEPT else M
        with together(self.matrix) as agreed:
            checks.check_object(A, (PETSc.Mat,), self.matrix, "A", "the Solver's first matrix")
            checks.check_layout(A)
            if self.comm.size > 1:
                agreed[LATENCY] = self.latency = stated_latency()
            if isinstance(M, str):
                agreed["M"] = M = preconditioner_name(M)
            elif isinstance(frozen := getattr(M, "_frozen", M), Frozen):
                checks.check_frozen(M := frozen, A)
                agreed["M"] = M.recipe
            elif M is None or isinstance(M, Prepared):
                agreed["M"] = M is None
            else:
                checks.check_preconditioner(M, A)
                agreed["M"] = M.getClassName(), M.getType()
        if not self.borrows:  # its one solve is about to
            self._collect_garbage()
        if self._anchor is None and checks.communicator(A) != self.comm:
            self._anchor = PETSc.Vec().create(self.matrix.getComm())
        A, M = copy.copy(A), copy.copy(M) if isinstance(M, PETSc.Object) else M
        rows = self._read(A)
        self.plain = self._side(A, "MatMult", rows, *self._preconditioner.update(M, A, rows), self.plain)
        self.matrix, source, self.permuted = A, self._preconditioner.source, self._preconditioner.permuted
        self.preconditioner, self.first_row = self._preconditioner.name, A.getOwnershipRange()[0]
        self.layout += self.n < 0 or anywhere(self.comm, A.getLocalSize()[0] != self.n)
        (self.n, self.size), self.noisy = A.getSizes()[0], A.getType() in NOISY_TYPES
        copied = [A] * bool(rows) + [source] * (source is not None and not (rows and source == A))
        self._copied = [] if self.borrows else copied
        self.may_be_stale, self._states = False, [_state(each) for each in self._copied]

    def _read(self, A: Any) -> copies.Rows | None:
        return None if self.product == "petsc" else copies.read(A, self.comm, self.plain.A, not self.borrows)

    def _side(
        self,
        A: Any,
        function: str,
        rows: copies.Rows | None,
        M: Operator | None,
        scale: Array | None,
        earlier: Side,
    ) -> Side:
        original = earlier.original
        if not (isinstance(original, Applied) and original.thing == A):
            original = Applied(function, A, self.wrap)
        product = copies.product(A, rows, scale, earlier.A, self.product) if rows else original
        if product is not earlier.A:
            earlier.A.close()
        return Side(product, original, M, scale)

    def _transpose(self, earlier: Side) -> Side:
        """A is copied only if the plain side has a copy, as only then are its changes watched for."""
        A = self.matrix
        if rows := None if self.plain.A is self.plain.original else self._read(A):
            rows = copies.transposed(A, rows)
        M, scale = self._preconditioner.side(bool(rows), transposed=True)
        return self._side(A, "MatMultTranspose", rows, M, scale, earlier)

    def read_again(self) -> None:
        self.update(self.matrix)

    def for_a_copy(self) -> tuple[Any, Any]:
        raise TypeError(
            "A Solver on PETSc cannot be copied or pickled, as its matrices belong to these ranks. "
            "Make another Solver."
        )

    def check(self, b: Any, x0: Any, trans: Any) -> str:
        with together(self.matrix) as agreed:
            checks.check_vector(b, self.matrix, "b")
            if x0 is not None:
                checks.check_vector(x0, self.matrix, "x0")
            agreed.update(x0=x0 is None, trans=require_trans(trans))
        return agreed["trans"]

    def entries(self, b: Any, x0: Any) -> tuple[Array, Any]:
        # The matrix may have changed in place, and its state can differ between ranks.
        changed = [_state(each) for each in self._copied] != self._states
        if self._preconditioner.is_spoiled or (self._copied and anywhere(self.comm, changed)):
            self.read_again()
        self.wrap.layout = (self.n, self.size), b.getBlockSize(), self.comm
        # With a reference of its own, the view of b outlasts a callback's `destroy`.
        return copy.copy(b).array_r, None if x0 is None else x0.array_r

    def holder(self, b: Any) -> Any:
        self._collect_garbage()
        return b.duplicate()

    def hand_over(self, x: Array, holder: Any) -> Any:
        return fill(holder, x)

    def recover(self) -> None:
        self.wrap.recover()

    def blame_the_transpose(self, error: BaseException) -> None:
        """Only a call can tell, as a Python shell or a nested PC claims to have every operation."""
        is_lacking = isinstance(error, PETSc.Error) and getattr(error, "ierr", 0) in _UNSUPPORTED
        if is_lacking and "transpose" in (cause := petsc_cause(error)).lower():
            raise NoTranspose(f"A or its preconditioner has no transpose. PETSc says: {cause}") from error

    def forget_vectors(self) -> None:
        self.wrap.destroy()

    def close(self) -> None:
        self.plain.A.close()
        self._transposed.A.close()
