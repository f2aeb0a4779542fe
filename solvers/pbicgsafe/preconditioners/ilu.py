"""ILU(0) of a square block, and the rule that picks a storage for its factors."""

import numpy as np

from pbicgsafe.kernels.compiler import Array
from pbicgsafe.operators import Operator, Product
from pbicgsafe.preconditioners.factors import Factors
from pbicgsafe.preconditioners.triangular import diagonals, levels, rows, schedule
from pbicgsafe.storage.conversion import Conversion
from pbicgsafe.storage.pattern import Pattern
from pbicgsafe.vectors import Vectors

REPAID_AFTER = 6
"""Iterations. Sorting into levels costs about as many solves by rows, and halves the two of each iteration."""


class ILU(Operator):
    """The inverse of the factors of a block whose pattern `ascends`.

    A real stencil is stored by diagonals from the start, since they round in their own way. Any other
    block is solved by rows until it pays to sort them into levels, which changes no bit of any result.
    """

    opaque = False
    exact = False
    """Rounding errors can grow in a triangular solve."""

    def __init__(self, pattern: Pattern, values: Array, dtype: np.dtype, first_row: int = 0) -> None:
        """`dtype` is that of the work vectors. `first_row` is the block's place in the matrix, for messages."""
        self.pattern, self.types = pattern, (values.dtype, dtype)
        self.factors = Factors(pattern, first_row)
        entries = self.factors.entries(values)
        if dtype.kind != "c" and (stored := diagonals.store(self.factors)):
            stored.fill(entries)
            self.stored = stored
        else:
            self.stored = rows.store(self.factors, entries)
            self.conversion = Conversion(len(values), REPAID_AFTER, schedule.sort_keys)

    def convert(self) -> None:
        stored = levels.store(self.factors, *self.types)
        stored.fill(self.stored.arrays[-1])
        self.stored, self.conversion = stored, None

    def refill(self, entries: Array) -> None:
        """Take new `factors.entries` into the same arrays."""
        self.stored.fill(entries)
        if self.conversion:
            self.conversion.note_update()

    def bind(self, vectors: Vectors, source: int, target: int) -> Product:
        return vectors.bind_span(self.stored.multiply, (*self.stored.arrays, source, target), 0, vectors.end)


class Staged:
    """New factors, which change nothing until they are taken up: another rank may yet meet a zero pivot."""

    def __init__(
        self, earlier: ILU | None, pattern: Pattern, values: Array, dtype: np.dtype, first_row: int = 0
    ) -> None:
        self._entries = None
        if earlier and earlier.pattern is pattern and earlier.types == (values.dtype, dtype):
            self._ilu, self._entries = earlier, earlier.factors.entries(values)
        else:
            self._ilu = ILU(pattern, values, dtype, first_row)

    def take_up(self) -> ILU:
        if self._entries is not None:
            self._ilu.refill(self._entries)
        return self._ilu
