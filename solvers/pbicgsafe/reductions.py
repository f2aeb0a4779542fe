"""Summing inner products over the ranks: start, drive it on, and wait."""

import ctypes
import functools
from collections.abc import Callable
from typing import Any

from pbicgsafe.kernels.compiler import Array, Scalar
from pbicgsafe.kernels.polling import REQUEST, STATUS_BYTES, TEST
from pbicgsafe.vectors import Vectors

Start = Callable[[], object]
Wait = Callable[[], list[Scalar]]
_ABANDONED: list[Any] = []
"""Requests that an exception left unfinished. MPI may yet write to their buffers, which they keep alive."""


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

    def abandon(self) -> None:
        """Let go of one that an exception has left under way. It does not wait, as other ranks may never join."""

    def progress(self, opaque: bool) -> str:
        """What drives a reduction during a product, which is `opaque` if it holds code that is not ours."""
        if not self.test:
            return "none"
        return "polled" if not opaque else "thread" if self.allows_thread else "partial"


@functools.cache
def mpi_test() -> int:
    """The `MPI_Test` that mpi4py calls: a profiler's if one is preloaded, else its library's. Or 0."""
    from mpi4py import MPI

    if MPI._sizeof(MPI.Status) > STATUS_BYTES:
        return 0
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
        self._request: Any = None
        self._unfinished: Any = None

    def __reduce__(self) -> Any:
        raise TypeError("A reduction cannot be copied or pickled: it holds addresses in this process's MPI.")

    def bind(self, shares: Array, polling: Vectors | None = None) -> tuple[Start, Wait]:
        """mpi4py takes the count and the type from the two buffers, and refuses them if they differ."""
        sums, iallreduce, address_of = shares.copy(), self.comm.Iallreduce, self._address_of
        words = polling.words.data if polling else None

        def start() -> None:
            if self._unfinished is not None:  # it could overwrite the new sums
                self._unfinished.Wait()
                self._unfinished = None
            self._request = iallreduce(shares, sums)
            if words:
                words[REQUEST], words[TEST] = address_of(self._request), self.test

        def wait() -> list[Scalar]:
            if words:
                words[TEST] = 0
            self._request.Wait()
            return sums.tolist()

        return start, wait

    def abandon(self) -> None:
        if self._request:
            self._unfinished, self._request = self._request, None
            _ABANDONED[:] = [*(each for each in _ABANDONED if not each.Test()), self._unfinished]
