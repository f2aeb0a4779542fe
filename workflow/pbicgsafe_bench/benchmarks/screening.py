"""Finding the peers that are worth timing on a system. Some would take minutes, or all the memory.

Each has one try, in a process that a timer ends. That process is started afresh, as a fork is unsafe once MPI runs.
The timer counts processor time, so other load on the machine does not change who passes.
"""

import json
import os
import pickle
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np

from pbicgsafe_bench.benchmarks import peers
from pbicgsafe_bench.stack.launching import ONE_THREAD, forget_launcher

MOST_SECONDS = 30.0
"""For a peer, until one has solved the system."""
CLOSE = 1.3
"""A peer that takes more than this times the fastest's seconds is not timed again. One cold try is a rough measure."""
Outcome = float | str
"""Seconds, or words that say why the system was not solved."""


def _try(peer: str, seconds: float, system: Path, answer: Path) -> None:
    A, b = pickle.loads(system.read_bytes())
    signal.setitimer(signal.ITIMER_PROF, seconds)  # its signal ends the process, in compiled code too
    began = time.thread_time()
    try:
        x = peers.SOLVERS[peer](A, b)
        taken = time.thread_time() - began
        signal.setitimer(signal.ITIMER_PROF, 0)
        residual = peers.true_residual(A, b, x)
        outcome: Outcome = taken if residual <= peers.LENIENT_RTOL else f"a residual of {residual:.0e}"
    except (ArithmeticError, MemoryError, RuntimeError, ValueError) as error:
        outcome = f"failed: {type(error).__name__}"
    answer.write_text(json.dumps(outcome))


def _in_a_process(peer: str, seconds: float, system: Path) -> Outcome:
    """It raises if the process could not try, since a peer that is missing would flatter us."""
    (answer := system.with_name("answer.json")).unlink(missing_ok=True)
    forget_launcher()
    command: Any = [sys.executable, "-m", __name__, peer, str(seconds), system, answer]
    ended = subprocess.run(
        command, env=os.environ | ONE_THREAD, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True
    )
    if answer.exists():
        return json.loads(answer.read_text())
    if ended.returncode == -signal.SIGPROF:
        return f"over {seconds:.2f} s"
    if ended.returncode < 0:
        return f"crashed: {signal.strsignal(-ended.returncode)}"
    raise RuntimeError(f"{peer} could not be tried: {ended.stderr.strip()}")


def screen(A: Any, b: np.ndarray, first: str) -> dict[str, Outcome]:
    """Of every peer. The one that goes `first` has the full time, and the screening is short if it is the fastest."""
    found: dict[str, Outcome] = {}
    with tempfile.TemporaryDirectory() as folder:
        (system := Path(folder, "system.pickle")).write_bytes(pickle.dumps((A, b)))
        for peer in dict.fromkeys([first, *peers.SOLVERS]):
            limits = [CLOSE * each for each in found.values() if not isinstance(each, str)]
            found[peer] = _in_a_process(peer, min([MOST_SECONDS, *limits]), system)
    return found


def contenders(found: dict[str, Outcome]) -> list[str]:
    """The fastest, and those that are close to it."""
    solved = {peer: each for peer, each in found.items() if not isinstance(each, str)}
    return [peer for peer, seconds in solved.items() if seconds <= CLOSE * min(solved.values())]


if __name__ == "__main__":
    _try(sys.argv[1], float(sys.argv[2]), *map(Path, sys.argv[3:]))
