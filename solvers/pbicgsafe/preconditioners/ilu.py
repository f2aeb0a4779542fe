"""ILU(0) of a square block, and the rule that picks a storage for its factors."""

import numpy as np

from pbicgsafe.engine.compiler import Array
from pbicgsafe.engine.steps import Step
from pbicgsafe.engine.vectors import Vectors
from pbicgsafe.errors import ZeroPivot
from pbicgsafe.operators import Operator
from pbicgsafe.preconditioners import matching
from pbicgsafe.preconditioners.factors import Factors
from pbicgsafe.preconditioners.triangular import diagonals, levels, rows, schedule
from pbicgsafe.storage.conversion import Conversion
from pbicgsafe.storage.pattern import Pattern

REPAID_AFTER = 6
"""Iterations. Sorting into levels costs about as many solves by rows, and halves the two of each iteration."""
INSTEAD = "Try Jacobi, or an ILU that pivots, such as SciPy's spilu."
IF_SINGULAR = "The matrix is singular, or on several ranks this rank's block is. Try Jacobi, or fewer ranks."


class ILU(Operator):
    """The inverse of the factors of a block whose pattern `ascends`.

    A real stencil is stored by diagonals from the start, since they round in their own way. Any other
    block is solved by rows until it pays to sort them into levels, which changes no bit of any result.
    """

    opaque = False
    exact = False
    """Rounding errors can grow in a triangular solve."""

    def __init__(
        self, pattern: Pattern, values: Array, dtype: np.dtype, first_row: int = 0, order: Array | None = None
    ) -> None:
        """`dtype` is that of the work vectors. `first_row` is the block's place in the matrix, for messages.

        The rows are factored in this `order`, if one is given.
        """
        self.pattern, self.types, self.order = pattern, (values.dtype, dtype), order
        if order is not None:
            pattern, self._places = matching.reordered(pattern, order)
        self.factors, self.flops = Factors(pattern, first_row), 2 * len(values) - pattern.n
        entries = self.entries(values)
        if dtype.kind != "c" and (stored := diagonals.store(self.factors)):
            stored.fill(entries)
            self.stored = stored
        else:
            self.stored = rows.store(self.factors, entries)
            self.conversion = Conversion(len(values), REPAID_AFTER, schedule.sort_keys)

    def entries(self, values: Array) -> Array:
        return self.factors.entries(values if self.order is None else values.take(self._places))

    def has_order(self, order: Array | None) -> bool:
        return (
            self.order is order if order is None or self.order is None else np.array_equal(self.order, order)
        )

    def convert(self) -> None:
        stored = levels.store(self.factors, *self.types)
        stored.fill(self.stored.arrays[-1])
        self.stored, self.conversion = stored, None

    def refill(self, entries: Array) -> None:
        """Take new `entries` into the same arrays."""
        self.stored.fill(entries)
        if self.conversion:
            self.conversion.note_update()

    def bind(self, vectors: Vectors, source: int, target: int) -> Step:
        arrays = *self.stored.arrays, source if self.order is None else target, target
        solve = vectors.bind_span(self.stored.multiply, arrays, 0, vectors.end)
        if self.order is None:
            return solve
        return vectors.bind_span(matching.permute, (self.order, source, target), 0, vectors.end) + solve


class Staged:
    """New factors, which change nothing until they are taken up: another rank may yet meet a zero pivot.

    The rows are permuted only if the natural order fails. Earlier values have no say in that.
    """

    def __init__(
        self, earlier: ILU | None, pattern: Pattern, values: Array, dtype: np.dtype, first_row: int = 0
    ) -> None:
        if earlier and not (earlier.pattern is pattern and earlier.types == (values.dtype, dtype)):
            earlier = None

        def factor(order: Array | None) -> tuple[ILU, Array | None]:
            if earlier and earlier.has_order(order):
                return earlier, earlier.entries(values)
            return ILU(pattern, values, dtype, first_row, order), None

        try:
            self._ilu, self._entries = factor(None)
        except ZeroPivot as failure:
            if (order := matching.best_order(pattern, values)) is None:
                raise ZeroPivot(
                    f"{failure}, and no order of the rows fills the diagonal. {IF_SINGULAR}"
                ) from None
            try:
                self._ilu, self._entries = factor(order)
            except ZeroPivot:
                raise ZeroPivot(f"{failure}, and permuting the rows did not help. {INSTEAD}") from None

    @property
    def flops(self) -> int:
        return self._ilu.factors.flops

    def take_up(self) -> ILU:
        if self._entries is not None:
            self._ilu.refill(self._entries)
        return self._ilu
