"""Running tasks in another process, so that one that crashes or hangs costs only itself."""

import multiprocessing
import signal
from collections.abc import Callable, Iterator, Sequence
from multiprocessing.connection import Connection
from typing import Any

Outcome = dict[str, Any]


def _work(perform: Callable[[Any], Outcome], tasks: Sequence[Any], pipe: Connection) -> None:
    for task in tasks:
        try:
            pipe.send(perform(task))
        except Exception as error:
            pipe.send(
                {"status": "error", "cause": f"{type(error).__name__}: {' '.join(str(error).split())[:200]}"}
            )


def isolated(perform: Callable[[Any], Outcome], tasks: Sequence[Any], seconds: float) -> Iterator[Outcome]:
    """The outcome of each. One process does them all unless it is lost. It is forked, so MPI must not have started."""
    context, done = multiprocessing.get_context("fork"), 0
    while done < len(tasks):
        ours, theirs = context.Pipe(duplex=False)
        worker = context.Process(target=_work, args=(perform, tasks[done:], theirs), daemon=True)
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
                code, lost = worker.exitcode or 0, True
                outcome = {
                    "status": "crashed",
                    "cause": signal.strsignal(-code) if code < 0 else f"exit status {code}",
                }
            done += 1
            yield outcome
        worker.kill()
        worker.join()
