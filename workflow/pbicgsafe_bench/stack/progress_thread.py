"""MPI's own progress thread: how to ask for it, and whether it runs."""

import contextlib
import functools
import threading
import time
from pathlib import Path

# The first two are the paper's. The third is today's name for the first.
VARIABLES = {
    "MPICH_ASYNC_PROGRESS": "1",
    "MPICH_MAX_THREAD_SAFETY": "multiple",
    "MPIR_CVAR_ASYNC_PROGRESS": "1",
}
LOOKS, LOOK_SECONDS = 3, 0.1
LEAST_SHARE = 0.01
"""Of a core. A thread that naps between its polls takes more, and one that waits for an event takes none."""


def _another_is_runnable() -> bool:
    for thread in Path("/proc/self/task").glob("*"):
        with contextlib.suppress(OSError):
            state = (thread / "stat").read_text().rpartition(")")[2].split()[0]
            if state == "R" and int(thread.name) != threading.get_native_id():
                return True
    return False


def _another_works() -> bool:
    """On a crowded machine a spinning thread may get no time, but it still asks for some."""
    before = time.process_time() - time.thread_time()
    time.sleep(LOOK_SECONDS)
    spent = time.process_time() - time.thread_time() - before
    return spent > LEAST_SHARE * LOOK_SECONDS or _another_is_runnable()


@functools.cache
def running() -> bool:
    """Whether another thread keeps working while this one sleeps. Ask once MPI has started, before any solve.

    The variables prove nothing: Open MPI ignores them, and MPICH does below its highest thread level.
    """
    return all(_another_works() for _ in range(LOOKS))
