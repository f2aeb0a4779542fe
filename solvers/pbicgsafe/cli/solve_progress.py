"""While `pbicgsafe solve` iterates: its progress bar, and Ctrl-C."""

import argparse
import contextlib
import math
import os
import signal
import sys
from collections.abc import Callable, Iterator
from pathlib import Path

from pbicgsafe.cli import INTERRUPTED
from pbicgsafe.launcher import launched_ranks

LAUNCHERS = ("mpiexec", "mpirun", "orterun", "prterun")


def _on_terminal() -> bool:
    """A launcher joins its ranks to pipes. Where /proc shows it, ask what the launcher itself writes to."""
    if launched_ranks() > 1:
        import psutil

        with contextlib.suppress(OSError, psutil.Error):
            for parent in psutil.Process().parents():
                if parent.name().startswith(LAUNCHERS):
                    stream = Path(f"/proc/{parent.pid}/fd/2").readlink()
                    return str(stream).startswith(("/dev/pts/", "/dev/tty"))
    return sys.stderr.isatty()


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
    if not (_on_terminal() if options.progress is None else options.progress):
        with _ended_by_ctrl_c():
            yield None
        return
    from tqdm import tqdm

    goal = math.log(min(max(relative_tolerance(options, b_norm), sys.float_info.epsilon), 0.5))
    layout = "{percentage:3.0f}%|{bar}| {elapsed} {desc}"
    width = None if sys.stderr.isatty() else 80
    with tqdm(total=100, desc="setting up", bar_format=layout, miniters=0, ncols=width, leave=False) as bar:

        def monitor(iteration: int, residual: float) -> None:
            share = max(math.log(residual) / goal if residual else 1, iteration / max(options.maxiter, 1))
            bar.set_description_str(f"iteration {iteration}, residual {residual:.1e}", refresh=not iteration)
            bar.update(max(0, min(100, int(100 * share)) - bar.n))

        with _ended_by_ctrl_c():
            yield monitor
