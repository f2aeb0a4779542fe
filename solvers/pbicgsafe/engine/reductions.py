"""Summing inner products over the ranks: start, drive it on, and wait."""

import ctypes
import functools
from typing import Any, NamedTuple, NoReturn

from pbicgsafe.engine.compiler import Array, address_of
from pbicgsafe.engine.foreign import c_step
from pbicgsafe.engine.header import Header
from pbicgsafe.engine.steps import NOTHING, Routine, Step

_ABANDONED: list[tuple[Any, Any]] = []
"""Requests that an exception left unfinished, each with what keeps alive the buffers that MPI may yet write to."""


class Reducing(NamedTuple):
    start: Step
    wait: Step
    sums: Array
    """Where the sums are after the wait."""


class Reduction:
    """The reduction of a single process, whose own share is the sum."""

    rank, ranks = 0, 1
    test = 0
    """The address of a C function like `MPI_Test`, for kernels to call. With 0 they do not poll."""
    allows_thread = False
    """Whether another thread may call it while this one is inside MPI."""

    def bind(self, shares: Array, count: int, polling: Header | None = None) -> Reducing:
        """Summing the first `count` of the `shares`. Until the wait, kernels with the header `polling` drive it."""
        return Reducing(NOTHING, NOTHING, shares)

    def abandon(self, buffers: Any) -> None:
        """Let go of one that an exception has left under way. It does not wait, as other ranks may never join."""

    def finish_abandoned(self) -> None:
        """Before the next solve, whose sums it could overwrite."""

    def progress(self, opaque: bool) -> str:
        """What drives a reduction during a product, which is `opaque` if it holds code that is not ours."""
        if not self.test:
            return "none"
        return "polled" if not opaque else "thread" if self.allows_thread else "partial"


@functools.cache
def _mpi_function(name: str) -> int:
    """The one that mpi4py calls: a profiler's if one is preloaded, else its library's."""
    from mpi4py import MPI

    for library in (None, MPI.__file__):
        if function := getattr(ctypes.CDLL(library), name, None):
            return ctypes.cast(function, ctypes.c_void_p).value or 0
    raise RuntimeError(f"The MPI library that mpi4py has loaded does not export {name}")


def mpi_test() -> int:
    return _mpi_function("MPI_Test")


def _fail(code: int) -> NoReturn:
    from mpi4py import MPI

    raise MPI.Exception(code)


@Routine
def _poll_with(header: Header, test: int, request: int) -> None:
    header.request = request
    header.test = test


class MPIReduction(Reduction):
    """A non-blocking all-reduce on an mpi4py communicator."""

    def __init__(self, comm: Any) -> None:
        from mpi4py import MPI

        if (stated := MPI._sizeof(MPI.Status)) > Header.status.size:
            raise RuntimeError(
                f"MPI states {stated} bytes in a status, where pbicgsafe has {Header.status.size}"
            )
        self.comm, self.rank, self.ranks = comm, comm.rank, comm.size
        self.test, self.allows_thread = mpi_test(), MPI.Query_thread() == MPI.THREAD_MULTIPLE
        self.request = MPI.Request()
        """MPI writes into this object, which is true while a reduction is unfinished."""

    def __reduce__(self) -> Any:
        raise TypeError("A reduction cannot be copied or pickled: it holds addresses in this process's MPI.")

    def bind(self, shares: Array, count: int, polling: Header | None = None) -> Reducing:
        from mpi4py import MPI

        unit = MPI.C_DOUBLE_COMPLEX if shares.dtype.kind == "c" else MPI.DOUBLE
        if unit.size != shares.itemsize:
            raise RuntimeError(
                f"MPI states {unit.size} bytes in a number, where pbicgsafe has {shares.itemsize}"
            )
        sums, status, request = shares.copy(), MPI.Status(), MPI._addressof(self.request)
        handles = unit.handle, MPI.SUM.handle, self.comm.handle
        words = address_of(shares), address_of(sums), shares[:count].size, *handles, request
        start = c_step(_mpi_function("MPI_Iallreduce"), words, (shares, sums, self), _fail)
        wait = c_step(_mpi_function("MPI_Wait"), (request, MPI._addressof(status)), (status, self), _fail)
        if polling is not None:
            start += _poll_with.bind(polling, self.test, request)
            wait = _poll_with.bind(polling, 0, 0) + wait
        return Reducing(start, wait, sums)

    def abandon(self, buffers: Any) -> None:
        if self.request:
            _ABANDONED[:] = [*(each for each in _ABANDONED if not each[0].Test()), (self.request, buffers)]

    def finish_abandoned(self) -> None:
        if self.request:
            self.request.Wait()
