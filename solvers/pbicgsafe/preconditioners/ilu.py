"""ILU(0) of a rank's square part, by entries or by blocks, and the rule that picks a storage for its factors."""

import contextlib
from typing import Any

import numpy as np

from pbicgsafe.engine import copies
from pbicgsafe.engine.compiler import Array
from pbicgsafe.engine.steps import Step
from pbicgsafe.engine.vectors import Vectors
from pbicgsafe.errors import UnfitPreconditioner, ZeroPivot
from pbicgsafe.names import BLOCK_SIZES
from pbicgsafe.preconditioners import matching
from pbicgsafe.preconditioners.base import Block, Forecast, Preconditioner, Recipe, Size
from pbicgsafe.preconditioners.block_factors import BlockFactors
from pbicgsafe.preconditioners.factors import Factored, Factors, NoDiagonal
from pbicgsafe.preconditioners.triangular import blocks, diagonals, levels, rows, schedule
from pbicgsafe.storage import numbering, regrouping
from pbicgsafe.storage.conversion import Conversion
from pbicgsafe.storage.pattern import Pattern

REPAID_AFTER = 6
"""Iterations. Sorting into levels costs about as many solves by rows, and halves the two of each iteration."""
COST_OF_AN_ENTRY = 20
"""For checking and storing it, beside the elimination."""
RATE = 0.5
BLOCKS_FILL = 3.0
"""Numbers in the blocks per entry. Beyond it, factors by blocks cost more than they gain, unless they must pivot."""
INSTEAD = "Try Jacobi, or an ILU that pivots: M='ilut', or SciPy's spilu."
IF_SINGULAR = "The matrix is singular, or on several ranks this rank's block is. Try Jacobi, or fewer ranks."


class Triangular(Preconditioner):
    """The inverse of triangular factors.

    A stencil is stored by diagonals from the start, since they round in their own way. Any other matrix
    without blocks is solved by rows until it pays to sort them into levels, which changes no bit of any result.
    """

    exact = False
    """Rounding errors can grow in a triangular solve."""
    _transposed: "Triangular | None" = None
    _transposed_is_stale = False

    def __init__(self, factored: Factored) -> None:
        self.factors, entries, self.order, self._columns = factored
        self.permuted = self.order is not None
        self.n, self.cost = self.factors.n, self.factors.flops + COST_OF_AN_ENTRY * len(entries)
        self.dtype, self.flops = entries.dtype, 2 * len(entries) - self.factors.n
        self.nnz, self.factoring = len(entries), self.factors.flops
        if isinstance(self.factors, BlockFactors):
            self.stored = blocks.store(self.factors, entries)
        elif stored := diagonals.store(self.factors, self.dtype):
            stored.fill(entries)
            self.stored = stored
        else:
            self.stored = rows.store(self.factors, entries)
            self.conversion = Conversion(len(entries), REPAID_AFTER, schedule.sort_keys)

    def data(self) -> Factored:
        assert self.stored.read
        return Factored(self.factors, self.stored.read(), self.order, self._columns)

    def convert(self) -> None:
        stored = levels.store(self.factors, self.dtype)
        stored.fill(self.data().entries)
        self.stored, self.conversion = stored, None

    def refill(self, entries: Array) -> "Triangular":
        """Take new `entries` into the same arrays."""
        self.stored.fill(entries)
        self._transposed_is_stale = True
        if self.conversion:
            self.conversion.note_update()
        return self

    def transposed(self) -> "Triangular":
        """From the same factors. If these have had their conversion, so have those."""
        if self._transposed is None:
            made = Triangular(self.data().transposed())
            if made.conversion and not self.conversion:
                made.convert()
            self._transposed = made
        elif self._transposed_is_stale:
            self._transposed.refill(self.factors.transposed_entries(self.data().entries))
        self._transposed_is_stale = False
        return self._transposed

    def bind(self, vectors: Vectors, source: int, target: int) -> Step:
        if self.factors.n != vectors.n:
            raise RuntimeError(f"The factors have {self.factors.n} rows, where the vectors have {vectors.n}")
        arrays = *self.stored.arrays, source if self.order is None else target, target
        step, y = vectors.bind_span(self.stored.multiply, arrays, 0, vectors.end), vectors[target]
        if self.order is not None:
            step = copies.copy(vectors, vectors[source], y, self.order) + step
        if self._columns is not None:
            step += copies.copy(vectors, y, y, self._columns)
        return step


class Renumbered(Preconditioner):
    """The factors of a matrix in another numbering, for vectors in the caller's."""

    exact = False

    def __init__(self, inner: Triangular, new: numbering.Numbering) -> None:
        self.inner, self.new = inner, new
        self.n, self.dtype, self.nnz, self.flops = inner.n, inner.dtype, inner.nnz, inner.flops
        self.cost, self.factoring, self.permuted = inner.cost, inner.factoring, inner.permuted

    @property
    def conversion(self) -> Conversion | None:  # type: ignore[override]
        return self.inner.conversion

    def convert(self) -> None:
        self.inner.convert()

    def transposed(self) -> "Renumbered":
        return Renumbered(self.inner.transposed(), self.new)

    def bind(self, vectors: Vectors, source: int, target: int) -> Step:
        there = copies.copy(vectors, vectors[source], y := vectors[target], self.new.order)
        return there + self.inner.bind(vectors, target, target) + copies.copy(vectors, y, y, self.new.inverse)


class ILU(Triangular):
    """ILU(0) of a matrix whose pattern `ascends`. It keeps its analysis for new values."""

    def __init__(
        self, pattern: Pattern, values: Array, first_row: int = 0, order: Array | None = None
    ) -> None:
        """`first_row` is this rank's first, for messages. The rows are factored in this `order`."""
        self.pattern, self._places = pattern, None
        if order is not None:
            pattern, self._places = matching.reordered(pattern, order)
        try:
            self.factors = Factors(pattern, first_row)
            entries = self.entries(values)
        except (
            NoDiagonal
        ) as missing:  # the elimination may yet make a pivot there, as in a saddle-point system
            pattern, self._places = matching.with_diagonal(pattern)
            self.factors = Factors(pattern, first_row)
            try:
                entries = self.entries(values)
            except ZeroPivot:
                raise missing from None
        super().__init__(Factored(self.factors, entries, order))

    def entries(self, values: Array) -> Array:
        """A place beyond the values holds zero."""
        return self.factors.entries(
            values if self._places is None else np.append(values, 0).take(self._places)
        )

    def has_order(self, order: Array | None) -> bool:
        return (
            self.order is order if order is None or self.order is None else np.array_equal(self.order, order)
        )


class BlockILU(Triangular):
    """Block ILU(0) of a matrix that states a block size, and whose pattern `ascends`."""

    def __init__(self, pattern: Pattern, values: Array, first_row: int = 0) -> None:
        self.pattern, self.factors = pattern, self._analysed(regrouping.grouped(pattern), first_row)
        super().__init__(Factored(self.factors, self.entries(values)))

    def _analysed(self, grouped: Pattern, first_row: int) -> BlockFactors:
        return BlockFactors(grouped, first_row)

    def entries(self, values: Array) -> Array:
        return self.factors.entries(regrouping.grouped_values(self.pattern, values))


class BlockJacobi(BlockILU):
    """The factors of its diagonal blocks alone."""

    def _analysed(self, grouped: Pattern, first_row: int) -> BlockFactors:
        counting, name = np.arange(grouped.n + 1), "Block Jacobi"
        self._places = BlockFactors(grouped, first_row, name).diagonal
        return BlockFactors(Pattern(counting, counting[:-1], form=grouped.form), first_row, name)

    def entries(self, values: Array) -> Array:
        every = regrouping.grouped_values(self.pattern, values).reshape(-1, self.factors.block**2)
        return self.factors.entries(every[self._places].ravel())


def _is_for(earlier: Any, kind: Any, pattern: Pattern, values: Array) -> bool:
    return type(earlier) is kind and earlier.pattern is pattern and earlier.dtype == values.dtype


def _by_blocks(
    kind: type[BlockILU], earlier: Any, pattern: Pattern, values: Array, first_row: int
) -> Triangular:
    if _is_for(earlier, kind, pattern, values):
        return earlier.refill(earlier.entries(values))
    return kind(pattern, values, first_row)


def _by_entries(
    earlier: Any, pattern: Pattern, values: Array, first_row: int, order: Array | None
) -> Triangular:
    if _is_for(earlier, ILU, pattern, values) and earlier.has_order(order):
        return earlier.refill(earlier.entries(values))
    return ILU(pattern, values, first_row, order)


def build_block_jacobi(recipe: Recipe, block: Block, earlier: Any) -> Preconditioner:
    pattern, values = block.entries(recipe)
    if pattern.form.block == 1:
        raise UnfitPreconditioner(
            f"Block Jacobi needs square blocks of {BLOCK_SIZES[0]} to {BLOCK_SIZES[-1]} rows: a BSR or BAIJ matrix, "
            "or an AIJ one with a block size. On the command line that is --block-size, and in a config block_size."
        )
    return block.logged(lambda: _by_blocks(BlockJacobi, earlier, pattern, values, block.first_row))


def build(recipe: Recipe, block: Block, earlier: Any) -> Preconditioner:
    pattern, values = block.entries(recipe)
    earlier = getattr(earlier, "inner", earlier)
    if recipe.reorders and (new := numbering.better(pattern)):
        moved = new.values(pattern, values)
        return block.logged(lambda: Renumbered(factored(earlier, new.pattern, moved, block.first_row), new))
    return block.logged(lambda: factored(earlier, pattern, values, block.first_row))


def guess(recipe: Recipe, size: Size) -> Forecast:
    return Forecast(2 * COST_OF_AN_ENTRY * size.nonzeros, 2 * size.nonzeros, RATE)


def factored(earlier: Any, pattern: Pattern, values: Array, first_row: int) -> Triangular:
    """By blocks, else by entries, else with the rows permuted. Earlier values have no say in that."""
    if (block := pattern.form.block) > 1:
        if len(regrouping.grouped(pattern).indices) * block**2 > BLOCKS_FILL * len(values):
            with contextlib.suppress(ZeroPivot):
                return _by_entries(earlier, pattern, values, first_row, None)
        with contextlib.suppress(ZeroPivot):
            return _by_blocks(BlockILU, earlier, pattern, values, first_row)
        pattern, values = regrouping.ungrouped(pattern, values, getattr(earlier, "pattern", None))
    try:
        return _by_entries(earlier, pattern, values, first_row, None)
    except ZeroPivot as failure:
        if (order := matching.best_order(pattern, values)) is None:
            raise ZeroPivot(
                f"{failure}, and no order of the rows fills the diagonal. {IF_SINGULAR}"
            ) from None
        try:
            return _by_entries(earlier, pattern, values, first_row, order)
        except ZeroPivot:
            raise ZeroPivot(f"{failure}, and permuting the rows did not help. {INSTEAD}") from None
