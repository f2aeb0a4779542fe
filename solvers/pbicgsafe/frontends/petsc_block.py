"""A PETSc matrix as our preconditioners see it. All methods are collective, and belong inside `ranks.together`."""

from collections.abc import Callable
from functools import partial
from typing import Any

from petsc4py import PETSc

from pbicgsafe.checks import largest_entry, require_finite
from pbicgsafe.control.ranks import Ranks
from pbicgsafe.engine.compiler import Array
from pbicgsafe.engine.petsc import own_block
from pbicgsafe.errors import UnfitPreconditioner, petsc_cause
from pbicgsafe.frontends import petsc_parallel
from pbicgsafe.frontends.petsc_copies import Rows, form_of
from pbicgsafe.preconditioners.base import Block, Preconditioner, Recipe
from pbicgsafe.storage.pattern import Form, Pattern, pattern_of


class PetscBlock(Block):
    """Of the matrix P. `rows` are its own, if they have been read, and `known` is a pattern that it may have."""

    def __init__(self, P: Any, ranks: Ranks, rows: Rows | None = None, known: Pattern | None = None) -> None:
        self.P, self.ranks, self.known, self.first_row = P, ranks, known, P.getOwnershipRange()[0]
        self._entries = rows and (rows.pattern, rows.values)
        self._magnitude = rows.magnitude if rows else None

    def magnitude(self) -> float:
        if self._magnitude is None:
            return largest_entry(own_block(self.P).values) if form_of(self.P) else 0.0
        return self._magnitude

    def size(self) -> tuple[int, int]:
        values = self._entries[1] if self._entries else own_block(self.P).values if form_of(self.P) else ()
        return self.P.getLocalSize()[0], len(values)

    def row_sums(self, own_part: Any) -> Array:
        if self.ranks.size == 1:
            return super().row_sums(own_part)
        return self._entries_of(self.ranks.call(self.P.getRowSum))

    def across_ranks(self, recipe: Recipe) -> Callable[[Recipe, Any, Any], Preconditioner] | None:
        return petsc_parallel.builder(recipe) if self.ranks.size > 1 else None

    def as_aij(self, recipe: Recipe) -> Any:
        """A copy of the whole matrix."""
        if (kind := self.P.getType()) in (PETSc.Mat.Type.PYTHON, PETSc.Mat.Type.SHELL, PETSc.Mat.Type.MFFD):
            # PETSc would convert it, at the cost of a product for each column.
            raise UnfitPreconditioner(f"{recipe.title} needs entries, which a matrix of type {kind} lacks")
        return self._collectively(recipe, partial(self.P.convert, PETSc.Mat.Type.AIJ, PETSc.Mat()))

    def _collectively(self, recipe: Recipe, call: Callable[[], Any]) -> Any:
        self.ranks.anywhere()
        try:
            return call()
        except PETSc.Error as error:
            lack = (
                f"needs entries that a matrix of type {self.P.getType()} does not give: {petsc_cause(error)}"
            )
            raise UnfitPreconditioner(f"{recipe.title} {lack}") from error

    def diagonal(self, recipe: Recipe) -> Array:
        return self._entries_of(self._collectively(recipe, self.P.getDiagonal))

    @staticmethod
    def _entries_of(vector: Any) -> Array:
        entries = vector.array_r.copy()
        vector.destroy()
        return entries

    def entries(self, recipe: Recipe) -> tuple[Pattern, Array]:
        if self._entries:
            return self._entries
        P = self.P if form_of(self.P) else self.as_aij(recipe)
        indptr, indices, values = own_block(P)
        require_finite(largest_entry(values), "A")
        pattern = pattern_of(indptr, indices, self.known, form=form_of(P) or Form())
        if P is not self.P:
            values = values.copy()
            P.destroy()
        return pattern, values

    def logged(self, build: Callable[[], Preconditioner]) -> Preconditioner:
        with PETSc.Log.Event("MatLUFactorNum"):
            made = build()
            PETSc.Log.logFlops(made.factoring)
        return made
