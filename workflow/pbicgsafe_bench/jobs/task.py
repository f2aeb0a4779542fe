"""What a task's function is given, and how it says how far it is."""

import functools
import sys
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pbicgsafe.errors import UserError
from pbicgsafe.launcher import launched_rank
from pbicgsafe_bench.jobs import records

_next_word = time.monotonic() + 1


def progress(words: str) -> None:
    """Into the task's log, at most once a second. The terminal shows the latest."""
    global _next_word
    if time.monotonic() > _next_word and launched_rank() == 0:
        _next_word = time.monotonic() + 1
        print(f"progress: {words}", file=sys.stderr, flush=True)


def warn(words: str) -> None:
    """The terminal shows it when the task ends."""
    print(f"warning: {words}\n", end="", file=sys.stderr, flush=True)


class Obstacle(UserError):
    """This system cannot be solved as it is posed. That is a result: the task records it, and succeeds."""

    def __init__(
        self, matrix: dict[str, Any], cause: str, mistake: bool = True, status: str | None = None
    ) -> None:
        """A `mistake` is in the user's own files or config, and makes the whole run fail at its end.

        With a `status`, it is one solver's obstacle and not the system's.
        """
        super().__init__(f"{matrix['name']}: {cause}")
        self.mistake, self.status = mistake, status
        self.contents = {"matrix": matrix, "cause": cause, "mistake": mistake, "status": status}


@dataclass
class Task:
    settings: dict[str, Any]
    inputs: list[Path]
    outputs: list[Path]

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
        records.write(self.output(".json"), kind, self.settings, **contents)
