"""PETSc's matrices, vectors and preconditioners."""

import copy
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from pbicgsafe.errors import UnfitPreconditioner
from pbicgsafe.frontends import petsc_checks as checks
from pbicgsafe.frontends import petsc_copies as copies
from pbicgsafe.frontends.petsc_arrays import is_reused
from pbicgsafe.frontends.petsc_checks import anywhere, together
from pbicgsafe.kernels.compiler import Array
from pbicgsafe.names import preconditioner_name
from pbicgsafe.operators import Operator
from pbicgsafe.operators.petsc import Applied, Projected, Wrappers
from pbicgsafe.preconditioners.ilu import ILU
from pbicgsafe.preconditioners.jacobi import Diagonal
from pbicgsafe.reductions import MPIReduction, Reduction
from pbicgsafe.system import KEPT, System

NOISY_TYPES = ("mffd", "schurcomplement")
"""A product with one of these is a finite difference, or holds an inner solve."""


class Prepared(NamedTuple):
    """As M: what a KSP has. PETSc itself checks the PC and sets it up."""

    pc: Any
    ours: str | None
    """The name of our preconditioner, if that is to be made from the PC's matrix and take its place."""
    null_space: Any
    transposed: bool


def entries(vector: Any) -> Array:
    """A copy of this rank's entries."""
    with vector.getBuffer(readonly=True) as array:
        return array.copy()


def fill(vector: Any, values: Array) -> Any:
    with vector.getBuffer() as array:
        array[:] = values
    return vector


def _state(A: Any) -> tuple[int, ...]:
    """It changes with the entries. A change through the diagonal block shows only in the block's own."""
    if A.getType() != PETSc.Mat.Type.MPIAIJ or not A.isAssembled():
        return A.stateGet(), A.isAssembled()
    return A.stateGet(), A.getDiagonalBlock().stateGet()


class PetscSystem(System):
    dtype = np.dtype(PETSc.ScalarType)

    def __init__(self, A: Any, product: str) -> None:
        self.comm, self.product, self.wrap = checks.communicator(A), product, Wrappers()
        self.reduction = MPIReduction(self.comm) if self.comm.size > 1 else Reduction()
        # References of our own, which outlast the caller's `destroy`.
        self.matrix, self.preconditioner = copy.copy(A), None
        self.A = self.original = Operator()
        self.M, self.n, self.layout = None, -1, 0
        self._own: tuple[Any, ILU | Array] | None = None
        """Our own preconditioner, after what it was made for."""
        self._last_applied: tuple[Any, ...] = ()
        self._led: list[Any] = []
        """The PCs that came with no operators, and so follow A."""
        self._pc_is_spoiled = False
        """Whether the set-up of the PC in use has failed since its last success."""

    def on_several_machines(self) -> bool:
        return checks.differ(self.comm, MPI.Get_processor_name())

    def _collect_garbage(self) -> None:
        """petsc4py keeps a dropped parallel object, such as an earlier x, until all ranks ask to free it."""
        if self.comm.size > 1:
            PETSc.garbage_cleanup(self.comm)

    def update(self, A: Any, M: Any = KEPT) -> None:
        M = self.preconditioner if M is KEPT else M
        with together(self.matrix) as agreed:
            checks.check_object(A, (PETSc.Mat,), self.matrix, "A", "the Solver's first matrix")
            checks.check_layout(A)
            if isinstance(M, str):
                agreed["M"] = M = preconditioner_name(M)
            elif M is None or isinstance(M, Prepared):
                agreed["M"] = M is None
            else:
                checks.check_preconditioner(M, A)
                agreed["M"] = M.getClassName(), M.getType()
        self._collect_garbage()
        A, M = copy.copy(A), copy.copy(M) if isinstance(M, PETSc.Object) else M
        rows = None if self.product == "petsc" else copies.read(A, self.comm, self.A)
        source, own = self._own_preconditioner(M, A, rows)
        self.M, self.scale = self._preconditioner(M, A, own, may_fold=bool(rows))
        if self.matrix != A or not isinstance(self.original, Applied):
            self.original = Applied(A.mult, self.wrap)
        earlier = self.A
        self.A = (
            copies.product(A, rows, self.scale, earlier, self.wrap, self.product) if rows else self.original
        )
        if self.A is not earlier:
            earlier.close()
        self.matrix, self.preconditioner, self._pc_is_spoiled = A, M, False
        self.layout += self.n < 0 or anywhere(self.comm, A.getLocalSize()[0] != self.n)
        (self.n, self.size), self.noisy = A.getSizes()[0], A.getType() in NOISY_TYPES
        self._copied = [A] * bool(rows) + [source] * (source is not None and not (rows and source == A))
        self.may_be_stale, self._states = False, [_state(each) for each in self._copied]

    def _own_preconditioner(self, M: Any, A: Any, rows: copies.Rows | None) -> tuple[Any, ILU | Array | None]:
        """The matrix that it is made from, and the factors or the inverse diagonal."""
        name, source, transposed, reused = M if isinstance(M, str) else None, A, False, False
        if isinstance(M, Prepared) and M.ours:
            name, source, transposed, reused = M.ours, M.pc.getOperators()[1], M.transposed, is_reused(M.pc)
        if not name:
            self._own = None
            return None, None
        purpose, earlier = (
            (name, A.getOwnershipRanges().tolist() if self.comm.size > 1 else A.getSize()),
            None,
        )
        if self._own and self._own[0] == purpose:
            earlier = self._own[1]
            if reused:
                return source, earlier
        if name == "jacobi":
            own: ILU | Array = copies.inverse_diagonal(source)
        else:
            known = earlier if isinstance(earlier, ILU) else None
            own = copies.factored(source, transposed, rows if source == A else None, known)
        self._own = purpose, own
        return source, own

    def _preconditioner(
        self, M: Any, A: Any, own: ILU | Array | None, may_fold: bool
    ) -> tuple[Operator | None, Array | None]:
        """What is to be applied, and what is to be folded into A."""
        null_space = M.null_space if isinstance(M, Prepared) else None
        operator: Operator | None = None
        if isinstance(own, np.ndarray) and may_fold and not null_space:
            return None, own
        if own is not None:
            operator = own if isinstance(own, ILU) else Diagonal(own)
        elif isinstance(M, PETSc.Mat):
            operator = self._applied(M, "mult")
        elif isinstance(M, Prepared):
            if null_space or M.pc.getType() != PETSc.PC.Type.NONE:
                operator = self._applied(M.pc, "applyTranspose" if M.transposed else "apply")
        elif M is not None and M.getType() != PETSc.PC.Type.NONE:
            self._set_up(M, A)
            operator = self._applied(M, "apply")
        return Projected(operator, null_space, self.wrap) if operator and null_space else operator, None

    def _applied(self, thing: Any, method: str) -> Applied:
        """The same operator as before for the same object, so that nothing has to be bound again."""
        if self._last_applied[:2] != (thing, method):
            self._last_applied = thing, method, Applied(getattr(thing, method), self.wrap)
        return self._last_applied[2]

    def _set_up(self, pc: Any, A: Any) -> None:
        self._led = [each for each in self._led if each in (pc, self.preconditioner)]
        if not pc.getOperators()[1].getType() and pc not in self._led:
            self._led.append(pc)
        if pc in self._led:
            if self._pc_is_spoiled or A.getSize() != self.matrix.getSize():
                pc.reset()
            pc.setOperators(A, A)
        self._pc_is_spoiled |= pc == self.preconditioner
        with together(A):
            if (sizes := pc.getOperators()[1].getSizes()) != A.getSizes():
                raise ValueError(f"M is for the sizes {sizes}, but A has {A.getSizes()}")
        with together(A):
            try:
                pc.setUp()
                # Left to the first application, a block that fails would do so while the other ranks wait.
                if hasattr(pc, "setUpOnBlocks"):  # older petsc4py lacks it
                    pc.setUpOnBlocks()
            except PETSc.Error as error:
                message = f"The preconditioner could not be set up: {checks.cause(error)}"
                raise UnfitPreconditioner(message) from error

    def read_again(self) -> None:
        self.update(self.matrix)

    def check(self, b: Any, x0: Any) -> None:
        with together(self.matrix) as agreed:
            checks.check_vector(b, self.matrix, "b")
            if x0 is not None:
                checks.check_vector(x0, self.matrix, "x0")
            agreed["x0"] = x0 is None

    def entries(self, b: Any, x0: Any) -> tuple[Array, Any]:
        # The matrix may have changed in place, and its state can differ between ranks.
        changed = [_state(each) for each in self._copied] != self._states
        if self._pc_is_spoiled or (self._copied and anywhere(self.comm, changed)):
            self.read_again()
        self.wrap.layout = (self.n, self.size), b.getBlockSize(), self.comm
        return b.array_r, None if x0 is None else x0.array_r

    def holder(self, b: Any) -> Any:
        self._collect_garbage()
        return b.duplicate()

    def hand_over(self, x: Array, holder: Any) -> Any:
        return fill(holder, x)

    def forget_vectors(self) -> None:
        self.wrap.destroy()

    def close(self) -> None:
        self.A.close()
