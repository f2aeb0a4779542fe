"""A task: a function of the harness with its settings and its files. Also how a task says how far it is."""

import contextlib
import functools
import hashlib
import json
import sys
import time
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pbicgsafe.errors import UserError
from pbicgsafe.launcher import launched_rank
from pbicgsafe_bench.jobs import notes, records
from pbicgsafe_bench.terms.text import printable

FORCED = "PBICGSAFE_FORCED"
"""It holds patterns for the outputs that the user has told Snakemake to make again, current or not."""
_next_word = time.monotonic() + 1
job_log = sys.stderr
"""It stays the job's while a task's own output goes to the task's `log`."""


def say(kind: str, words: str) -> None:
    """A line of the job's log, for the terminal to show. If the disk is full, the terminal finds that out itself."""
    with contextlib.suppress(OSError):
        print(f"{kind}: {' '.join(words.split())}\n", end="", file=job_log, flush=True)


def progress(words: str) -> None:
    """At most once a second. The terminal shows the latest."""
    global _next_word
    if time.monotonic() > _next_word and launched_rank() == 0:
        _next_word = time.monotonic() + 1
        say("progress", words)


def warn(words: str) -> None:
    """The terminal shows it when the job ends."""
    say("warning", words)


class Obstacle(UserError):
    """This system cannot be solved as it is posed. That is a result: the task records it, and succeeds."""

    def __init__(
        self, matrix: dict[str, Any], cause: str, mistake: bool = True, status: str | None = None
    ) -> None:
        """A `mistake` is in the user's own files or config, and makes the whole run fail at its end.

        With a `status`, it is one solver's obstacle and not the system's.
        """
        super().__init__(f"{matrix['name']}: {(cause := printable(cause))}")
        self.mistake, self.status = mistake, status
        self.contents = {"matrix": matrix, "cause": cause, "mistake": mistake, "status": status}


def checksum(*parts: object) -> str:
    return hashlib.sha256(json.dumps(parts, sort_keys=True, default=repr).encode()).hexdigest()


def carries(path: str | Path, fingerprint: str) -> bool:
    """Whether it stands near the start of the file, as it does in a record, a PNG figure and a report."""
    with contextlib.suppress(FileNotFoundError), Path(path).open("rb") as file:
        return fingerprint.encode() in file.read(20_000)
    return False


@functools.cache
def _contents(path: Path, *size_and_times: int) -> str:
    return hashlib.sha256(path.read_bytes()).hexdigest()


def _input(path: Path) -> str | None:
    with contextlib.suppress(FileNotFoundError):
        return _contents(path.absolute(), (stat := path.stat()).st_size, stat.st_mtime_ns, stat.st_ino)
    return None


@dataclass
class Task:
    """The supervisor reads two of the settings: `launch`, to run it on ranks, and `users_code`."""

    settings: dict[str, Any]
    inputs: list[Any]
    outputs: list[Any]
    """Paths, as the inputs are. The last is written last, and carries the fingerprint."""
    function: str = ""
    """`MODULE:NAME`, within this package. It is called with the task, and may return a table or a figure."""
    log: str | None = None
    """For what it prints, if that is to outlast the job's log."""

    def __post_init__(self) -> None:
        self.inputs, self.outputs = list(map(Path, self.inputs)), list(map(Path, self.outputs))
        self.settings = json.loads(json.dumps(self.settings, sort_keys=True))  # as the worker will get them
        self._asked = checksum(self.function, self.settings)
        self.began_with: str | None = None
        """The fingerprint for its outputs."""

    def as_json(self) -> dict[str, Any]:
        paths = {"inputs": list(map(str, self.inputs)), "outputs": list(map(str, self.outputs))}
        return {"function": self.function, "settings": self.settings, "log": self.log} | paths

    def fingerprint(self) -> str:
        """Of all that its result depends on: the function, the settings and the contents of the inputs."""
        return checksum(self._asked, list(map(_input, self.inputs)))[:32]

    def begin(self) -> None:
        """If there are several outputs, the last must not vouch for the others while they are replaced."""
        self.began_with = self.fingerprint()
        if len(self.outputs) > 1:
            self.outputs[-1].unlink(missing_ok=True)

    def is_current(self) -> bool:
        return all(map(Path.exists, self.outputs)) and carries(self.outputs[-1], self.fingerprint())

    @functools.cached_property
    def sources(self) -> list[records.Record]:
        """The input records, and those that `settings["others"]` names."""
        others = [Path(stamp["path"]) for stamp in self.settings.get("others", [])]
        return [records.read(path) for path in self.inputs + others if path.suffix == ".json"]

    def records(self, kind: str) -> list[dict[str, Any]]:
        return [record for record in self.sources if record["kind"] == kind]

    def output(self, ending: str) -> Path:
        return next(path for path in self.outputs if path.name.endswith(ending))

    def write(self, kind: str, **contents: Any) -> None:
        notes.enter(None)
        contents["fingerprint"] = self.began_with
        records.write(self.output(".json"), kind, self.settings, **contents)


def users_last(tasks: Iterable[Task]) -> list[Task]:
    """In the order that needs the fewest workers."""
    return sorted(tasks, key=lambda task: task.settings["users_code"])


def index(task: Task) -> None:
    """The last task of a job that has many. Its record stands for theirs, as the job's one output in Snakemake."""
    task.write("index", files=list(map(str, task.inputs)))
