"""The process that performs tasks, alone or as each of several ranks. It ends at the first that fails."""

import contextlib
import faulthandler
import gc
import json
import os
import sys
import traceback
from collections.abc import Iterator
from importlib import import_module
from pathlib import Path

from pbicgsafe.errors import UserError
from pbicgsafe.files import write_text
from pbicgsafe.launcher import abort, launched_rank, world
from pbicgsafe_bench.jobs import launch, notes
from pbicgsafe_bench.jobs import task as tasks
from pbicgsafe_bench.jobs.task import Obstacle, Task
from pbicgsafe_bench.terms.text import last_line, printable


@contextlib.contextmanager
def _printing_to(log: str | None) -> Iterator[None]:
    """Compiled code and a crash's traceback too."""
    if log:
        Path(log).parent.mkdir(parents=True, exist_ok=True)
    with Path(log).open("ab") if log else contextlib.nullcontext(tasks.job_log) as file:
        for stream in (1, 2):
            os.dup2(file.fileno(), stream)
    yield
    with contextlib.suppress(OSError, ValueError):  # a user's code may have closed it
        sys.stdout.flush()


def _perform(task: Task) -> None:
    module, _, function = task.function.partition(":")
    task.begin()
    try:
        if made := getattr(import_module(f"pbicgsafe_bench.{module}"), function)(task):
            made.write(task)
    except Obstacle as obstacle:  # on every rank
        if launched_rank() == 0:
            task.write("obstacle", **obstacle.contents)


def _work(folder: Path) -> None:
    orders = json.loads((folder / notes.ORDERS).read_bytes())
    if ranks := orders["launch"]:
        launch.arrive(ranks)
    for number, (task, lost) in enumerate(orders["tasks"]):
        notes.begin(folder, number, lost)
        with _printing_to(task["log"]):
            _perform(Task(**task))
        notes.enter(None)
        if ranks:
            world(ranks["ranks"]).Barrier()
    notes.begin(folder, len(orders["tasks"]), {})


def main(folder: Path) -> int:
    faulthandler.enable(2)
    tasks.job_log = os.fdopen(os.dup(2), "w", errors="backslashreplace")
    try:
        _work(folder)
        return 0
    except Exception as error:
        with contextlib.suppress(OSError):  # the supervisor finds a full disk itself
            if not isinstance(error, UserError):
                traceback.print_exc()
        with contextlib.suppress(OSError):
            cause = printable(str(error)) if isinstance(error, UserError) else last_line(error)
            write_text(folder / notes.CAUSE, cause)
    if (mpi := sys.modules.get("mpi4py.MPI")) and mpi.COMM_WORLD.size > 1:
        abort(mpi.COMM_WORLD, 1, after_message=True)
    return 1


if __name__ == "__main__":
    # Collecting among the libraries' many objects, as they load and at exit, takes a third of a short job.
    gc.set_threshold(100_000)
    status = main(Path(sys.argv[1]))
    gc.freeze()
    sys.exit(status)
