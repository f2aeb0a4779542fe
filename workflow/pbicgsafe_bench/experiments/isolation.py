"""Running tasks in another process, so that one that crashes or hangs costs only itself."""

import faulthandler
import multiprocessing
import os
import sys
import traceback
from collections.abc import Callable, Iterator, Sequence
from multiprocessing.connection import Connection
from typing import Any

from pbicgsafe_bench.experiments.solvers.failures import last_line
from pbicgsafe_bench.jobs.supervision import how_it_ended, leaving_signals_alone
from pbicgsafe_bench.terms.outcomes import ERROR

Outcome = dict[str, Any]


def _work(perform: Callable[[Any], Outcome], tasks: Sequence[Any], pipe: Connection, seconds: float) -> None:
    """Each kind of failure leaves a traceback in the log."""
    os.environ.update(leaving_signals_alone())
    faulthandler.enable(sys.__stderr__ or 2)
    for task in tasks:
        faulthandler.dump_traceback_later(0.95 * seconds, file=sys.__stderr__ or 2)
        try:
            pipe.send(perform(task))
        except Exception as error:
            traceback.print_exc()
            pipe.send({"status": ERROR, "cause": last_line(error)})


def isolated(perform: Callable[[Any], Outcome], tasks: Sequence[Any], seconds: float) -> Iterator[Outcome]:
    """The outcome of each. One process does them all unless it is lost. It is forked, so MPI must not have started."""
    context, done = multiprocessing.get_context("fork"), 0
    while done < len(tasks):
        ours, theirs = context.Pipe(duplex=False)
        worker = context.Process(target=_work, args=(perform, tasks[done:], theirs, seconds), daemon=True)
        worker.start()
        theirs.close()
        lost = False
        while not lost and done < len(tasks):
            try:
                lost = not ours.poll(seconds)
                outcome = (
                    {"status": "timed out", "cause": f"no answer in {seconds:.0f} s"} if lost else ours.recv()
                )
            except EOFError:
                worker.join()
                outcome, lost = {"status": "crashed", "cause": how_it_ended(worker.exitcode or 0)}, True
            done += 1
            yield outcome
        worker.kill()
        worker.join()
