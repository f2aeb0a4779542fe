"""The names of the workflow's files."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

from pbicgsafe_bench.config.names import slug
from pbicgsafe_bench.jobs.task import Task

REPORT = "results/report.html"
SURVEY = "results/survey.html"


def prepared(slug: str) -> str:
    return f"matrices/prepared/{slug}/matrix.json"


def surveyed(slug: str) -> str:
    """The survey prepares its own, as its names may mean other files."""
    return f"matrices/surveyed/{slug}/matrix.json"


def record(*parts: str) -> str:
    return f"results/records/{'/'.join(parts)}.json"


def run(matrix: str, method: str, folder: str = "runs") -> str:
    return record(matrix, folder, slug(method))


def table(*names: str) -> list[str]:
    return [f"results/{name}.{ending}" for name in names for ending in ("csv", "meta.json")]


def figure(*names: str) -> list[str]:
    return [f"figures/{name}.{ending}" for name in names for ending in ("pdf", "png")]


def index(part: str) -> str:
    """Of one part of the tables and figures."""
    return record(f"{part}.index")


def indexed(tasks: list[Task], path: str) -> list[Task]:
    """With one more, which lists their files at this path."""
    return [*tasks, Task({}, [task.outputs[-1] for task in tasks], [path], "jobs.task:index")]


def stamps(paths: Iterable[Path]) -> list[dict[str, Any]]:
    """Files as settings, so that a job runs again when they change.

    A user's file cannot be an input, as Snakemake would take braces in its name for wildcards.
    """
    return [{"path": str(path), **_stamp(path)} for path in paths]


def _stamp(path: Path) -> dict[str, Any]:
    try:
        return {"size": path.stat().st_size, "modified": path.stat().st_mtime_ns}
    except OSError:  # the job says why
        return {}
