"""PETSc's matrices, vectors and preconditioners."""

import copy
from typing import Any, NamedTuple

import numpy as np
from petsc4py import PETSc

from pbicgsafe.control.pipelining import LATENCY, stated_latency
from pbicgsafe.control.ranks import Ranks
from pbicgsafe.control.system import Columns, Operators, Reading, Side, System
from pbicgsafe.engine.compiler import Array
from pbicgsafe.engine.petsc import count_reductions
from pbicgsafe.engine.reductions import MPIReduction
from pbicgsafe.errors import NoTranspose, UnfitPreconditioner, petsc_cause
from pbicgsafe.frontends import petsc_checks as checks
from pbicgsafe.frontends import petsc_copies as copies
from pbicgsafe.frontends.petsc_block import PetscBlock
from pbicgsafe.frontends.petsc_columns import MatColumns
from pbicgsafe.frontends.petsc_parallel import Parallel
from pbicgsafe.names import preconditioner_name
from pbicgsafe.operators import Operator
from pbicgsafe.operators.petsc import Applied, Logged, Projected, Wrappers
from pbicgsafe.preconditioners.base import Preconditioner
from pbicgsafe.preconditioners.jacobi import Diagonal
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
    vector.setArray(values)
    return vector


def _state(A: Any) -> tuple[int, ...]:
    """It changes with the entries. A change through the diagonal block shows only in the block's own."""
    if A.getType() not in (PETSc.Mat.Type.MPIAIJ, PETSc.Mat.Type.MPIBAIJ) or not A.isAssembled():
        return A.stateGet(), A.isAssembled()
    return A.stateGet(), A.getDiagonalBlock().stateGet()


class FromKSP(NamedTuple):
    """As M: what a KSP has. PETSc itself checks the PC and sets it up. Any change here calls for an update."""

    pc: Any
    types: tuple[str, str]
    """Of A and of the PC."""
    ours: str | None
    """The name of our preconditioner, if that is to take the place of the PC, and be made from `P`."""
    P: Any
    is_reused: bool
    null_spaces: tuple[Any, Any]
    """Of A, and of its transpose."""


def _theirs(M: Any) -> Any:
    """The Mat or the PC that is to be applied, if any."""
    theirs = M.pc if isinstance(M, FromKSP) else M
    return theirs if isinstance(theirs, PETSc.Object) and theirs.getType() != PETSc.PC.Type.NONE else None


def _checked(M: Any, A: Any) -> tuple[Any, Any]:
    """M as it is kept, and what has to be the same about it on every rank."""
    if isinstance(M, str):
        return (name := preconditioner_name(M)), name
    if isinstance(frozen := getattr(M, "_frozen", M), Frozen):
        checks.check_frozen(frozen, A)
        return frozen, frozen.recipe
    if M is None or isinstance(M, FromKSP):
        return M, M and (M.types, M.ours, M.is_reused, *map(bool, M.null_spaces), M.P == A)
    checks.check_preconditioner(M, A)
    return copy.copy(M), (M.getClassName(), M.getType())


class PetscSystem(System):
    _anchor: Any = None
    """Once A is on another communicator: an object on the first, which PETSc would free with its last one."""
    _unfinished: Any = None
    """A PC whose last set-up has failed."""

    def __init__(self, A: Any, ranks: Ranks, product: str, lends: bool) -> None:
        """With `lends`, which the ranks have agreed on, the caller's arrays are used and not copied."""
        self.ranks, self.product, self.lends, self.wrap = ranks, product, lends, Wrappers(ranks.call)
        self.comm = checks.communicator(A)
        self.reduction = MPIReduction(self.comm) if ranks.size > 1 else System.reduction
        self._led: list[Any] = []
        """The PCs that came with no operators, and so follow A."""

    def read(self, A: Any, M: Any, earlier: Operators) -> Reading:
        ranks, before = self.ranks, earlier.given[0] or A
        checks.check_object(A, (PETSc.Mat,), before, "A", "the Solver's first matrix")
        checks.check_layout(A)
        # References of our own, which outlast the caller's `destroy`.
        (M, kind), A, latency = _checked(M, A), copy.copy(A), stated_latency() if ranks.size > 1 else None
        has_moved = self._anchor is None and before is not A and checks.communicator(A) != self.comm
        if ranks.anywhere(has_moved, **{"M": kind, LATENCY: latency, "the type of A": A.getType()}):
            self._anchor = PETSc.Vec().create(before.getComm())
        if not self.lends:  # its one solve is about to
            self._collect_garbage()
        rows, layout = self._rows(A, earlier), A.getOwnershipRanges().tobytes()
        name, P, keeps_own = M if isinstance(M, str) else None, A, False
        if isinstance(M, FromKSP) and M.ours:
            name, P, keeps_own = M.ours, M.P, M.is_reused and layout == earlier.layout
        block = PetscBlock(P, ranks, rows if P == A else None, getattr(earlier.own, "pattern", None))
        return Reading(name or "none", block, keeps_own, (A, M, P, rows, layout, latency), self.lends)

    def _rows(self, A: Any, earlier: Operators) -> copies.Rows | None:
        return (
            None if self.product == "petsc" else copies.read(A, self.ranks, earlier.plain.A, not self.lends)
        )

    def assemble(self, reading: Reading, own: Preconditioner | None, earlier: Operators) -> Operators:
        A, M, P, rows, layout, latency = reading.parts
        if isinstance(M, PETSc.PC) and _theirs(M):
            self._set_up(M, A, earlier.given[1])
        watched = [] if self.lends else [A] * bool(rows) + [P] * bool(own and not (rows and P == A))
        recipe, own = (M.recipe, M.part) if isinstance(M, Frozen) else (own and own.recipe, own)
        n, size = A.getSizes()[0]
        return Operators(
            given=(A, M),
            plain=self._side(A, M, own, rows, earlier.plain, ""),
            own=own,
            preconditioner=str(recipe or ("other" if _theirs(M) else "none")),
            permuted=bool(own and self.ranks.anywhere(own.permuted)),
            dtype=copies.SCALAR,
            n=n,
            first_row=reading.block.first_row,
            size=size,
            layout=layout,
            is_lent=self.lends,
            noisy=A.getType() in NOISY_TYPES,
            ranks=self.ranks,
            latency=latency,
            seen=(watched, [_state(each) for each in watched]),
        )

    def _side(
        self, A: Any, M: Any, own: Preconditioner | None, rows: copies.Rows | None, earlier: Side, suffix: str
    ) -> Side:
        """`suffix` is that of PETSc's functions. Jacobi is folded into our copy of A, unless there is a null space."""
        null_space = M.null_spaces[bool(suffix)] if isinstance(M, FromKSP) else None
        scale = own if isinstance(own, Diagonal) and rows and not null_space else None
        inverse: Operator | None = None if scale else own
        if isinstance(own, Parallel):
            inverse = Applied(own.function, own.pc, self.wrap)
        if not own and (theirs := M.pc if null_space else _theirs(M)):
            inverse = Applied(
                ("MatMult" if isinstance(theirs, PETSc.Mat) else "PCApply") + suffix, theirs, self.wrap
            )
        if inverse and null_space:
            inverse = Projected(inverse, null_space, self.wrap)
        original = Applied("MatMult" + suffix, A, self.wrap)
        if not rows:
            return Side(original, original, inverse)
        product = copies.product(A, self.ranks, rows, scale.scale if scale else None, earlier.A, self.product)
        return Side(product, original, inverse, scale)

    def transpose(self, operators: Operators, earlier: Side) -> Side:
        """A is copied only if the plain side has a copy, as only then are its changes watched for."""
        (A, M), own = operators.given, operators.own
        if rows := None if operators.plain.A is operators.plain.original else self._rows(A, operators):
            rows = copies.transposed(A, self.ranks, rows)
        return self._side(A, M, own and own.transposed(), rows, earlier, "Transpose")

    def _set_up(self, pc: Any, A: Any, before: Any) -> None:
        P = pc.getOperators()[1]
        is_outdated = pc == self._unfinished or (bool(P.getType()) and P.getSizes() != A.getSizes())
        is_led, is_outdated = self.ranks.largest(pc in self._led or not P.getType(), is_outdated)
        self._led = [pc] * bool(is_led) + [each for each in self._led if each == before and each != pc]
        if is_led and is_outdated:
            pc.reset()
        if is_led:
            pc.setOperators(A, A)
        if (sizes := pc.getOperators()[1].getSizes()) != A.getSizes():
            raise ValueError(f"M is for the sizes {sizes}, but A has {A.getSizes()}")
        self._unfinished = pc
        self.ranks.anywhere()
        try:
            pc.setUp()
            # Left to the first application, a block that fails would do so while the other ranks wait.
            if hasattr(pc, "setUpOnBlocks"):  # older petsc4py lacks it
                pc.setUpOnBlocks()
        except PETSc.Error as error:
            raise UnfitPreconditioner(
                f"The preconditioner could not be set up: {petsc_cause(error)}"
            ) from error
        self._unfinished = None

    def _collect_garbage(self) -> None:
        """petsc4py keeps a dropped parallel object, such as an earlier x, until all ranks ask to free it."""
        if self.ranks.size > 1:
            self.ranks.call(PETSc.garbage_cleanup, self.comm)

    def has_changed(self, operators: Operators) -> bool:
        return [_state(each) for each in operators.seen[0]] != operators.seen[1]

    def columns(self, operators: Operators, b: Any, x0: Any) -> Columns | None:
        return MatColumns(operators.given[0], b, x0) if isinstance(b, PETSc.Mat) else None

    def check(self, operators: Operators, b: Any, x0: Any) -> Any:
        checks.check_vector(b, operators.given[0], "b")
        if x0 is not None:
            checks.check_vector(x0, operators.given[0], "x0")
        return copy.copy(b)  # it outlasts a callback's `destroy`

    def entries(self, operators: Operators, b: Any, x0: Any) -> tuple[Array, Any, np.dtype]:
        self.wrap.layout = (operators.n, operators.size), b.getBlockSize(), self.comm
        return b.array_r, None if x0 is None else x0.array_r, operators.dtype

    def holder(self, b: Any) -> Any:
        self._collect_garbage()
        return b.duplicate()

    def hand_over(self, x: Array, holder: Any) -> Any:
        return fill(holder, x)

    def is_logged(self) -> bool:
        return PETSc.Log.isActive()

    def logged(self, operator: Operator, event: str) -> Operator:
        """PETSc's own operators log themselves."""
        return Logged(operator, event) if operator.flops else operator

    def log(self, flops: int, reductions: int) -> None:
        PETSc.Log.logFlops(flops)
        if self.ranks.size > 1 and PETSc.Log.isActive():
            count_reductions(reductions)

    def recover(self, error: BaseException, transposed: bool) -> None:
        """Only a call can tell that there is no transpose, as a Python shell or a nested PC claims to have one."""
        self.wrap.recover()
        is_lacking = (
            transposed and isinstance(error, PETSc.Error) and getattr(error, "ierr", 0) in _UNSUPPORTED
        )
        if is_lacking and "transpose" in (cause := petsc_cause(error)).lower():
            raise NoTranspose(f"A or its preconditioner has no transpose. PETSc says: {cause}") from error

    def forget_vectors(self) -> None:
        self.wrap.destroy()
