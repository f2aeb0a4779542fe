"""Making the ranks agree, so that none is left waiting in a collective call.

All agreements are the same reduction. A rank that raises inside `together` makes one more, marked as failed, and
the others meet it at whichever agreement they reach next. So a set-up may fail anywhere on any rank, provided that an
agreement comes straight before each of its other collective calls. `Ranks.call` does that.
"""

import contextlib
import sys
import zlib
from array import array
from collections.abc import Callable
from typing import Any


class Ranks:
    """One process, which agrees with itself."""

    size = 1
    together: Any = contextlib.nullcontext()
    """A block that raises on every rank if it raises on any. Blocks may be nested."""

    def largest(self, first: float = 0, second: float = 0, /, **same: Any) -> tuple[float, float]:
        """An agreement. It returns the largest of each number, and raises unless all ranks give the `same` values."""
        return first, second

    def anywhere(self, flag: bool = False, /, **same: Any) -> bool:
        return bool(flag if self.size == 1 else self.largest(flag, **same)[0])

    def call(self, collective: Callable[..., Any], *arguments: Any, **keywords: Any) -> Any:
        """A collective function of PETSc's or MPI's, once no rank has failed."""
        self.largest()
        return collective(*arguments, **keywords)

    def census(self, count: int) -> tuple[int, int]:
        """How many machines the ranks are on, and the sum of their counts."""
        return 1, count

    def defer(self, error: BaseException) -> None:
        """Raise this on every rank at the next agreement. Until then, this rank keeps in step with the others."""
        raise error


class MPIRanks(Ranks):
    def __init__(self, comm: Any, after_an_error: Callable[[], object]) -> None:
        from mpi4py import MPI

        self.comm, self.size, self._mpi, self._after_an_error = comm, comm.size, MPI, after_an_error
        self._depth = self._machines = 0
        self._deferred: BaseException | None = None
        self._shared: BaseException | None = None
        """An error that every rank is raising already."""

    @property
    def together(self) -> "MPIRanks":
        return self

    def __enter__(self) -> None:
        self._deferred = None  # one is left only if another error has ended its solve first
        self._depth += 1

    def __exit__(self, kind: Any, error: BaseException | None, traceback: Any) -> None:
        try:
            if error is None or error is not self._shared:
                self._agree(error, (0, 0), {})
        finally:
            self._depth -= 1
            self._shared = self._shared if self._depth else None

    def largest(self, first: float = 0, second: float = 0, /, **same: Any) -> tuple[float, float]:
        return self._agree(None, (first, second), same)

    def census(self, count: int) -> tuple[int, int]:
        name = self._mpi.Get_processor_name()
        most, least = self.largest(digest := zlib.crc32(name.encode()), -digest)
        if most == -least:
            self._machines = 1
        elif self.anywhere(not self._machines):
            self._machines = len(set(self.comm.allgather(name)))
        self.comm.Allreduce(self._mpi.IN_PLACE, total := array("q", [count]))
        return self._machines, total[0]

    def defer(self, error: BaseException) -> None:
        self._deferred = self._deferred or error

    def _agree(self, error: BaseException | None, numbers: tuple[float, float], same: dict[str, Any]) -> Any:
        digest = zlib.crc32(ascii(same).encode()) if same else 0
        error, self._deferred = self._deferred or error, None
        found = array("d", [error is not None, digest, -digest, *numbers])
        self.comm.Allreduce(self._mpi.IN_PLACE, found, self._mpi.MAX)
        if not found[0] and found[1] == -found[2]:
            return found[3], found[4]
        shared = self._common_error(error, {name: ascii(value) for name, value in same.items()})
        self._shared = shared if self._depth else None
        self._after_an_error()
        raise shared

    def _common_error(self, error: BaseException | None, same: dict[str, str]) -> BaseException:
        """One of the class that the first failed rank has raised, or else one that names what differs."""
        cause = error
        while cause and cause.__cause__ and type(cause).__module__.startswith("petsc4py"):
            cause = cause.__cause__  # PETSc wraps a monitor's exception, and drops its message
        own = cause and ([(each.__module__, each.__name__) for each in type(cause).__mro__], str(cause))
        failures, values = zip(*self.comm.allgather((own, same)), strict=True)
        if first := next(filter(None, failures), None):
            if error is not None and own and own[0] == first[0]:
                return error
            return _rebuilt(first[0], f"{first[1]} (on rank {failures.index(first)})")
        for name in same:
            if any(theirs.get(name) != same[name] for theirs in values):
                return ValueError(f"{name} must be the same on every rank")
        return ValueError("Every rank must make the same call")


def _rebuilt(classes: list[tuple[str, str]], message: str) -> BaseException:
    """Another rank's error, in the nearest of its classes that this rank knows and that takes a message."""
    for module, name in classes:
        with contextlib.suppress(Exception):
            if message in str(error := getattr(sys.modules[module], name)(message)):
                return error
    return RuntimeError(message)


ALONE = Ranks()
