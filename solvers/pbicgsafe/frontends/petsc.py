"""PETSc's matrices, vectors and preconditioners."""

import copy
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from pbicgsafe.errors import UnfitPreconditioner
from pbicgsafe.frontends import petsc_checks as checks
from pbicgsafe.frontends.petsc_checks import anywhere, together
from pbicgsafe.kernels.compiler import Array
from pbicgsafe.operators import Operator
from pbicgsafe.operators.petsc import Applied, Wrappers, own_product
from pbicgsafe.reductions import MPIReduction, Reduction
from pbicgsafe.system import KEPT, System

NOISY_TYPES = ("mffd", "schurcomplement")
"""A product with one of these is a finite difference, or holds an inner solve."""


class Prepared(NamedTuple):
    """As M: a KSP's preconditioner, which PETSc itself checks and sets up."""

    apply: Callable[[Any, Any], None]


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
        self._leads_pc = False
        """Whether the PC came with no operators, and so follows A."""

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
            if M is not None and not isinstance(M, Prepared):
                checks.check_preconditioner(M, A)
            agreed["M"] = (M.getClassName(), M.getType()) if isinstance(M, PETSc.Object) else M is None
        self._collect_garbage()
        A, M = copy.copy(A), copy.copy(M) if isinstance(M, PETSc.Object) else M
        original = Applied(A.mult, self.wrap)
        operator = own_product(A, self.wrap, self.product) or original
        self.M = self._preconditioner(M, A)
        self.A.close()
        self.A, self.original, self.matrix, self.preconditioner = operator, original, A, M
        self.layout += anywhere(self.comm, A.getLocalSize()[0] != self.n)
        (self.n, self.size), self.noisy = A.getSizes()[0], A.getType() in NOISY_TYPES
        self.may_be_stale, self._state = False, _state(A)

    def _preconditioner(self, M: Any, A: Any) -> Operator | None:
        if isinstance(M, PETSc.Mat):
            return Applied(M.mult, self.wrap)
        if isinstance(M, PETSc.PC):
            if M.getType() == PETSc.PC.Type.NONE:
                return None
            self._set_up(M, A)
        return None if M is None else Applied(M.apply, self.wrap)

    def _set_up(self, pc: Any, A: Any) -> None:
        self._leads_pc = (self._leads_pc and pc == self.preconditioner) or not pc.getOperators()[1].getType()
        if self._leads_pc:
            if A.getSize() != self.matrix.getSize():
                pc.reset()
            pc.setOperators(A, A)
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
        if self.A is not self.original and anywhere(self.comm, _state(self.matrix) != self._state):
            self.read_again()
        self.wrap.layout = (self.n, self.size), b.getBlockSize(), self.comm
        return entries(b), None if x0 is None else entries(x0)

    def holder(self, b: Any) -> Any:
        self._collect_garbage()
        return b.duplicate()

    def hand_over(self, x: Array, holder: Any) -> Any:
        return fill(holder, x)

    def forget_vectors(self) -> None:
        self.wrap.destroy()

    def close(self) -> None:
        self.A.close()
