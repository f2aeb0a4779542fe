"""While `pbicgsafe solve` iterates: its progress bar, and Ctrl-C."""

import argparse
import contextlib
import math
import os
import signal
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TextIO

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


@contextlib.contextmanager
def progress(options: argparse.Namespace, b_norm: float) -> Iterator[Callable[[int, float], None] | None]:
    """A monitor for `solve`, or None. The bar follows the digits gained, or else the iterations spent."""
    with _screen() as screen, _ended_by_ctrl_c():
        if not (screen.isatty() if options.progress is None else options.progress):
            yield None
            return
        from tqdm import tqdm

        goal = math.log(min(max(relative_tolerance(options, b_norm), sys.float_info.epsilon), 0.5))
        layout = "{percentage:3.0f}%|{bar}| {elapsed} {desc}"
        columns = os.get_terminal_size(screen.fileno()).columns if screen.isatty() else 0
        size = {"ncols": (columns or 80) - 1, "nrows": 24}  # a terminal may give its size as 0 by 0
        style = {"desc": "setting up", "bar_format": layout, "miniters": 0, "leave": False}
        with tqdm(total=100, file=screen, **size, **style) as bar:

            def monitor(iteration: int, residual: float) -> None:
                share = max(math.log(residual) / goal if residual else 1, iteration / max(options.maxiter, 1))
                bar.set_description_str(
                    f"iteration {iteration}, residual {residual:.1e}", refresh=not iteration
                )
                bar.update(max(0, min(100, int(100 * share)) - bar.n))

            yield monitor
