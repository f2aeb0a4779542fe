"""Our preconditioners by name, and their frozen form."""

import contextlib
import threading
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pbicgsafe.engine.compiler import Array
from pbicgsafe.engine.steps import Step
from pbicgsafe.engine.vectors import Vectors
from pbicgsafe.memory import lacks_memory
from pbicgsafe.preconditioners import ilu, jacobi
from pbicgsafe.preconditioners.base import Block, Forecast, Preconditioner, Recipe, Size
from pbicgsafe.preconditioners.direct import superlu
from pbicgsafe.preconditioners.factors import Factored
from pbicgsafe.preconditioners.multigrid import hierarchy


class Kind(NamedTuple):
    build: Callable[[Recipe, Block, Any], Preconditioner]
    """It may refill and return the one that it built before, its last argument, which spares binding it again."""
    guess: Callable[[Recipe, Size], Forecast]
    forecast: Callable[[Recipe, Block, Size], Forecast] | None = None
    """Better than the guess, at the cost of looking at the matrix. It raises if the preconditioner is of no use."""


KINDS = {
    "jacobi": Kind(jacobi.build, jacobi.guess, jacobi.forecast),
    "block-jacobi": Kind(ilu.build_block_jacobi, jacobi.guess),
    "ilu": Kind(ilu.build, ilu.guess),
    "ilut": Kind(superlu.build, superlu.guess, superlu.forecast),
    "lu": Kind(superlu.build, superlu.guess, superlu.forecast),
    "amg": Kind(hierarchy.build, hierarchy.guess, hierarchy.forecast),
}


@contextlib.contextmanager
def _as_memory_error() -> Iterator[None]:
    """A library that is loaded late, or SuperLU, says so in its own way."""
    try:
        yield
    except (ImportError, OSError, RuntimeError) as error:
        if lacks_memory(error):
            raise MemoryError(str(error)) from error
        raise


def build(recipe: Recipe, block: Block, earlier: Preconditioner | None = None) -> Preconditioner:
    builder = block.across_ranks(recipe) or KINDS[recipe.name].build
    with _as_memory_error():
        made = builder(recipe, block, earlier if earlier and earlier.recipe == recipe else None)
    made.recipe = recipe
    return made


def size_of(block: Block, ranks: Any) -> Size:
    """Collective. A matrix that does not show its entries counts as a stencil."""
    rows, nonzeros, is_mesh = block.size()
    most_rows, most_nonzeros = ranks.largest(rows, nonzeros or 7 * rows)
    return Size(most_rows, most_nonzeros, ranks.size, not ranks.anywhere(not is_mesh))


def guess(recipe: Recipe, size: Size) -> Forecast:
    return KINDS[recipe.name].guess(recipe, size) if recipe.name in KINDS else jacobi.LAST_RESORT


def has_forecast(recipe: Recipe) -> bool:
    return recipe.name in KINDS and KINDS[recipe.name].forecast is not None


def forecast(recipe: Recipe, block: Block, size: Size) -> Forecast:
    block.across_ranks(recipe)  # it raises if this PETSc has no such preconditioner
    with _as_memory_error():
        return KINDS[recipe.name].forecast(recipe, block, size)  # type: ignore[misc]


class Frozen:
    """A preconditioner that never changes, so that any number of solvers and threads can share it."""

    def __init__(self, recipe: Recipe, data: Factored | Array | Preconditioner, permuted: bool) -> None:
        self.recipe, self.data, self.permuted = recipe, data, permuted
        if isinstance(data, Preconditioner):
            self.n, self.nnz, self.dtype = data.n, data.nnz, data.dtype
        else:
            n, entries = (data.factors.n, data.entries) if isinstance(data, Factored) else (len(data), data)
            self.n, self.nnz, self.dtype = n, len(entries), entries.dtype
        self._bound: dict[tuple[np.dtype, bool], tuple[Vectors, Step]] = {}
        self._lock = threading.Lock()

    def __reduce__(self) -> Any:
        return Frozen, (self.recipe, self.data, self.permuted)

    @cached_property
    def part(self) -> Preconditioner:
        """In its fastest storage."""
        if isinstance(self.data, Preconditioner):
            return self.data
        made = ilu.Triangular(self.data) if isinstance(self.data, Factored) else jacobi.Diagonal(self.data)
        made.permuted = self.permuted
        if made.conversion:
            made.convert()
        return made

    def apply(self, x: Array, transposed: bool = False) -> Array:
        """To this rank's entries."""
        key = np.result_type(x.dtype, self.dtype), transposed
        with self._lock:
            if key not in self._bound:
                vectors, operator = (
                    Vectors(2, self.n, key[0]),
                    self.part.transposed() if transposed else self.part,
                )
                self._bound[key] = vectors, operator.bind(vectors, 0, 1)
            vectors, step = self._bound[key]
            vectors[0][:] = x
            step()
            return vectors[1].copy()
