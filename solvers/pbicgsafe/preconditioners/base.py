"""What each of our preconditioners is, and what it is built from. `own.BUILDERS` lists them."""

from collections.abc import Callable
from typing import Any, NamedTuple

from pbicgsafe.engine.compiler import Array
from pbicgsafe.names import DROP
from pbicgsafe.operators import Operator
from pbicgsafe.storage.pattern import Pattern


class Recipe(NamedTuple):
    name: str
    drop: float = DROP
    """For ilut."""

    def __str__(self) -> str:
        return self.name if self.drop == DROP else f"{self.name}, drop {self.drop:g}"


class Preconditioner(Operator):
    """An approximate inverse of a rank's square block. `bind` applies it, at a cost of `flops`."""

    opaque = False
    recipe: Recipe | None = None
    """What it was built by, if it may be refilled."""
    n: int
    cost: float
    """Of building it, in the flops of an iteration that would take as long."""
    permuted = False
    """Whether rows were moved to fill the diagonal."""

    def transposed(self) -> "Preconditioner":
        raise NotImplementedError

    def data(self) -> Any:
        """All that it consists of, for `own.Frozen`."""
        raise NotImplementedError


class Block:
    """A rank's square part of a matrix, as a front end shows it. A part that it lacks raises `UnfitPreconditioner`."""

    first_row = 0

    def magnitude(self) -> float:
        """The size of the largest entry, or zero if only a collective call could tell."""
        raise NotImplementedError

    def diagonal(self, recipe: Recipe) -> Array:
        raise NotImplementedError

    def entries(self, recipe: Recipe) -> tuple[Pattern, Array]:
        """With each row's columns in order, and none twice."""
        raise NotImplementedError

    def logged(self, build: Callable[[], Preconditioner]) -> Preconditioner:
        """Run a factorisation, in sight of any profiler."""
        return build()
