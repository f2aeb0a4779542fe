"""Summing inner products over the ranks: start, then wait."""

from collections.abc import Callable
from typing import Any

import numpy as np

from pbicgsafe.kernels.compiler import Array, Scalar

Start = Callable[[], object]
Wait = Callable[[], list[Scalar]]


class Reduction:
    """The reduction of a single process, whose own share is the sum."""

    rank, ranks = 0, 1

    def bind(self, shares: Array) -> tuple[Start, Wait]:
        """`start` begins to sum what `shares` then holds, and `wait` returns the sums."""
        return tuple, shares.tolist  # tuple() is the cheapest call that does nothing


class MPIReduction(Reduction):
    """A non-blocking all-reduce on an mpi4py communicator."""

    def __init__(self, comm: Any) -> None:
        self.comm, self.rank, self.ranks = comm, comm.rank, comm.size

    def bind(self, shares: Array) -> tuple[Start, Wait]:
        sums, iallreduce = np.empty_like(shares), self.comm.Iallreduce
        request: Any = None

        def start() -> None:
            nonlocal request
            request = iallreduce(shares, sums)

        def wait() -> list[Scalar]:
            request.Wait()
            return sums.tolist()

        return start, wait
