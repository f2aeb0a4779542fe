"""The one way to run tasks: keep those that are current, and hand the rest to a worker, which is replaced if lost."""

import contextlib
import json
import os
import signal
import subprocess
import sys
import tempfile
import threading
import time
from collections import defaultdict
from collections.abc import Sequence
from itertools import pairwise
from pathlib import Path
from typing import Any

import psutil

from pbicgsafe.errors import UserError
from pbicgsafe_bench.jobs import launch, notes
from pbicgsafe_bench.jobs.task import Task
from pbicgsafe_bench.stack import launching

_GRACE = 1.0
"""Seconds in which a worker that has hung writes its traceback."""
_EXIT_SECONDS = 10.0
"""For a worker that has done all its tasks. A thread of a user's code could keep it for ever."""
Loss = dict[str, str]
"""A `status` and a `cause`."""


def pending(tasks: Sequence[Task]) -> list[Task]:
    """Those that are not current, and those that read what these write."""
    found: list[Task] = []
    rewritten: set[Path] = set()
    for task in tasks:
        if not rewritten.isdisjoint(task.inputs) or not task.is_current():
            found.append(task)
            rewritten.update(task.outputs)
    return found


def _for_one_worker(tasks: list[Task]) -> list[Task]:
    """The first few. A user's code may leave its process in any state, so no other code follows it there."""
    for count, (last, task) in enumerate(pairwise(tasks), start=1):
        ranks, code = (last.settings.get(key) for key in ("launch", "users_code"))
        if task.settings.get("launch") != ranks or (code and task.settings.get("users_code") != code):
            return tasks[:count]
    return tasks


def _start(folder: Path, ranks: dict[str, Any] | None) -> subprocess.Popen:
    worker = [sys.executable, "-m", f"{__package__}.worker", str(folder)]
    command = [*launch.launcher(ranks), *worker] if ranks else worker
    environment = launch.environment(ranks) if ranks else os.environ | launching.ONE_THREAD
    # PETSc would turn a crash into an abort, which hides the signal and Python's traceback.
    environment["PETSC_OPTIONS"] = f"{environment.get('PETSC_OPTIONS', '')} -no_signal_handler"
    try:
        return subprocess.Popen(command, env=environment, stdin=subprocess.DEVNULL)
    except FileNotFoundError:
        problem = f"The launcher {command[0]!r} is not to be found."
        raise UserError(f"{problem} See `cluster` in the config.") from None


def _end(process: subprocess.Popen) -> None:
    """A launcher gets the time to end its ranks on other nodes."""
    with contextlib.suppress(psutil.NoSuchProcess):
        family = [psutil.Process(process.pid), *psutil.Process(process.pid).children(recursive=True)]
        process.terminate()
        for member in psutil.wait_procs(family, timeout=5)[1]:
            member.kill()
    process.wait()


def _read(path: Path) -> str:
    with contextlib.suppress(FileNotFoundError):
        return path.read_text(encoding="utf-8")
    return ""


def _how_it_ended(status: int) -> str:
    if status == -signal.SIGKILL:
        return "killed, perhaps for lack of memory"
    return signal.strsignal(-status) or f"signal {-status}" if status < 0 else f"exit status {status}"


def _follow(process: subprocess.Popen, folder: Path, count: int) -> tuple[int, str | None, Loss]:
    """How many of its `count` tasks the worker finished, the cell that it ended in if any, and how it ended."""
    seen, since = "", time.monotonic()
    (waiting := threading.Thread(target=process.wait, daemon=True)).start()
    while True:
        waiting.join(0.5)
        status = process.returncode
        whole_lines = _read(folder / notes.AT).rpartition("\n")[0]
        if (at := whole_lines.rpartition("\n")[2]) != seen:
            seen, since = at, time.monotonic()
        done, cell, seconds, _ = json.loads(seen or "[0, null, 0, 0]")
        if status is not None:
            cause = _read(folder / notes.CAUSE)
            how = {"status": "error" if cause else "crashed", "cause": cause or _how_it_ended(status)}
            return done, cell, how
        waited = time.monotonic() - since
        if (cell is not None and waited > seconds + _GRACE) or (done == count and waited > _EXIT_SECONDS):
            return done, cell, {"status": "timed out", "cause": f"no answer in {seconds:.0f} s"}


def _employ(tasks: list[Task], lost: dict[Path, dict[str, Loss]]) -> tuple[int, str | None, Loss]:
    """One worker. The notes lie beside the first output, which every node can reach."""
    (beside := tasks[0].outputs[0].parent.absolute()).mkdir(parents=True, exist_ok=True)
    ranks = tasks[0].settings.get("launch")
    orders = [(task.as_json(), lost[task.outputs[0]]) for task in tasks]
    with tempfile.TemporaryDirectory(dir=beside, prefix=".worker-") as name:
        ((folder := Path(name)) / notes.ORDERS).write_text(json.dumps({"launch": ranks, "tasks": orders}))
        process = _start(folder, ranks)
        try:
            ending = _follow(process, folder, len(tasks))
        finally:
            if process.returncode is None:
                _end(process)
        if ending[0] < len(tasks):  # this raises if a full disk is the cause, so that no cell is blamed
            (folder / "room").write_bytes(bytes(2**16))
        return ending


def run(tasks: Sequence[Task], afresh: bool = False) -> dict[Path, str]:
    """In their order. Returns why each task failed that did, by its first output. It then has no outputs."""
    waiting = list(tasks) if afresh else pending(tasks)
    lost: dict[Path, dict[str, Loss]] = defaultdict(dict)
    failures: dict[Path, str] = {}
    for log in (Path(task.log) for task in waiting if task.log):
        log.unlink(missing_ok=True)
    while waiting:
        done, cell, how = _employ(given := _for_one_worker(waiting), lost)
        waiting = waiting[done:]
        if done < len(given) and cell is not None:
            lost[waiting[0].outputs[0]][cell] = how
        elif done < len(given):
            failures[waiting[0].outputs[0]] = how["cause"]
            waiting = _without(waiting)
    return failures


def _without(tasks: list[Task]) -> list[Task]:
    """All but the first, which has failed, and those that need it. Their earlier outputs are deleted."""
    gone, rest = set(tasks[0].outputs), []
    for task in tasks[1:]:
        if gone.isdisjoint(task.inputs):
            rest.append(task)
        else:
            gone.update(task.outputs)
    for path in gone:
        path.unlink(missing_ok=True)
    return rest
