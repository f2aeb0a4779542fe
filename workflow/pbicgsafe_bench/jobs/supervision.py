"""Running a job that holds a user's code, so that a crash or a hang there costs only that cell.

The job says which cell it is at. If its process is lost there, the supervisor starts it again, and tells it so.
This also serves for ranks, which all end when one does.
"""

import contextlib
import faulthandler
import json
import os
import signal
import subprocess
import tempfile
import time
from pathlib import Path
from typing import Any

import psutil

from pbicgsafe.files import write_text
from pbicgsafe.launcher import launched_rank

ORDERS = "PBICGSAFE_SUPERVISED"
LEAST_SECONDS, SECONDS_PER_NONZERO = 120, 1e-7
"""For a solve, and for each of its products: far more than any solver takes that has not hung."""
_GRACE = 1.0
"""Seconds in which a job that has hung writes its traceback."""


def patience(given: float | None, matrix: dict[str, Any], products: int) -> float:
    return given or LEAST_SECONDS + SECONDS_PER_NONZERO * (matrix["nnz"] + 30 * matrix["n"]) * products


def how_it_ended(status: int) -> str:
    return signal.strsignal(-status) or f"signal {-status}" if status < 0 else f"exit status {status}"


def leaving_signals_alone() -> dict[str, str]:
    """For the environment. PETSc would turn a crash into an abort, which hides the signal and Python's traceback."""
    return {"PETSC_OPTIONS": f"{os.environ.get('PETSC_OPTIONS', '')} -no_signal_handler"}


def is_supervised() -> bool:
    return ORDERS in os.environ


def enter(cell: str | None, seconds: float = 0.0) -> dict[str, str] | None:
    """In the job: this cell is next, or none is. Returns its `status` and `cause` if it has been lost before."""
    if not is_supervised():
        return None
    orders = json.loads(os.environ[ORDERS])
    lost = orders["lost"].get(cell)
    faulthandler.enable()
    faulthandler.cancel_dump_traceback_later()
    if (cell := None if lost else cell) is not None:
        faulthandler.dump_traceback_later(seconds)
    if launched_rank() == 0:
        write_text(Path(orders["folder"], "at"), json.dumps([cell, seconds, time.time()]))
    return lost


def give_up(cause: str) -> None:
    """In the job, on one rank of several: end them all, and have the cell count as lost for this cause."""
    if is_supervised():
        write_text(Path(json.loads(os.environ[ORDERS])["folder"], "cause"), cause)
        raise RuntimeError(cause)


def _read(path: Path) -> str:
    with contextlib.suppress(FileNotFoundError):
        return path.read_text(encoding="utf-8")
    return ""


def _end(process: subprocess.Popen) -> None:
    """A launcher gets the time to end its ranks on other nodes."""
    with contextlib.suppress(psutil.NoSuchProcess):
        family = [psutil.Process(process.pid), *psutil.Process(process.pid).children(recursive=True)]
        process.terminate()
        for member in psutil.wait_procs(family, timeout=5)[1]:
            member.kill()
    process.wait()


def _follow(process: subprocess.Popen, folder: Path) -> tuple[str | None, dict[str, str]]:
    """The cell that it ended in, if any, and how."""
    seen, since = "", time.monotonic()
    while True:
        with contextlib.suppress(subprocess.TimeoutExpired):
            process.wait(0.2)
        has_ended = process.returncode is not None
        if (at := _read(folder / "at")) != seen:
            seen, since = at, time.monotonic()
        cell, seconds, _ = json.loads(seen or "[null, 0, 0]")
        if has_ended and (cause := _read(folder / "cause")):
            return cell, {"status": "error", "cause": cause}
        if has_ended:
            return cell, {"status": "crashed", "cause": how_it_ended(process.returncode)}
        if cell is not None and time.monotonic() - since > seconds + _GRACE:
            _end(process)
            return cell, {"status": "timed out", "cause": f"no answer in {seconds:.0f} s"}


def supervise(command: list[str], environment: dict[str, str], beside: Path) -> int:
    """Its exit status. The notes lie `beside` its output, which every node can reach."""
    lost: dict[str, dict[str, str]] = {}
    while True:
        with tempfile.TemporaryDirectory(dir=beside, prefix=".supervised-") as folder:
            orders = {ORDERS: json.dumps({"folder": str(Path(folder).absolute()), "lost": lost})}
            orders |= leaving_signals_alone()
            with subprocess.Popen(command, env=environment | orders, stdin=subprocess.DEVNULL) as process:
                cell, how = _follow(process, Path(folder))
        if cell is None:
            return process.returncode
        lost[cell] = how
