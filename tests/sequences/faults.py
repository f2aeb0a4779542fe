"""Making one rank fail, and requiring that every rank returns, with the same outcome."""

import contextlib
import faulthandler
import inspect
import re
import signal
import sys
import warnings
from pathlib import Path

from petsc4py import PETSc

import pbicgsafe
from library.programs.distributed import WORLD

PACKAGE = str(Path(pbicgsafe.__file__).parent)
PROTOCOL = str(Path(PACKAGE, "control", "ranks.py"))
SETTING_UP = ("update", "transpose", "convert", "bind")
"""Whatever a function with such a name calls is set-up, even if nothing guards it. Closing only frees memory."""
INJECTED = "injected on one rank"
ERRORS = (MemoryError, RuntimeError)
PATIENCE = 30
"""Seconds after which a rank counts as hung. They are CPU time, so that a busy machine can still compile."""
_REPORTS = WORLD.Dup()
"""So that a rank which has returned cannot be taken for a partner by one which has not."""


class Injection:
    """Raises the error at a Python call of the set-up, on one rank. `place` counts those calls from 0.

    Several ranks cannot agree on a failure of the protocol itself, of the iteration, or of the few calls that lead
    to the protocol. One rank must survive a failure in any call.
    """

    def __init__(self, rank, place, error=MemoryError):
        self.rank, self.place, self.error = rank, place, error
        self.calls = self._depth = 0
        self.where = None
        """The functions that were running, once it has raised."""

    def __enter__(self):
        if WORLD.rank == self.rank:
            sys.setprofile(self._see)

    def __exit__(self, *unused):
        sys.setprofile(None)

    def has_caused(self, error):
        return isinstance(error, self.error) and INJECTED in str(error)

    def _see(self, frame, event, _):
        code = frame.f_code
        if event != "call" or not code.co_filename.startswith(PACKAGE):
            return
        if code.co_filename == PROTOCOL:
            self._depth += (code.co_name == "__enter__") - (code.co_name == "__exit__")
        elif code.co_flags & inspect.CO_GENERATOR:  # Python ignores an error as it closes one
            return
        elif names := self._set_up_under_way(frame):
            self.calls += 1
            if self.calls > self.place:
                self.where = " > ".join(reversed(names))
                raise self.error(INJECTED)

    def _set_up_under_way(self, frame):
        names, is_set_up = [], WORLD.size == 1 or self._depth
        while frame:
            file, name = frame.f_code.co_filename, frame.f_code.co_name
            if file == PROTOCOL or "/numba/" in file or name in ("__del__", "__exit__"):
                return None
            if file.startswith(PACKAGE):
                calls_a_step = bool(names) and not names[-1].endswith(".close")
                is_set_up = is_set_up or (name in SETTING_UP and calls_a_step and Path(file).stem != "solver")
                names.append(f"{Path(file).stem}.{name}")
            frame = frame.f_back
        return is_set_up and names


def expire_after(seconds):
    """The rank then prints where it waits, and is killed. Returns what was left of the time before."""
    for number in (signal.SIGPROF, signal.SIGALRM, signal.SIGQUIT):  # the launcher sends the others the last
        faulthandler.register(number, sys.__stderr__, chain=True)
    signal.setitimer(signal.ITIMER_REAL, 4 * seconds)  # on a busy machine, a rank that waits uses little CPU
    return signal.setitimer(signal.ITIMER_PROF, seconds)[0]


@contextlib.contextmanager
def deadline(seconds=PATIENCE):
    outer = expire_after(seconds)
    try:
        yield
    finally:
        expire_after(outer)


def _cause(error):
    """PETSc wraps an exception of Python's in an error of its own."""
    while isinstance(error, PETSc.Error) and error.__cause__:
        error = error.__cause__
    return error


def outcome(call, injection=None):
    """The call's exception, which is of the same class on every rank, or None if it has returned the same on all."""
    error = None
    with deadline(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", f".*{INJECTED}")  # of a storage that the solve does without
        try:
            with injection or contextlib.nullcontext():
                own = "returned", call()
        except BaseException as raised:
            error = _cause(raised)
            own = type(error).__name__
        every, places = zip(*_REPORTS.allgather((own, injection and injection.where)), strict=True)
    if injection:
        injection.where = places[injection.rank]
    if any(each != own for each in every):
        raise AssertionError(f"The ranks differ: {every} {injection and injection.where}") from error
    return error


def injected(call, injection):
    """Whether the call has succeeded. If not, it has raised the injected error on every rank."""
    error = outcome(call, injection)
    if error and not injection.has_caused(error):
        raise AssertionError(f"Another error after one in {injection.where}") from error
    return not error


def refused(call, kind, words):
    """Require this error on every rank."""
    error = outcome(call)
    if not (isinstance(error, kind) and re.search(words, str(error))):
        raise AssertionError(f"{error!r} is not {kind} with {words!r}") from error
