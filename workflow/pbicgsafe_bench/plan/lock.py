"""One run at a time in a folder, with nothing to clear up after a run that was killed.

The system frees a file's lock when its holder dies. But some shared file systems keep locks within one node, or
have none, so a run also shows that it is alive by rewriting a second file.
"""

import atexit
import contextlib
import fcntl
import itertools
import os
import socket
import threading
import time
from pathlib import Path

from pbicgsafe.errors import UserError

BEAT_SECONDS, SILENT_BEATS = 2.0, 8


def _sign(pulse: Path) -> str:
    with contextlib.suppress(FileNotFoundError):
        return pulse.read_text()
    return ""


def _beat(pulse: Path) -> None:
    for beat in itertools.count():
        with contextlib.suppress(OSError), pulse.open("r+") as file:
            file.write(f"{socket.gethostname()} {os.getpid()} {beat}\n")
        time.sleep(BEAT_SECONDS)


def hold(folder: Path) -> None:
    """Until this process ends. Raises `UserError` if another run is alive."""
    folder.mkdir(exist_ok=True)
    pulse, busy = folder.absolute() / "run.pulse", "another run is going on in this folder"
    host, _, _ = (last := _sign(pulse)).partition(" ")
    try:
        file = os.open(folder / "run.lock", os.O_CREAT | os.O_WRONLY, 0o666)
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        in_doubt = host != socket.gethostname()
    except BlockingIOError:
        raise UserError(busy) from None
    except OSError:
        in_doubt = True
    for _ in range(SILENT_BEATS if last and in_doubt else 0):
        time.sleep(BEAT_SECONDS)
        if _sign(pulse) not in (last, ""):
            raise UserError(f"{busy}, on {host}")
    pulse.write_text(f"{socket.gethostname()} ")
    atexit.register(pulse.unlink, missing_ok=True)
    threading.Thread(target=_beat, args=[pulse], daemon=True).start()
