"""ILU(0) of a square block, and the rule that picks a storage for its factors."""

import numpy as np

from pbicgsafe.kernels.compiler import Array
from pbicgsafe.preconditioners.factors import Factors, ZeroPivot
from pbicgsafe.preconditioners.triangular import diagonals, rows
from pbicgsafe.preconditioners.triangular.diagonals import Diagonals
from pbicgsafe.preconditioners.triangular.levels import Levels

__all__ = ["ILU", "ZeroPivot"]


class ILU:
    """The factors of a CSR block with sorted, unique columns, for work vectors of `dtype`.

    A real stencil is stored by diagonals from the start, since they round in their own way. Any other
    block is solved by rows until `prepare` sorts them into levels, which changes no bit of any result.
    `first_row` is the block's place in the whole matrix, for messages.
    """

    def __init__(
        self, indptr: Array, indices: Array, values: Array, dtype: np.dtype, first_row: int = 0
    ) -> None:
        self._dtype = np.dtype(dtype)
        self._factors = Factors(indptr, indices, values.dtype, first_row)
        self._arranged: Diagonals | Levels | None = None
        if self._dtype.kind != "c":
            self._arranged = diagonals.arrange(self._factors)
        self.stored = self._arranged.stored if self._arranged else rows.store(self._factors)
        """The inverse of the factors. Its product must be one call over the whole vectors."""
        self.update(values)

    def prepare(self) -> None:
        """Replace `stored` by a faster one, if there is one. It pays after 10 to 40 more applications."""
        if not self._arranged:
            self._arranged = Levels(self._factors, self._dtype)
            self._arranged.fill()
            self.stored = self._arranged.stored

    def update(self, values: Array) -> None:
        """Factor new values of the same type and pattern, into the arrays that `stored` already has.

        After a `ZeroPivot` they are of no use until an update succeeds.
        """
        self._factors.compute(values)
        if self._arranged:
            self._arranged.fill()
