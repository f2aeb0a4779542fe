"""Where a matrix's nonzeros are. Whatever is worked out from a pattern lasts as long as the pattern does."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse

from pbicgsafe.engine.compiler import Array, Compiled
from pbicgsafe.names import BLOCK_SIZES

_UNSIGNED = {size: np.dtype(f"u{size}") for size in (1, 2, 4, 8)}


@Compiled
def _ascend(indptr: Array, indices: Array) -> bool:
    faults = 0
    for row in range(len(indptr) - 1):
        for j in range(np.uint64(indptr[row]) + np.uint64(1), np.uint64(indptr[row + 1])):
            faults += indices[j] <= indices[j - np.uint64(1)]
    return faults == 0


def _unsigned(numbers: Array) -> Array:
    return numbers.view(_UNSIGNED[numbers.itemsize])


def _kept(numbers: Array, kind: type, copy: bool) -> Array:
    return _unsigned(numbers.astype(kind, order="C", copy=copy or not numbers.flags.carray))


def _equal(ours: Array, theirs: Array) -> bool:
    if len(ours) != len(theirs):
        return False
    if len(ours) < 4096 and ours.itemsize == theirs.itemsize:  # NumPy takes longer than this to start
        return ours.tobytes() == theirs.tobytes()
    return bool((ours == _unsigned(theirs)).all())


class Form(NamedTuple):
    """How a matrix's unknowns are grouped."""

    block: int = 1
    """The size of its square blocks, or 1 if it states none of a size that we use."""
    grouped: bool = False
    """Whether the indices count blocks. The values are then those of one block after another, column by column."""

    @staticmethod
    def stated(shape: tuple[int, int], grouped: bool) -> "Form":
        rows, columns = shape
        return Form(rows, grouped) if rows == columns and rows in BLOCK_SIZES else SCALAR_FORM


SCALAR_FORM = Form()


class Pattern:
    """The two index arrays of CSR, unsigned, which spares Numba the test for negative indices."""

    in_blocks: "Pattern | None" = None
    """The pattern of its blocks, once `regrouping` has found it."""

    def __init__(self, indptr: Array, indices: Array, copy: bool = True, form: Form = SCALAR_FORM) -> None:
        self.n, self.is_a_copy, self.form = len(indptr) - 1, copy, form
        self.indptr = _kept(indptr, np.int32 if len(indices) < 2**31 else np.int64, copy)
        self.indices = _kept(indices, np.int32, copy)

    def is_that_of(self, indptr: Array, indices: Array, form: Form = SCALAR_FORM) -> bool:
        is_comparable = self.is_a_copy and self.form == form
        return is_comparable and _equal(self.indptr, indptr) and _equal(self.indices, indices)

    @cached_property
    def ascends(self) -> bool:
        """Whether each row has its columns in order, and none twice."""
        return _ascend(self.indptr, self.indices)

    @cached_property
    def transposed(self) -> tuple["Pattern", Array]:
        """And where each of its entries is in this one."""
        places = np.arange(len(self.indices), dtype=self.indptr.dtype)
        found = scipy.sparse.csc_array((places, self.indices, self.indptr), (self.n, self.n)).tocsr()
        return Pattern(found.indptr, found.indices, form=self.form), found.data


def pattern_of(
    indptr: Array, indices: Array, known: Pattern | None, copy: bool = True, form: Form = SCALAR_FORM
) -> Pattern:
    return (
        known if known and known.is_that_of(indptr, indices, form) else Pattern(indptr, indices, copy, form)
    )
