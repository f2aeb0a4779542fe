"""Finding out that the ranks of a plain method have parted ways, before any of them waits for ever.

In a solve that is not timed, the ranks compare each collective call before they make it. That would spoil a timing,
so a timed solve, which repeats one that was checked, compares only the number of its calls at the end.
"""

import functools
import time
import zlib
from typing import Any

import numpy as np

PATIENCE = 10.0
"""A rank that has returned from a timed solve waits these seconds for the others, and as long as the solve took."""


class Parted(BaseException):
    """Every rank raises it, with the same cause. A solver that catches `Exception` does not catch this."""


@functools.cache
def _own_world() -> Any:
    """A communicator on which a comparison cannot be mistaken for one of the method's sums."""
    from mpi4py import MPI

    return MPI.COMM_WORLD.Dup()


class Lockstep:
    """For one solve. On a single rank there is nothing to compare, and MPI is not loaded."""

    def __init__(self, ranks: int, is_timed: bool) -> None:
        self._comm: Any = _own_world() if ranks > 1 else None
        self.compares = ranks > 1 and not is_timed
        self._calls, self._began, self.cause = 0, time.monotonic(), ""

    def _are_alike(self, words: str, seconds: float = np.inf) -> bool:
        from mpi4py import MPI

        code = zlib.crc32(words.encode(errors="replace"))
        self._codes = codes = np.array([code, -code])
        request, deadline = self._comm.Iallreduce(MPI.IN_PLACE, codes, MPI.MAX), time.monotonic() + seconds
        while not request.Test():
            if time.monotonic() > deadline:
                raise RuntimeError(
                    f"the ranks parted ways: rank {self._comm.rank} {words}, but others went on"
                )
        return bool(codes[0] == -codes[1])

    def _part(self, deed: str, failure: str, iteration: int) -> None:
        deeds, failures = zip(*self._comm.allgather((deed, failure)), strict=True)
        if any(failures):
            rank = next(rank for rank, each in enumerate(failures) if each)
            self.cause = failures[rank] + f" (on rank {rank})" * (len(set(failures)) > 1)
        else:
            other = next(rank for rank, each in enumerate(deeds) if each != deeds[0])
            when = f"after {iteration} iteration{'s' * (iteration != 1)}" * self.compares
            self.cause = (
                f"the ranks parted ways{when and ' '}{when}: rank 0 {deeds[0]}, but rank {other} {deeds[other]}. "
                "Only a result of `reduce` may decide what a rank does next"
            )
        raise Parted(self.cause)

    def before(self, deed: str, iteration: int) -> None:
        """This rank is about to make a collective call, which is described in the past tense."""
        self._calls += 1
        if self.cause:
            raise Parted(self.cause)
        if self.compares and not self._are_alike(deed):
            self._part(deed, "", iteration)

    def end(self, deed: str, failure: str, iteration: int) -> None:
        """This rank's function has ended. With a `failure` on any rank, all ranks raise."""
        if not self.cause and self._comm:
            patience = np.inf if self.compares else PATIENCE + time.monotonic() - self._began
            deed += f" after {self._calls} collective calls" * (not self.compares)
            if not self._are_alike(failure or deed, patience):
                self._part(deed, failure, iteration)
        if cause := self.cause or failure:
            raise Parted(cause)
