"""Keeping the ranks of `pbicgsafe solve` together: none may stop while another waits for it."""

import contextlib
import os
import signal
import sys
import time
import traceback
from collections.abc import Callable, Iterator
from typing import Any, NoReturn, TypeVar

from pbicgsafe.cli import BAD_INPUT, INTERRUPTED
from pbicgsafe.errors import CompilerOff, UserError
from pbicgsafe.launcher import abort, launched_ranks, world
from pbicgsafe.memory import lacks_memory

CRASHED = 70
"""The status after an unforeseen error, which must not pass for a solve that did not converge."""
T = TypeVar("T")


@contextlib.contextmanager
def all_or_none(no_memory: str) -> Iterator[Any]:
    """The world communicator. Ctrl-C or an exception on any rank ends all of them.

    A `UserError` passes, so it must be raised on every rank. `no_memory` is what to say if that runs out.
    """
    if launched_ranks() == 1:
        yield world(1)
        return
    # Python's handlers cannot run while MPI starts, which waits for every rank.
    previous = signal.signal(signal.SIGINT, signal.SIG_DFL)
    try:
        comm = world(launched_ranks())
        # Not an exception, which a compiler's callback could swallow.
        signal.signal(signal.SIGINT, lambda *_: abort(comm, INTERRUPTED))
        try:
            yield comm
        except (UserError, CompilerOff):
            raise
        except BaseException as error:
            if lacks_memory(error):
                _end_with(comm, no_memory)
            print(traceback.format_exc(), end="", file=sys.stderr, flush=True)
            abort(comm, CRASHED, after_message=True)
    finally:
        signal.signal(signal.SIGINT, previous)


def _end_with(comm: Any, message: str) -> NoReturn:
    """One line, from the first of the ranks that fail: the others cannot be asked, so each waits its turn."""
    time.sleep(1.5 * comm.rank.bit_length())
    print(f"pbicgsafe: {message}", file=sys.stderr, flush=True)
    os.dup2(os.open(os.devnull, os.O_WRONLY), 2)  # MPI would add its notice of the abort
    abort(comm, BAD_INPUT, after_message=True)


def on_first_rank(comm: Any, function: Callable[[], T]) -> T | None:
    """Call the function on rank 0 alone. Its `UserError` is raised on every rank."""
    value = complaint = None
    if comm.rank == 0:
        try:
            value = function()
        except UserError as error:
            complaint = str(error)
    if (complaint := comm.bcast(complaint)) is not None:
        raise UserError(complaint)
    return value
