"""A reduction that behaves as on many nodes: rounds of messages, of which each waits for a call into MPI."""

import ctypes
import functools
from typing import Any

import numba
import numpy as np
from numba import types

from pbicgsafe.engine.compiler import Array
from pbicgsafe.engine.foreign import call_address, now
from pbicgsafe.engine.header import Header
from pbicgsafe.engine.reductions import MPIReduction, Reducing
from pbicgsafe.engine.state import State, state
from pbicgsafe.engine.steps import Routine, Slot


@state
class _Rounds(State):
    """Times are in nanoseconds, but for the latency."""

    latency: float
    count: int
    polled: bool
    endless: bool
    left: int
    hop: int
    due: int
    polls: int
    real_test: int
    real_request: int


def _test(rounds: _Rounds, flag: Any, status: int) -> int:
    """In place of `MPI_Test`, which it also calls: it sends the next message if the last has arrived."""
    rounds.polls += 1
    time = now()
    if rounds.left and time >= rounds.due:
        rounds.left, rounds.due = rounds.left - 1, time + rounds.hop
    done = numba.carray(flag, 1)
    error = call_address(rounds.real_test, (rounds.real_request, np.int64(done.ctypes.data), status))
    if rounds.left or rounds.endless:
        done[0] = 0
    return error


@functools.cache
def _compiled_test() -> Any:
    arguments = _Rounds.compiled_type(types.float64), types.CPointer(types.intc), types.int64
    return numba.cfunc(types.intc(*arguments))(_test)


@Routine
def _begin(rounds: _Rounds) -> None:
    rounds.hop = round(rounds.latency * 1e9 / rounds.count)
    rounds.left, rounds.due = rounds.count if rounds.hop else 0, now() + rounds.hop


@Routine
def _divert_the_polls(rounds: _Rounds, header: Header, test: int, address: int) -> None:
    rounds.real_test, rounds.real_request = header.test, header.request
    header.request, header.test = address, test if rounds.polled and rounds.real_test else 0


@Routine
def _wait(rounds: _Rounds, real_wait: Slot) -> None:
    due = max(now(), rounds.due) + (rounds.left - 1) * rounds.hop if rounds.left else 0
    real_wait()
    rounds.left = 0
    while now() < due:  # sleeping is far too coarse
        pass


def _field(name: str, meaning: str) -> Any:
    def change(reduction: "DelayedReduction", value: Any) -> None:
        setattr(reduction._rounds, name, value)

    return property(lambda reduction: getattr(reduction._rounds, name), change, doc=meaning)


class DelayedReduction(MPIReduction):
    """The real Iallreduce, held back. Its attributes may change between one reduction and the next."""

    latency = _field("latency", "Seconds, for all rounds together.")
    rounds = _field("count", "How many messages follow one another.")
    polled = _field("polled", "Whether kernels drive it on.")
    endless = _field(
        "endless", "Whether polls never find it finished, so that there are as many as there can be."
    )
    polls = _field("polls", "How many there have been.")
    rounds_left = _field("left", "Of the reduction under way.")

    def __init__(self, comm: Any, rounds: int = 1) -> None:
        super().__init__(comm)
        self._rounds = _Rounds(count=rounds, polled=True)

    def bind(self, shares: Array, count: int, polling: Header | None = None) -> Reducing:
        (start, wait, sums), rounds = super().bind(shares, count, polling), self._rounds
        start = _begin.bind(rounds) + start
        if polling is not None:
            start += _divert_the_polls.bind(
                rounds, polling, _compiled_test().address, ctypes.addressof(rounds)
            )
        return Reducing(start, _wait.bind(rounds, Slot(wait)), sums)
