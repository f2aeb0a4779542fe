"""Driving a reduction during code that we cannot enter, from a thread that sleeps between its tests.

It needs no core of its own: it wakes for a few microseconds at a time, and only while such code runs with a
reduction unfinished. It is compiled, because petsc4py holds Python's lock during `PC.apply`.
"""

import contextlib
import ctypes
import os
import platform
import threading
import time
import weakref
from collections.abc import Callable
from typing import Any

import numpy as np
from numba import types

from pbicgsafe.kernels.compiler import Array, Compiled
from pbicgsafe.kernels.polling import MUTEX, TEST, WATCHED, poll
from pbicgsafe.vectors import Vectors

NAP_IN_WAKINGS = 6
"""A nap lasts this many times what waking takes, so the thread costs about a seventh of the time it covers.

Waking takes a few microseconds on bare metal and tens in a virtual machine, so the thread measures it, by how
late it wakes. That clock decides when MPI is called, and no bit of any result.
"""
SHORTEST_NAP, LONGEST_NAP = 20_000, 1_000_000
"""In nanoseconds."""
_CLOCK = time.CLOCK_MONOTONIC
_SLICE_NANOSECONDS = 100_000
_PR_SET_TIMERSLACK = 29
_SCHED_SETATTR = {"x86_64": 314, "aarch64": 274, "riscv64": 274, "ppc64le": 355}

_word = types.uintp
_lock, _unlock = (
    types.ExternalFunction(f"pthread_mutex_{verb}", types.intc(_word)) for verb in ("lock", "unlock")
)
_read = types.ExternalFunction("read", types.intp(types.intc, _word, _word))
_sleep = types.ExternalFunction("nanosleep", types.intc(_word, _word))
_clock = types.ExternalFunction("clock_gettime", types.intc(types.intc, _word))


@Compiled
def _watch(V: Array, words: Array, bell: int, nap: Array, scratch: Array) -> int:
    """Returns 0 once the bell is closed, and -1 if a signal got in the way."""
    mutex = np.uintp(words.ctypes.data + 8 * MUTEX)
    while True:
        rung = _read(np.intc(bell), np.uintp(scratch.ctypes.data), np.uintp(8 * len(scratch)))
        if rung <= 0:
            return rung
        wanted = True
        while wanted:
            _clock(np.intc(_CLOCK), np.uintp(scratch.ctypes.data))
            _sleep(np.uintp(nap.ctypes.data), np.uintp(0))
            _clock(np.intc(_CLOCK), np.uintp(scratch.ctypes.data + 16))
            late = (scratch[2] - scratch[0]) * 1_000_000_000 + scratch[3] - scratch[1] - nap[1]
            step = nap[1] // 16 if NAP_IN_WAKINGS * late > nap[1] else -(nap[1] // 16)  # towards the median
            nap[1] = max(SHORTEST_NAP, min(LONGEST_NAP, nap[1] + step))
            _lock(mutex)
            if words[WATCHED]:
                poll(V, 0)
            wanted = words[WATCHED] != 0 and words[TEST] != 0
            _unlock(mutex)


@Compiled
def _mark(words: Array, watched: int) -> None:
    """MPI forbids two threads to test one request at once."""
    mutex = np.uintp(words.ctypes.data + 8 * MUTEX)
    _lock(mutex)
    words[WATCHED] = watched
    _unlock(mutex)


def _wake_on_time() -> None:
    """Ask Linux not to round this thread's naps up, and to let it in at once for its short turns."""
    with contextlib.suppress(AttributeError, KeyError):
        libc = ctypes.CDLL(None)
        libc.prctl(_PR_SET_TIMERSLACK, *map(ctypes.c_ulong, (1000, 0, 0, 0)))
        attributes = np.zeros(12, np.int32)  # a struct sched_attr: its size, the niceness, and the slice
        attributes[0], attributes[4] = attributes.nbytes, os.nice(0)
        attributes.view(np.uint64)[3] = _SLICE_NANOSECONDS
        if os.sched_getscheduler(0) == os.SCHED_OTHER:
            number = _SCHED_SETATTR[platform.machine()]
            libc.syscall(*map(ctypes.c_long, (number, 0, attributes.ctypes.data, 0)))


class Watcher:
    """Its thread ends when it is dropped."""

    def __init__(self, vectors: Vectors) -> None:
        self.words, self.nap = vectors.words, np.array([0, 5 * SHORTEST_NAP])
        ctypes.CDLL(None).pthread_mutex_init(ctypes.c_void_p(self.words[MUTEX:].ctypes.data), None)
        heard, self.bell = os.pipe()
        weakref.finalize(self, os.close, self.bell)
        arguments = vectors.array, self.words, heard, self.nap, np.zeros(4, np.int64)
        watch, self.mark = _watch.entry_point(*arguments), _mark.entry_point(self.words, 0)

        def run() -> None:
            _wake_on_time()
            while watch(*arguments):
                pass
            os.close(heard)

        threading.Thread(target=run, name="pbicgsafe-watcher", daemon=True).start()

    def cover(self, apply: Callable[[Any, Any], None], x: Any, y: Any, nanoseconds: float) -> float:
        """Call `apply(x, y)`. Takes and returns how long that lasts: within one nap, the thread cannot help."""
        began = time.monotonic_ns()
        if nanoseconds > self.nap[1]:
            self.mark(self.words, 1)
            os.write(self.bell, b"!")
        try:
            apply(x, y)
        finally:
            self.mark(self.words, 0)
        return time.monotonic_ns() - began
