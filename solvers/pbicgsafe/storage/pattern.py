"""Where a block's nonzeros are. Whatever is worked out from a pattern lasts as long as the pattern does."""

from functools import cached_property

import numpy as np

from pbicgsafe.engine.compiler import Array, Compiled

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


class Pattern:
    """The two index arrays of CSR, unsigned, which spares Numba the test for negative indices."""

    def __init__(self, indptr: Array, indices: Array, copy: bool = True) -> None:
        self.n, self.is_a_copy = len(indptr) - 1, copy
        self.indptr = _kept(indptr, np.int32 if len(indices) < 2**31 else np.int64, copy)
        self.indices = _kept(indices, np.int32, copy)

    def is_that_of(self, indptr: Array, indices: Array) -> bool:
        return self.is_a_copy and _equal(self.indptr, indptr) and _equal(self.indices, indices)

    @cached_property
    def ascends(self) -> bool:
        """Whether each row has its columns in order, and none twice."""
        return _ascend(self.indptr, self.indices)


def pattern_of(indptr: Array, indices: Array, known: Pattern | None, copy: bool = True) -> Pattern:
    return known if known and known.is_that_of(indptr, indices) else Pattern(indptr, indices, copy)
