"""Driving a reduction during code that we cannot enter, from a thread that sleeps between its tests.

It needs no core of its own: it wakes for a few microseconds at a time, and only while such code runs with a
reduction unfinished. It is compiled, because petsc4py holds Python's lock during `PC.apply`.
"""

import contextlib
import ctypes
import os
import platform
import threading
import weakref

import numpy as np
from numba import types

from pbicgsafe.kernels.compiler import Array, Compiled
from pbicgsafe.kernels.polling import MUTEX, TEST, WATCHED, poll
from pbicgsafe.vectors import Vectors

NAP_NANOSECONDS = 30_000
"""A round waits for half of this, and each waking takes a few microseconds from the preconditioner."""
_SLICE_NANOSECONDS = 100_000
_PR_SET_TIMERSLACK = 29
_SCHED_SETATTR = {"x86_64": 314, "aarch64": 274, "riscv64": 274, "ppc64le": 355}

_word = types.uintp
_lock, _unlock = (
    types.ExternalFunction(f"pthread_mutex_{verb}", types.intc(_word)) for verb in ("lock", "unlock")
)
_read = types.ExternalFunction("read", types.intp(types.intc, _word, _word))
_sleep = types.ExternalFunction("nanosleep", types.intc(_word, _word))


@Compiled
def _watch(V: Array, words: Array, bell: int, nap: Array, rings: Array) -> int:
    """Returns 0 once the bell is closed, and -1 if a signal got in the way."""
    mutex = np.uintp(words.ctypes.data + 8 * MUTEX)
    while True:
        rung = _read(np.intc(bell), np.uintp(rings.ctypes.data), np.uintp(len(rings)))
        if rung <= 0:
            return rung
        wanted = True
        while wanted:
            _sleep(np.uintp(nap.ctypes.data), np.uintp(0))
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
    """Inside `with watcher:`, its thread tests the reduction. The thread ends when the watcher is dropped."""

    def __init__(self, vectors: Vectors) -> None:
        self.words = vectors.words
        ctypes.CDLL(None).pthread_mutex_init(ctypes.c_void_p(self.words[MUTEX:].ctypes.data), None)
        heard, self.bell = os.pipe()
        weakref.finalize(self, os.close, self.bell)
        arguments = vectors.array, self.words, heard, np.array([0, NAP_NANOSECONDS]), np.zeros(64, np.uint8)
        watch, self.mark = _watch.entry_point(*arguments), _mark.entry_point(self.words, 0)

        def run() -> None:
            _wake_on_time()
            while watch(*arguments):
                pass
            os.close(heard)

        threading.Thread(target=run, name="pbicgsafe-watcher", daemon=True).start()

    def __enter__(self) -> None:
        self.mark(self.words, 1)
        os.write(self.bell, b"!")

    def __exit__(self, *unused: object) -> None:
        self.mark(self.words, 0)
