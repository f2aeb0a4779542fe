"""Running commands on a pseudo-terminal, and reading its screen as a user would."""

import contextlib
import os
import re
import shutil
import subprocess
import termios
import threading

import pytest

from mpi_support import kill

BAR = re.compile(r"\d+%\||\d+/\d+ jobs \|")
"""The start of the progress bar of a solve, or of the workflow."""
ALARM = re.compile(r"Traceback \(most|MPI_Abort|MPI_ABORT|BAD TERMINATION|PETSC ERROR|Fatal error")
_ESCAPE = re.compile(r"\x1b\[[\d;?]*[A-Za-z]")


def _left_of(line, columns):
    """What stays of a line. A carriage return goes back only to the start of the row into which it has wrapped."""
    kept, row = "", 0
    for piece in line.split("\r"):
        kept = kept[:row] + piece + kept[row + len(piece) :]
        row += max(len(piece) - 1, 0) // columns * columns
    return kept.rstrip(" ")


class Terminal:
    """It is read all the time, so that no program waits to write."""

    def __init__(self, columns=80):
        self._master, self._device = os.openpty()
        self.path, self.columns, self._chunks = os.ttyname(self._device), columns, []
        termios.tcsetwinsize(self._device, (24 if columns else 0, columns))
        self._reader = threading.Thread(target=self._read, daemon=True)
        self._reader.start()

    def _read(self):
        with contextlib.suppress(OSError):  # once nobody has the device open
            while chunk := os.read(self._master, 1 << 16):
                self._chunks.append(chunk)

    def __enter__(self):
        return self

    def __exit__(self, *unused):
        self.close()

    def close(self):
        """Wait for the last of the output."""
        if self._device is not None:
            os.close(self._device)
            self._device = None
            self._reader.join(60)
            assert not self._reader.is_alive(), f"a process was left on the terminal\n{self.screen}"
            os.close(self._master)

    def start(self, *command, env=os.environ, **options):
        """As a shell starts a job in the foreground: this is its controlling terminal and all its three streams."""
        words = [shutil.which("setsid"), "--ctty", shutil.which("env"), "--default-signal=INT,QUIT"]
        streams = dict.fromkeys(("stdin", "stdout", "stderr"), self._device)
        return subprocess.Popen([*words, *map(str, command)], env=variables(env), **streams | options)

    def type(self, keys):
        os.write(self._master, keys.encode())

    @property
    def written(self):
        """All that was sent to it so far, with what has been overwritten since."""
        return b"".join(self._chunks).decode(errors="replace")

    @property
    def screen(self):
        """What stays on it, without colours. A line that has wrapped is still one line."""
        lines = _ESCAPE.sub("", self.written).split("\n")
        return "\n".join(_left_of(line, self.columns or 80) for line in lines)

    def check_tidy(self):
        assert not ALARM.search(self.screen), self.screen[-4000:]
        assert not BAR.search(self.screen), f"a progress bar was not cleared\n{self.screen[-4000:]}"


def variables(environment):
    """Those of a terminal's session. pytest's own size would override the terminal's."""
    return {name: environment[name] for name in environment.keys() - {"COLUMNS", "LINES"}} | {"TERM": "xterm"}


def finish(process, terminal, timeout=600):
    """Its exit status. If it hangs, it is killed with all that it has started, and the test fails."""
    try:
        return process.wait(timeout)
    except subprocess.TimeoutExpired:
        pytest.fail(f"{process.args} still ran after {timeout} s\n{terminal.screen[-4000:]}")
    finally:
        kill(process)


def run_on_terminal(*command, status=0, typed="", columns=80, timeout=600, **options):
    """The terminal after the command, which must end with that status and leave no traceback, abort or bar."""
    with Terminal(columns) as terminal:
        terminal.type(typed)
        ended = finish(terminal.start(*command, **options), terminal, timeout)
    assert ended == status, terminal.screen[-4000:]
    terminal.check_tidy()
    return terminal
