"""A folder of the cache in which long commands run, with one log, and for one process at a time."""

import contextlib
import fcntl
import signal
import subprocess
import time
from collections.abc import Iterator, Mapping
from pathlib import Path

from pbicgsafe.errors import UserError

HEARTBEAT_SECONDS = 30


class Workshop:
    def __init__(self, cache: Path, environment: Mapping[str, str]) -> None:
        self.cache, self.log, self.environment = cache, cache / "build.log", dict(environment)

    @contextlib.contextmanager
    def _locked(self) -> Iterator[None]:
        self.cache.mkdir(parents=True, exist_ok=True)
        with (self.cache / "lock").open("w") as self.lock:
            try:
                fcntl.flock(self.lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                print(f"Waiting for another install in {self.cache}", flush=True)
                fcntl.flock(self.lock, fcntl.LOCK_EX)
            yield

    def _give_up(self) -> str:
        """Clear away what a failed command left, and say what failed."""
        raise NotImplementedError

    def _run(self, *command: str | Path, doing: str = "") -> None:
        if doing:
            print(f"{doing} ...", flush=True)
        started = time.monotonic()
        with self.log.open("a") as log:
            # The child holds the lock too: a compiler that outlives us must keep the next run waiting.
            try:
                process = subprocess.Popen(
                    command, stdout=log, stderr=log, env=self.environment, pass_fds=[self.lock.fileno()]
                )
            except OSError as error:
                raise UserError(f"{error}\n\n{self._give_up()}") from None
        while True:
            try:
                status = process.wait(HEARTBEAT_SECONDS)
                break
            except subprocess.TimeoutExpired:
                print(f"  {(time.monotonic() - started) / 60:4.1f} min: {self._tail(1)[:90]}", flush=True)
        if -status in (signal.SIGINT, signal.SIGTERM, signal.SIGKILL, signal.SIGHUP):
            raise KeyboardInterrupt
        if status:
            raise UserError(f"{self._tail(25)}\n\n{self._give_up()}\nThe whole log is {self.log}")

    def _tail(self, count: int) -> str:
        lines = [line.strip() for line in self.log.read_text(errors="replace").splitlines() if line.strip()]
        return "\n".join(lines[-count:])
