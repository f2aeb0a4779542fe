"""What a PETSc system makes of M, and keeps of it from one update to the next. All of it is collective."""

from typing import Any, NamedTuple

import numpy as np
from petsc4py import PETSc

from pbicgsafe.engine.compiler import Array
from pbicgsafe.engine.petsc import is_reused
from pbicgsafe.errors import UnfitPreconditioner, petsc_cause
from pbicgsafe.frontends import petsc_copies as copies
from pbicgsafe.frontends.petsc_checks import anywhere, together
from pbicgsafe.operators import Operator
from pbicgsafe.operators.petsc import Applied, Projected, Wrappers
from pbicgsafe.preconditioners.ilu import Inverse
from pbicgsafe.preconditioners.jacobi import Diagonal
from pbicgsafe.preconditioners.ladder import Ladder, Recipe
from pbicgsafe.preconditioners.own import Frozen


class Prepared(NamedTuple):
    """As M: what a KSP has. PETSc itself checks the PC and sets it up."""

    pc: Any
    ours: str | None
    """The name of our preconditioner, if that is to be made from the PC's matrix and take its place."""
    null_spaces: tuple[Any, Any]
    """Of A, and of its transpose."""


class Preconditioner:
    given: Any = None
    """The M in use."""
    source: Any = None
    """The matrix that our own is made from."""
    permuted = False
    """Whether it is our ILU, and has permuted the rows on any rank."""
    is_spoiled = False
    """Whether the set-up of the PC in use has failed since its last success."""
    name = "none"
    """For `Result`."""
    _ours: Inverse | Array | None = None

    def __init__(self, comm: Any, wrap: Wrappers, ladder: Ladder) -> None:
        self.comm, self.wrap, self.ladder = comm, wrap, ladder
        self._kept: dict[Any, tuple[Any, Any]] = {}
        """Each part, after what it was made for. A part that is used again needs no binding again."""
        self._led: list[Any] = []
        """The PCs that came with no operators, and so follow A."""

    def update(self, M: Any, A: Any, rows: copies.Rows | None) -> tuple[Operator | None, Array | None]:
        """What is to be applied, and what is to be folded into the `rows` of A."""
        source, recipe, own = self._own(M, A, rows)
        theirs = M.pc if isinstance(M, Prepared) else M
        is_theirs = (
            own is None and isinstance(theirs, PETSc.Object) and theirs.getType() != PETSc.PC.Type.NONE
        )
        if is_theirs and isinstance(M, PETSc.PC):
            self._set_up(M, A)
        self.name, self._ours = "other" if is_theirs else str(recipe), own
        self.permuted = (
            M.permuted
            if isinstance(M, Frozen)
            else isinstance(own, Inverse) and anywhere(self.comm, own.permuted)
        )
        self.given, self.source, self.is_spoiled = M, source, False
        return self.side(bool(rows), transposed=False)

    def side(self, can_fold: bool, transposed: bool) -> tuple[Operator | None, Array | None]:
        """What `update` returns, or the same for the transpose."""
        M, own, wrap = self.given, self._ours, self.wrap
        theirs, null_space = (M.pc, M.null_spaces[transposed]) if isinstance(M, Prepared) else (M, None)
        operator: Operator
        if isinstance(own, Inverse):
            operator = own.transposed() if transposed else own
        elif own is not None and can_fold and not null_space:
            return None, own
        elif own is not None:
            operator = diagonal = self._part("diagonal", len(own), lambda: Diagonal(np.empty_like(own)))
            diagonal.scale[:] = own
        elif self.name == "other" or null_space:
            function = ("MatMult" if isinstance(theirs, PETSc.Mat) else "PCApply") + "Transpose" * transposed
            operator = self._part(("applied", transposed), theirs, lambda: Applied(function, theirs, wrap))
        else:
            return None, None
        if null_space:
            parts = operator, null_space
            operator = self._part(("projected", transposed), parts, lambda: Projected(*parts, wrap))
        return operator, None

    def _part(self, name: Any, purpose: Any, make: Any) -> Any:
        if name not in self._kept or self._kept[name][0] != purpose:
            self._kept[name] = purpose, make()
        return self._kept[name][1]

    def _own(self, M: Any, A: Any, rows: copies.Rows | None) -> tuple[Any, Recipe, Inverse | Array | None]:
        """The matrix that ours is made from and follows, what it is, and the factors or the inverse diagonal."""
        name, source, reused = M if isinstance(M, str) else None, A, False
        if isinstance(M, Prepared) and M.ours:
            name, source, reused = M.ours, M.pc.getOperators()[1], is_reused(M.pc)

        def make(recipe: Recipe) -> Inverse | Array | None:
            if recipe.name == "none":
                return None
            purpose = recipe, A.getOwnershipRanges().tolist() if self.comm.size > 1 else A.getSize()
            made_for, own = self._kept.get("own", (None, None))
            if made_for != purpose or not reused:
                read = rows if source == A else None
                if recipe.name == "jacobi":
                    own = copies.inverse_diagonal(source, read)
                else:
                    own = copies.factored(source, recipe, read, own if made_for == purpose else None)
                self._kept["own"] = purpose, own
            return own

        recipe, own = self.ladder.build(name, make)
        if own is None:
            self._kept.pop("own", None)
        if isinstance(M, Frozen):
            return None, M.recipe, M.part
        return None if own is None else source, recipe, own

    def _set_up(self, pc: Any, A: Any) -> None:
        self._led = [each for each in self._led if each in (pc, self.given)]
        if not pc.getOperators()[1].getType() and pc not in self._led:
            self._led.append(pc)
        if pc in self._led:
            earlier = pc.getOperators()[1]
            is_resized = anywhere(self.comm, bool(earlier.getType()) and earlier.getSizes() != A.getSizes())
            if self.is_spoiled or is_resized:
                pc.reset()
            pc.setOperators(A, A)
        self.is_spoiled |= pc == self.given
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
                raise UnfitPreconditioner(
                    f"The preconditioner could not be set up: {petsc_cause(error)}"
                ) from error
