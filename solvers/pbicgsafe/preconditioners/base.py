"""What each of our preconditioners is, what it is built from, and what it should cost. `own.KINDS` lists them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from pbicgsafe.engine.compiler import Array
from pbicgsafe.errors import OverBudget
from pbicgsafe.memory import budget, in_words
from pbicgsafe.names import DROP
from pbicgsafe.operators import Operator
from pbicgsafe.storage.pattern import Pattern

_TITLES = {
    "jacobi": "Jacobi",
    "block-jacobi": "Block Jacobi",
    "ilu": "ILU(0)",
    "ilut": "ILUT",
    "amg": "Multigrid",
    "lu": "LU",
}


class Recipe(NamedTuple):
    name: str
    drop: float = DROP
    """For ilut."""
    reorders: bool = False
    """For ilu: whether it may renumber a mesh that is numbered badly."""

    def __str__(self) -> str:
        return self.name if self.drop == DROP else f"{self.name}, drop {self.drop:g}"

    @property
    def title(self) -> str:
        return _TITLES[self.name]


class Size(NamedTuple):
    """Of the largest block that any rank has."""

    rows: float
    nonzeros: float
    ranks: int
    is_mesh: bool = True


class Forecast(NamedTuple):
    """Work is counted in the flops of an iteration that would take as long."""

    set_up: float
    apply: float
    rate: float
    """The logarithm by which the residual falls in an iteration, on a matrix that the preconditioner suits."""


class Preconditioner(Operator):
    """An approximate inverse of a rank's square block. `bind` applies it, at a cost of `flops`."""

    opaque = False
    recipe: Recipe | None = None
    """What it was built by, if it may be refilled."""
    n: int
    dtype: np.dtype
    nnz: int
    """The numbers that it stores."""
    cost: float = 0.0
    """Of building it, in the flops of an iteration that would take as long."""
    factoring = 0
    """The true flops of its factorisation, for a profiler."""
    permuted = False
    """Whether rows were moved to fill the diagonal."""

    def transposed(self) -> "Preconditioner":
        raise NotImplementedError

    def data(self) -> Any:
        """All that it consists of, for `own.Frozen`. One that never changes is its own data."""
        return self


class Block:
    """A rank's square part of a matrix, as a front end shows it. A part that it lacks raises `UnfitPreconditioner`."""

    first_row = 0
    notes: dict[type, Any]
    """What a builder has worked out from this matrix or an earlier one, and may be able to use again."""
    is_last = False
    """Whether no other matrix will follow, so that notes are of no use."""
    at_hand: tuple[Any, Any] = None, None
    """If the matrix cannot change: our storage of it, and the preconditioner that was built from it before."""
    _budget: float | None = None

    def given(self, budget: float | None, notes: dict[type, Any]) -> "Block":
        """This comes before anything is built from it."""
        self._budget, self.notes = budget, notes
        return self

    def budget(self) -> float:
        """The bytes that a preconditioner may take on this rank."""
        return budget(self._budget)

    def require_room(self, recipe: Recipe, needed: float, how: str = "about") -> None:
        if needed > self.budget():
            raise OverBudget(
                f"{recipe.title} would need {how} {in_words(needed)} of memory, and the budget is "
                f"{in_words(self.budget())}. Raise the memory budget, or use the preconditioner auto."
            )

    def magnitude(self) -> float:
        """The size of the largest entry, or zero if only a collective call could tell."""
        raise NotImplementedError

    def size(self) -> tuple[int, int, bool]:
        """Its rows; its entries, or zero if it does not show them; and whether its graph may be a mesh."""
        raise NotImplementedError

    def diagonal(self, recipe: Recipe) -> Array:
        raise NotImplementedError

    def entries(self, recipe: Recipe) -> tuple[Pattern, Array]:
        """With each row's columns in order, and none twice."""
        raise NotImplementedError

    def row_sums(self, own_part: Any) -> Array:
        """Of this rank's whole rows, given the block itself in SciPy's CSR."""
        return own_part @ np.ones(own_part.shape[0])

    def across_ranks(self, recipe: Recipe) -> Callable[[Recipe, Any, Any], Preconditioner] | None:
        """The builder that takes the place of ours, for a preconditioner of the whole matrix on several ranks."""
        return None

    def logged(self, build: Callable[[], Preconditioner]) -> Preconditioner:
        """Run a factorisation, in sight of any profiler."""
        return build()
