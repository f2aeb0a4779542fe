"""Summing inner products over the ranks: start, drive it on, and wait."""

import ctypes
import functools
from collections.abc import Callable
from typing import Any

from pbicgsafe.kernels.compiler import Array, Scalar
from pbicgsafe.kernels.polling import REQUEST, TEST
from pbicgsafe.vectors import Vectors

Start = Callable[[], object]
Wait = Callable[[], list[Scalar]]


class Reduction:
    """The reduction of a single process, whose own share is the sum."""

    rank, ranks = 0, 1
    test = 0
    """The address of a C function like `MPI_Test`, for kernels to call. With 0 they do not poll."""
    allows_thread = False
    """Whether another thread may call it while this one is inside MPI."""

    def bind(self, shares: Array, polling: Vectors | None = None) -> tuple[Start, Wait]:
        """`start` begins to sum what `shares` then holds, and `wait` returns the sums.

        In between, the passes over the vectors `polling` drive it on.
        """
        return tuple, shares.tolist  # tuple() is the cheapest call that does nothing

    def progress(self, opaque: bool) -> str:
        """What drives a reduction during a product, which is `opaque` if it holds code that is not ours."""
        if not self.test:
            return "none"
        return "polled" if not opaque else "thread" if self.allows_thread else "partial"


@functools.cache
def mpi_test() -> int:
    """The `MPI_Test` that mpi4py calls: a profiler's if one is preloaded, else its library's. Or 0."""
    from mpi4py import MPI

    for library in (None, MPI.__file__):
        if function := getattr(ctypes.CDLL(library), "MPI_Test", None):
            return ctypes.cast(function, ctypes.c_void_p).value or 0
    return 0


class MPIReduction(Reduction):
    """A non-blocking all-reduce on an mpi4py communicator."""

    def __init__(self, comm: Any) -> None:
        from mpi4py import MPI

        self.comm, self.rank, self.ranks = comm, comm.rank, comm.size
        self.test, self.allows_thread = mpi_test(), MPI.Query_thread() == MPI.THREAD_MULTIPLE
        self._address_of: Callable[[Any], int] = MPI._addressof

    def bind(self, shares: Array, polling: Vectors | None = None) -> tuple[Start, Wait]:
        sums, iallreduce, address_of = shares.copy(), self.comm.Iallreduce, self._address_of
        words = polling.words.data if polling else None
        request: Any = None

        def start() -> None:
            nonlocal request
            request = iallreduce(shares, sums)
            if words:
                words[REQUEST], words[TEST] = address_of(request), self.test

        def wait() -> list[Scalar]:
            if words:
                words[TEST] = 0
            request.Wait()
            return sums.tolist()

        return start, wait
