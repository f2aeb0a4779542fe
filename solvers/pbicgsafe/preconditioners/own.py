"""Our preconditioners by name, and their frozen form."""

import threading
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from pbicgsafe.engine.compiler import Array
from pbicgsafe.engine.steps import Step
from pbicgsafe.engine.vectors import Vectors
from pbicgsafe.preconditioners import ilu, jacobi, threshold
from pbicgsafe.preconditioners.base import Block, Preconditioner, Recipe
from pbicgsafe.preconditioners.factors import Factored

BUILDERS: dict[str, Callable[[Recipe, Block, Any], Preconditioner]] = {
    "jacobi": jacobi.build,
    "block-jacobi": ilu.build_block_jacobi,
    "ilu": ilu.build,
    "ilut": threshold.build,
}
"""Each may refill and return the one that it built before, its last argument, so that nothing has to be bound again."""


def build(recipe: Recipe, block: Block, earlier: Preconditioner | None = None) -> Preconditioner:
    made = BUILDERS[recipe.name](recipe, block, earlier if earlier and earlier.recipe == recipe else None)
    made.recipe = recipe
    return made


class Frozen:
    """Factors or an inverse diagonal that never change, so that any number of solvers and threads can share them."""

    def __init__(self, recipe: Recipe, data: Factored | Array, permuted: bool) -> None:
        self.recipe, self.data, self.permuted = recipe, data, permuted
        self.n = data.factors.n if isinstance(data, Factored) else len(data)
        self.entries = data.entries if isinstance(data, Factored) else data
        self._bound: dict[tuple[np.dtype, bool], tuple[Vectors, Step]] = {}
        self._lock = threading.Lock()

    def __reduce__(self) -> Any:
        return Frozen, (self.recipe, self.data, self.permuted)

    @cached_property
    def part(self) -> Preconditioner:
        """In its fastest storage."""
        made = ilu.Triangular(self.data) if isinstance(self.data, Factored) else jacobi.Diagonal(self.data)
        made.permuted = self.permuted
        if made.conversion:
            made.convert()
        return made

    def apply(self, x: Array, transposed: bool = False) -> Array:
        """To this rank's entries."""
        key = np.result_type(x.dtype, self.entries.dtype), transposed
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
