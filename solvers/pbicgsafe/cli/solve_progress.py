"""While `pbicgsafe solve` iterates: its progress bar, and Ctrl-C."""

import argparse
import contextlib
import math
import os
import signal
import sys
import threading
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, TextIO

from pbicgsafe.cli import INTERRUPTED

LAUNCHERS = ("mpiexec", "mpirun", "orterun", "prterun")


@contextlib.contextmanager
def _screen() -> Iterator[TextIO]:
    """Standard error. But a launcher joins its ranks to pipes, so take its own if /proc shows that to be a terminal."""
    import psutil

    with contextlib.ExitStack() as stack:
        stream = sys.stderr
        with contextlib.suppress(OSError, psutil.Error, StopIteration):
            launcher = next(each for each in psutil.Process().parents() if each.name().startswith(LAUNCHERS))
            path = Path(f"/proc/{launcher.pid}/fd/2").readlink()
            if str(path).startswith(("/dev/pts/", "/dev/tty")):
                stream = stack.enter_context(os.fdopen(os.open(path, os.O_WRONLY | os.O_NOCTTY), "w"))
        yield stream


@contextlib.contextmanager
def _ended_by_ctrl_c() -> Iterator[None]:
    """Exit, and not by an exception, which the compiler's callbacks would swallow. Ranks have their own way."""

    def end(*unused: object) -> None:
        os.write(2, b"\npbicgsafe: interrupted\n")
        os._exit(INTERRUPTED)

    if signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    signal.signal(signal.SIGINT, end)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)


def relative_tolerance(options: argparse.Namespace, b_norm: float) -> float:
    return max(options.rtol, options.atol / b_norm if b_norm else 0)


class Bar:
    """Each column has an equal part, in which the bar follows the digits gained, or else the iterations spent."""

    def __init__(self, line: Any, options: argparse.Namespace, b_norms: Sequence[float]) -> None:
        self._line, self._options, self._b_norms = line, options, b_norms
        self._done, self._lock = 0, threading.Lock()

    def monitor(self, iteration: int, residual: float) -> None:
        count = len(self._b_norms)
        tolerance = relative_tolerance(self._options, self._b_norms[column := min(self._done, count - 1)])
        goal = math.log(min(max(tolerance, sys.float_info.epsilon), 0.5))
        share = max(math.log(residual) / goal if residual else 1, iteration / max(self._options.maxiter, 1))
        which = f"column {column + 1} of {count}, " * (count > 1)
        words = f"{which}iteration {iteration}, residual {residual:.1e}"
        self._show(column + (min(share, 1) if share > 0 else 0), words, not (iteration or column))

    def end_column(self) -> None:
        """Any thread may call it."""
        with self._lock:
            self._done = done = min(self._done + 1, len(self._b_norms))
            self._show(done, f"{done} of {len(self._b_norms)} columns done", done == 1)

    def _show(self, columns: float, words: str, at_once: bool) -> None:
        self._line.set_description_str(words, refresh=at_once)
        self._line.update(max(0, int(100 * columns / len(self._b_norms)) - self._line.n))


@contextlib.contextmanager
def progress(options: argparse.Namespace, b_norms: Sequence[float]) -> Iterator[Bar | None]:
    with _screen() as screen, _ended_by_ctrl_c():
        if not (screen.isatty() if options.progress is None else options.progress):
            yield None
            return
        from tqdm import tqdm

        layout = "{percentage:3.0f}%|{bar}| {elapsed} {desc}"
        columns = os.get_terminal_size(screen.fileno()).columns if screen.isatty() else 0
        size = {"ncols": (columns or 80) - 1, "nrows": 24}  # a terminal may give its size as 0 by 0
        first = "setting up" if len(b_norms) == 1 else f"0 of {len(b_norms)} columns done"
        style = {"desc": first, "bar_format": layout, "miniters": 0, "leave": False}
        with tqdm(total=100, file=screen, **size, **style) as line:
            yield Bar(line, options, b_norms)
