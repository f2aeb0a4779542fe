"""Keeping the ranks of `pbicgsafe solve` together: none may stop while another waits for it."""

import contextlib
import signal
import sys
import traceback
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

from pbicgsafe.cli import INTERRUPTED
from pbicgsafe.errors import CompilerOff, UserError
from pbicgsafe.launcher import abort, launched_ranks, world

CRASHED = 70
"""The status after an unforeseen error, which must not pass for a solve that did not converge."""
T = TypeVar("T")


@contextlib.contextmanager
def all_or_none() -> Iterator[Any]:
    """The world communicator. Ctrl-C or an exception on any rank ends all of them.

    A `UserError` passes, so it must be raised on every rank.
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
        except BaseException:
            print(traceback.format_exc(), end="", file=sys.stderr, flush=True)
            abort(comm, CRASHED, after_message=True)
    finally:
        signal.signal(signal.SIGINT, previous)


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
