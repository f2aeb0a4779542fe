"""Operators: y = A x between two of the work vectors."""

from collections.abc import Callable
from typing import Any

import numpy as np

from pbicgsafe.engine.compiler import Array
from pbicgsafe.engine.foreign import python_step
from pbicgsafe.engine.steps import Kernel, Step, kernel
from pbicgsafe.engine.vectors import RowNumbers, Vectors
from pbicgsafe.storage.conversion import Conversion


class Operator:
    name = "operator"
    """How the product is computed, for reports."""
    magnitude: float | None = None
    """The size of the largest entry, the same on every rank, if the entries can be seen."""
    conversion: Conversion | None = None
    """Of its storage into a faster one, while that is still to be done."""
    flops = 0
    """Of one product on this rank, by our own code."""
    widest_scale = 150
    """A residual within 2 to the ± this may be given to it unscaled: a fourth power of that stays in range."""

    @property
    def opaque(self) -> bool:
        """Whether it is someone else's code, which does not poll."""
        return self.magnitude is None

    @property
    def exact(self) -> bool:
        """Whether it is known to be linear, up to the rounding of one product."""
        return not self.opaque

    def convert(self) -> None:
        """Do the `conversion`. What was bound before has to be bound again. It is not collective."""

    def bind(self, vectors: Vectors, source: int, target: int) -> Step:
        """The step that sets row `target` to the operator times row `source`."""
        raise NotImplementedError

    def bind_with(self, vectors: Vectors, source: int, target: int, kernel: Kernel, rows: RowNumbers) -> Step:
        """The product and then a kernel, in one sweep if possible. The kernel must not write to `source`."""
        return self.bind(vectors, source, target) + self.bind_sweep(vectors, kernel, rows)

    def bind_sweep(self, vectors: Vectors, kernel: Kernel, rows: RowNumbers) -> Step:
        """The kernel alone, summing in the order that it would in `bind_with`."""
        return vectors.bind(kernel, None, rows)

    def bind_after(self, vectors: Vectors, source: int, target: int, kernel: Kernel) -> Step:
        """A kernel and then the product, in one sweep if possible.

        The kernel may read the old `target`, and then calls `storage.diagonals.product` to overwrite it.
        """
        return vectors.bind(kernel) + self.bind(vectors, source, target)

    def close(self) -> None:
        """Free its PETSc objects. Collective."""


class Function(Operator):
    """A Python function from arrays to arrays."""

    name = "function"

    def __init__(self, function: Callable[[Array], Array], magnitude: float | None = None) -> None:
        self.function, self.magnitude = function, magnitude

    def bind(self, vectors: Vectors, source: int, target: int) -> Step:
        x, y, function = vectors[source], vectors[target], self.function

        def multiply() -> None:
            y[:] = function(x)

        return python_step(multiply)


class RightPreconditioned(Operator):
    """A M, where M approximates the inverse of A. Row `between` holds M x."""

    def __init__(self, A: Operator, M: Operator, between: int) -> None:
        self.A, self.M, self.between, self.flops = A, M, between, A.flops + M.flops

    @property
    def opaque(self) -> bool:
        return self.A.opaque or self.M.opaque

    @property
    def exact(self) -> bool:
        return self.A.exact and self.M.exact

    def bind(self, vectors: Vectors, source: int, target: int) -> Step:
        return self.M.bind(vectors, source, self.between) + self.A.bind(vectors, self.between, target)

    def bind_with(self, vectors: Vectors, source: int, target: int, kernel: Kernel, rows: RowNumbers) -> Step:
        precondition = self.M.bind(vectors, source, self.between)
        return precondition + self.A.bind_with(vectors, self.between, target, kernel, rows)


@kernel()
def _scale(A: Any, V: Array, lo: int, hi: int, sums: Array) -> None:
    factor, row = A
    for k in range(lo, hi):
        V[row, k] *= factor[0]


class Scaled(Operator):
    """An operator times a power of two, which rounds nothing."""

    def __init__(self, A: Operator, factor: float) -> None:
        self.A, self.factor, self.magnitude, self.flops = A, factor, A.magnitude, A.flops

    def bind_sweep(self, vectors: Vectors, kernel: Kernel, rows: RowNumbers) -> Step:
        return self.A.bind_sweep(vectors, kernel, rows)

    def bind(self, vectors: Vectors, source: int, target: int) -> Step:
        return self.A.bind(vectors, source, target) + vectors.bind(_scale, (np.array([self.factor]), target))
