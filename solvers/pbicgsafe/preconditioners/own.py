"""One of ours, made from a rank's square block."""

import threading
from functools import cached_property
from typing import Any

import numpy as np

from pbicgsafe.engine.compiler import Array
from pbicgsafe.engine.steps import Step
from pbicgsafe.engine.vectors import Vectors
from pbicgsafe.errors import UnfitPreconditioner
from pbicgsafe.names import BLOCK_SIZES
from pbicgsafe.preconditioners import ilu, threshold
from pbicgsafe.preconditioners.factors import Factored
from pbicgsafe.preconditioners.ilu import Inverse, Staged
from pbicgsafe.preconditioners.jacobi import Diagonal
from pbicgsafe.preconditioners.ladder import Recipe
from pbicgsafe.storage.pattern import Pattern
from pbicgsafe.storage.regrouping import ungrouped

NEEDS_BLOCKS = (
    f"Block Jacobi needs square blocks of {BLOCK_SIZES[0]} to {BLOCK_SIZES[-1]} rows: a BSR or BAIJ matrix, or an "
    "AIJ one with a block size. On the command line that is --block-size, and in a config block_size."
)


def staged(recipe: Recipe, earlier: Any, pattern: Pattern, values: Array, first_row: int = 0) -> Staged:
    """Any but Jacobi, of a pattern that `ascends`."""
    if recipe.name == "ilu":
        return ilu.staged(earlier, pattern, values, first_row)
    if recipe.name == "block-jacobi":
        if pattern.form.block == 1:
            raise UnfitPreconditioner(NEEDS_BLOCKS)
        return ilu.by_blocks(ilu.BlockJacobi, earlier, pattern, values, first_row)
    found, is_matched = threshold.factored(*ungrouped(pattern, values), recipe.drop)
    inverse = Inverse(found)
    inverse.permuted = is_matched
    return Staged(inverse)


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
    def part(self) -> Inverse | Array:
        """The factors in their fastest storage, or the inverse diagonal."""
        if not isinstance(self.data, Factored):
            return self.data
        if (made := Inverse(self.data)).conversion:
            made.convert()
        return made

    def apply(self, x: Array, transposed: bool = False) -> Array:
        """To this rank's entries."""
        key = np.result_type(x.dtype, self.entries.dtype), transposed
        with self._lock:
            if key not in self._bound:
                vectors = Vectors(2, self.n, key[0])
                operator = self.part if isinstance(self.part, Inverse) else Diagonal(self.part)
                self._bound[key] = (
                    vectors,
                    (operator.transposed() if transposed else operator).bind(vectors, 0, 1),
                )
            vectors, step = self._bound[key]
            vectors[0][:] = x
            step()
            return vectors[1].copy()
