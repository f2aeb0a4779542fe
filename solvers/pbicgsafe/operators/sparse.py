"""A sparse matrix in our own storage. Unless it has blocks it starts as CSR, and is converted once that will pay."""

import numpy as np

from pbicgsafe.engine import copies
from pbicgsafe.engine.compiler import Array
from pbicgsafe.engine.steps import Kernel, Step
from pbicgsafe.engine.vectors import RowNumbers, Vectors
from pbicgsafe.operators import Operator
from pbicgsafe.storage import blocks, candidates, csr, diagonals, store
from pbicgsafe.storage.conversion import Conversion
from pbicgsafe.storage.pattern import Pattern

REPAID_AFTER = 5
"""Iterations. A conversion costs about as many products in CSR, and halves the two of each iteration."""
SECOND_REPAID_AFTER = 80
"""The same for going on from sliced ELL to diagonals that have gaps, or to a better numbering."""


class Sparse(Operator):
    """A matrix that this process holds whole, for vectors of `dtype`. A `storage` by name is made at once."""

    borrowed: Array | None = None
    """Its values, if its pattern is not a copy."""

    def __init__(
        self, pattern: Pattern, values: Array, dtype: np.dtype, storage: str, magnitude: float
    ) -> None:
        """The values are kept, and not copied. They may be `grouped` only for the storage "auto"."""
        self.pattern, self.types, self.storage, self.magnitude = (
            pattern,
            (values.dtype, dtype),
            storage,
            magnitude,
        )
        self.stored = (blocks.store_grouped if pattern.form.grouped else csr.store)(pattern, values)
        self.name, self.flops = self.stored.name, 2 * len(values)
        self._values, self._stages = values, [[storage]]
        """In the order of CSR while a conversion may need them, and the storages that each is to try."""
        if storage not in ("auto", "csr"):
            self.convert()
        elif storage == "auto" and not (pattern.form.grouped or self._take_blocks()):
            self._stages = []
            self.conversion = Conversion(len(values), REPAID_AFTER, diagonals.find_pieces)

    def _take(self, name: str) -> bool:
        if stored := store(self.pattern, self.types[0], name, forced=self.storage != "auto"):
            stored.fill(self._values)
            self.stored, self.name = stored, stored.name
        return stored is not None

    def _take_blocks(self) -> bool:
        if is_taken := self.pattern.form.block > 1 and self._take("blocks"):
            self._values = np.empty(0)
        return is_taken

    @staticmethod
    def replacing(
        earlier: Operator | None,
        pattern: Pattern,
        values: Array,
        dtype: np.dtype,
        storage: str,
        magnitude: float,
        lent: bool,
    ) -> "Sparse":
        """The `earlier` one, refilled, if the pattern is the same. `lent` values are copied if the pattern was."""
        if isinstance(earlier, Sparse) and (earlier.pattern, earlier.types) == (
            pattern,
            (values.dtype, dtype),
        ):
            if pattern.is_a_copy:
                earlier.refill(values, magnitude)
                return earlier
            if earlier.borrowed is values:  # the caller's own, which must never be overwritten
                return earlier
        made = Sparse(
            pattern, values.copy() if lent and pattern.is_a_copy else values, dtype, storage, magnitude
        )
        made.borrowed = None if pattern.is_a_copy else values
        return made

    def convert(self) -> None:
        names, *self._stages = self._stages or candidates(self.pattern)
        any(map(self._take, names))
        if self._stages:
            self.conversion = Conversion(len(self._values), SECOND_REPAID_AFTER, diagonals.find_pieces)
        else:
            self.conversion, self._values = None, np.empty(0)

    def refill(self, values: Array, magnitude: float) -> None:
        """Take new values into the same arrays, so that whatever is bound to them stays so."""
        self.stored.fill(values)
        self.magnitude = magnitude
        if self.conversion:
            self.conversion.note_update()
            if self.name != "csr":
                self._values[:] = values

    def bind(self, vectors: Vectors, source: int, target: int) -> Step:
        if self.stored.order is None:
            return vectors.bind(self.stored.multiply, (*self.stored.arrays, source, target))
        moved = np.empty((1, vectors.n), vectors.dtype)
        move = copies.copy(vectors, vectors[source], moved[0], self.stored.order)
        return move + vectors.bind(self.stored.multiply, (*self.stored.arrays, moved, target))

    def bind_with(self, vectors: Vectors, source: int, target: int, kernel: Kernel, rows: RowNumbers) -> Step:
        if self.stored.fusable:
            return vectors.bind(kernel, (*self.stored.arrays, source, target), rows)
        return super().bind_with(vectors, source, target, kernel, rows)

    def bind_after(self, vectors: Vectors, source: int, target: int, kernel: Kernel) -> Step:
        if self.stored.fusable:
            return vectors.bind(kernel, (*self.stored.arrays, source, target))
        return super().bind_after(vectors, source, target, kernel)
