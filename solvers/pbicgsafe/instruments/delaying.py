"""A reduction that behaves as on many nodes: rounds of messages, of which each waits for a call into MPI."""

import functools
import time
from typing import Any

import numba
import numpy as np
from numba import types
from numba.extending import intrinsic

from pbicgsafe.kernels.compiler import Array, Scalar
from pbicgsafe.kernels.polling import REQUEST, TEST
from pbicgsafe.reductions import MPIReduction, Start, Wait
from pbicgsafe.vectors import Vectors

LEFT, HOP, DUE, POLLS, ENDLESS, REAL_TEST, REAL_REQUEST, SECONDS, NANOSECONDS, SIZE = range(10)
"""The words of a reduction's state. Times are in nanoseconds."""
_CLOCK = time.CLOCK_MONOTONIC
_clock = types.ExternalFunction("clock_gettime", types.intc(types.intc, types.uintp))
_TEST = types.intc(types.CPointer(types.int64), types.CPointer(types.intc), types.voidptr)


@intrinsic
def _call(typing: Any, address: Any, request: Any, flag: Any, status: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = context.get_function_pointer_type(
            types.ExternalFunctionPointer(types.intc(types.int64, flag, status), get_pointer=id)
        )
        return builder.call(builder.inttoptr(arguments[0], kind), arguments[1:])

    return types.intc(types.int64, types.int64, flag, status), lower


def _test(pointer: Any, flag: Any, status: Any) -> int:
    """In place of `MPI_Test`, which it also calls: it sends the next message if the last has arrived."""
    state = numba.carray(pointer, SIZE)
    state[POLLS] += 1
    _clock(np.intc(_CLOCK), np.uintp(state.ctypes.data + 8 * SECONDS))
    now = state[SECONDS] * 1_000_000_000 + state[NANOSECONDS]
    if state[LEFT] and now >= state[DUE]:
        state[LEFT], state[DUE] = state[LEFT] - 1, now + state[HOP]
    error = _call(state[REAL_TEST], state[REAL_REQUEST], flag, status)
    if state[LEFT] or state[ENDLESS]:
        flag[0] = 0
    return error


@functools.cache
def _compiled_test() -> Any:
    return numba.cfunc(_TEST)(_test)


class DelayedReduction(MPIReduction):
    """The real Iallreduce, held back. Its attributes may change between one reduction and the next."""

    latency = 0.0
    """Seconds, for all rounds together."""
    polled = True
    endless = False
    """Whether polls never find it finished, so that there are as many as there can be."""

    def __init__(self, comm: Any, rounds: int = 1) -> None:
        super().__init__(comm)
        self.rounds, self._state = rounds, np.zeros(SIZE, np.int64)
        self._emulated_test = _compiled_test().address
        self._state[REAL_TEST] = self.test

    @property
    def polls(self) -> int:
        return int(self._state[POLLS])

    @property
    def rounds_left(self) -> int:
        return int(self._state[LEFT])

    def bind(self, shares: Array, polling: Vectors | None = None) -> tuple[Start, Wait]:
        real_start, real_wait = super().bind(shares, polling)
        state, address, now = self._state.data, self._state.ctypes.data, time.monotonic_ns
        words = polling.words.data if polling else None

        def start() -> None:
            hop = round(self.latency * 1e9 / self.rounds)
            state[LEFT], state[HOP], state[DUE] = self.rounds if hop else 0, hop, now() + hop
            real_start()
            if words:
                state[REAL_REQUEST], state[ENDLESS] = words[REQUEST], self.endless
                words[REQUEST], words[TEST] = address, self._emulated_test if self.polled and self.test else 0

        def wait() -> list[Scalar]:
            due = max(now(), state[DUE]) + (state[LEFT] - 1) * state[HOP] if state[LEFT] else 0
            sums, state[LEFT] = real_wait(), 0
            while now() < due:  # sleeping is far too coarse
                pass
            return sums

        return start, wait
