"""A sparse matrix in our own storage. It starts as CSR, and is converted once that will pay."""

import numpy as np

from pbicgsafe.kernels.compiler import Array, Kernel
from pbicgsafe.operators import Operator, Product
from pbicgsafe.storage import csr, diagonals, faster_than_csr
from pbicgsafe.storage.conversion import Conversion
from pbicgsafe.storage.pattern import Pattern
from pbicgsafe.vectors import RowNumbers, Step, Vectors

REPAID_AFTER = 6
"""Iterations. A conversion costs about as many products in CSR, and halves the two of each iteration."""


class Sparse(Operator):
    """A matrix that this process holds whole, for vectors of `dtype`. A `storage` by name is made at once."""

    def __init__(
        self, pattern: Pattern, values: Array, dtype: np.dtype, storage: str, magnitude: float
    ) -> None:
        """The values are kept, and not copied."""
        self.pattern, self.types, self.storage, self.magnitude = (
            pattern,
            (values.dtype, dtype),
            storage,
            magnitude,
        )
        self.stored, self.name = csr.store(pattern, values), "csr"
        if dtype.kind != "c" and storage == "auto":
            self.conversion = Conversion(len(values), REPAID_AFTER, diagonals.find_pieces)
        elif dtype.kind != "c" and storage != "csr":
            self.convert()

    def convert(self) -> None:
        if stored := faster_than_csr(self.pattern, self.storage):
            stored.fill(self.stored.arrays[-1])
            self.stored, self.name = stored, stored.name
        self.conversion = None

    def refill(self, values: Array, magnitude: float) -> None:
        """Take new values into the same arrays, so that whatever is bound to them stays so."""
        self.stored.fill(values)
        self.magnitude = magnitude
        if self.conversion:
            self.conversion.note_update()

    def bind(self, vectors: Vectors, source: int, target: int) -> Product:
        return vectors.bind(self.stored.multiply, (*self.stored.arrays, source, target))

    def bind_with(self, vectors: Vectors, source: int, target: int, kernel: Kernel, rows: RowNumbers) -> Step:
        if self.stored.fusable:
            return vectors.bind(kernel, (*self.stored.arrays, source, target), rows)
        return super().bind_with(vectors, source, target, kernel, rows)

    def bind_after(self, vectors: Vectors, source: int, target: int, kernel: Kernel) -> Step:
        if self.stored.fusable:
            return vectors.bind(kernel, (*self.stored.arrays, source, target))
        return super().bind_after(vectors, source, target, kernel)
