"""Driving a reduction during code that we cannot enter, from a thread that sleeps between its tests.

It needs no core of its own: it wakes for a few microseconds at a time, and only while such code runs with a
reduction unfinished. It is compiled, because Python's lock is held during a call of PETSc.
"""

import contextlib
import ctypes
import os
import platform
import threading
import weakref

import numpy as np
from numba import types

from pbicgsafe.engine.compiler import Array, helper
from pbicgsafe.engine.foreign import now, python_step
from pbicgsafe.engine.header import Header, poll
from pbicgsafe.engine.state import State, Words, state
from pbicgsafe.engine.steps import Routine, Slot, Step
from pbicgsafe.engine.vectors import Vectors

NAP_IN_WAKINGS = 6
"""A nap lasts this many times what waking takes, so the thread costs about a seventh of the time it covers.

Waking takes a few microseconds on bare metal and tens in a virtual machine, so the thread measures it, by how
late it wakes. That clock decides when MPI is called, and no bit of any result.
"""
SHORTEST_NAP, LONGEST_NAP = 20_000, 1_000_000
"""In nanoseconds."""
_SLICE_NANOSECONDS = 100_000
_PR_SET_TIMERSLACK = 29
_SCHED_SETATTR = {"x86_64": 314, "aarch64": 274, "riscv64": 274, "ppc64le": 355}

_word = types.int64
_lock, _unlock = (
    types.ExternalFunction(f"pthread_mutex_{verb}", types.intc(_word)) for verb in ("lock", "unlock")
)
_read, _write = (types.ExternalFunction(verb, _word(types.intc, _word, _word)) for verb in ("read", "write"))
_sleep = types.ExternalFunction("nanosleep", types.intc(_word, _word))


@state
class _Shared(State):
    """Between the thread and the solver."""

    span: Words * 0  # type: ignore[valid-type]
    seconds: int
    nap: int
    """These two are the `timespec` at `span`."""
    rings: Words * 4  # type: ignore[valid-type]
    bell: int
    """The end of a pipe that wakes the thread, or zero while there is none."""
    closed: bool


@Routine
def _watch(V: Array, header: Header, shared: _Shared, heard: int) -> None:
    """Returns once the bell is closed, or if a signal got in the way."""
    while True:
        rung = _read(np.intc(heard), shared.rings, 32)
        if rung <= 0:
            shared.closed = rung == 0
            return
        wanted = True
        while wanted:
            began = now()
            _sleep(shared.span, 0)
            late = now() - began - shared.nap
            step = shared.nap // 16 if NAP_IN_WAKINGS * late > shared.nap else -(shared.nap // 16)
            shared.nap = max(SHORTEST_NAP, min(LONGEST_NAP, shared.nap + step))  # towards the median
            _lock(header.mutex)
            if header.watched:
                poll(V, 0)
            wanted = header.watched and header.test != 0
            _unlock(header.mutex)


@helper
def _mark(header: Header, watched: bool) -> None:
    """MPI forbids two threads to test one request at once."""
    _lock(header.mutex)
    header.watched = watched
    _unlock(header.mutex)


@Routine
def _dismiss(header: Header) -> None:
    _mark(header, False)


@Routine
def _cover(header: Header, shared: _Shared, lasted: Array, hire: Slot, apply: Slot) -> None:
    """`lasted` is how long it took last time: within one nap, the thread cannot help."""
    if not header.test:
        apply()
        return
    began = now()
    if lasted[0] > shared.nap:
        if not shared.bell:
            hire()
        _mark(header, True)
        _write(np.intc(shared.bell), shared.span, 1)
    apply()
    if header.watched:
        _mark(header, False)
    lasted[0] = now() - began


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
    """Its thread starts with the first need, and ends when it is dropped."""

    def __init__(self, vectors: Vectors) -> None:
        self._vectors, self._shared = vectors, _Shared(nap=5 * SHORTEST_NAP)
        ctypes.CDLL(None).pthread_mutex_init(ctypes.byref(vectors.header, Header.mutex.offset), None)

    def covering(self, apply: Step) -> Step:
        lasted, hire = np.array([2**62]), Slot(python_step(self._hire))
        return _cover.bind(self._vectors.header, self._shared, lasted, hire, Slot(apply))

    def dismiss(self) -> None:
        """After an exception in a step that it covered."""
        if self._vectors.header.watched:
            _dismiss.bind(self._vectors.header)()

    def _hire(self) -> None:
        shared = self._shared
        heard, shared.bell = os.pipe()
        weakref.finalize(self, os.close, shared.bell)
        watch = _watch.bind(self._vectors.array, self._vectors.header, shared, heard)

        def run() -> None:
            _wake_on_time()
            while not shared.closed:
                watch()
            os.close(heard)

        threading.Thread(target=run, name="pbicgsafe-watcher", daemon=True).start()
