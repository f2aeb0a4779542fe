"""What the benchmarks share: finding their matrices, running each case as a task, and publishing the tables."""

import contextlib
import functools
import re
from collections import defaultdict
from collections.abc import Callable, Iterable
from importlib import import_module
from pathlib import Path
from typing import Any

from pbicgsafe.errors import UserError
from pbicgsafe.files import write_text
from pbicgsafe.launcher import launched_rank
from pbicgsafe_bench.jobs import launch, notes, records, supervisor
from pbicgsafe_bench.jobs.task import Task
from pbicgsafe_bench.matrices import collection, download, locate
from pbicgsafe_bench.matrices.mirror import DEFAULT_MIRROR
from pbicgsafe_bench.stack.probe import look
from pbicgsafe_bench.tables.markup import markdown

FOLDER = Path("results/benchmarks")
HUNG_SECONDS = 600
Case = dict[str, Any]
"""A `name`, and whatever else its function needs."""
Table = tuple[str, str, list[str], list[list[str]]]
"""A title, a caption, a header and a body."""


@functools.cache
def _find(full_name: str) -> Path | None:
    group, _, name = full_name.rpartition("/")
    if found := locate.candidates(group, name) or locate.earlier_downloads(group, name):
        return found[0]
    try:
        entry = collection.resolve(full_name, locate.folders(), DEFAULT_MIRROR)
        return download.download(entry, locate.DOWNLOADS, DEFAULT_MIRROR)
    except UserError as error:
        print(f"Leaving out {name}: {error}", flush=True)
        return None


def files(full_names: Iterable[str]) -> list[Case]:
    """The name and the path of each `Group/Name` that can be had. It is downloaded if need be."""
    return [{"name": name.split("/")[-1], "path": str(path)} for name in full_names if (path := _find(name))]


def count(text: str) -> int:
    """The type of an option, which argparse names if it is refused."""
    if int(text) < 1:
        raise ValueError
    return int(text)


def on(ranks: int) -> str:
    return f"{ranks} rank{'s' * (ranks > 1)}"


@functools.cache
def build() -> str:
    with contextlib.suppress(ImportError):
        return f"{(stack := look())['build']}; PETSc's BLAS: {', '.join(stack['blas']) or 'not a tuned one'}"
    return "no PETSc"


_within: list[str] = []
_losses: list[str] = []


def as_cell(name: str, call: Callable[..., Any], *arguments: Any) -> Any:
    """What the call returns; or, if it has crashed, hung or raised in an earlier worker, words that say so."""
    _within.append(name)
    if lost := notes.enter(" / ".join(_within), HUNG_SECONDS):
        _losses.append(found := f"{lost['status']}: {lost['cause']}")
    else:
        found = call(*arguments)
    _within.pop()
    notes.enter(" / ".join(_within) or None, HUNG_SECONDS)
    return found


def perform(task: Task) -> None:
    """Every benchmark's task. Its `measure` is called with the ranks' communicator, or None, and the case."""
    case, ranks, (module, name) = (task.settings[key] for key in ("case", "launch", "measure"))
    comm, layout = launch.settle(ranks["ranks"]) if ranks and not ranks["launcher"] else (None, {})
    if launched_rank() == 0:
        print(f"  {case['name']}", flush=True)
    _losses.clear()
    found = getattr(import_module(f"{__package__}.{module}"), name)(comm, case)
    if launched_rank() == 0:
        task.write("benchmark_case", **layout, build=build(), found=found, losses=_losses)


class Benchmark:
    def __init__(self, name: str, settings: dict[str, Any]) -> None:
        self.name, self.settings = name, settings
        self.records: list[records.Record] = []

    def measure(
        self, function: str, cases: list[Case], ranks: int = 0, launcher: list[str] | None = None
    ) -> list[dict[str, Any]]:
        """What `MODULE.FUNCTION` finds for each case, always afresh. With no `ranks` it runs without MPI.

        A key that is not there gives the words for a case that was lost, or else a blank.
        """
        title = function + f" on {on(ranks)}" * bool(ranks)
        ranks_and_launcher = launch.on_this_machine(ranks) | {"launcher": launcher} if ranks else None
        how = {"measure": function.split("."), "launch": ranks_and_launcher}
        tasks = []
        for case in cases:
            path = FOLDER / self.name / (re.sub(r"\W+", "-", f"{title} {case['name']}") + ".json")
            tasks.append(Task(how | {"case": case}, [], [path], "benchmarks.common:perform"))
        if tasks:
            print(f"Measuring {title} ...", flush=True)
        failures, found = supervisor.run(tasks, afresh=True), list[dict[str, Any]]()
        for task in tasks:
            words = f"failed: {failures[path]}" if (path := task.outputs[0]) in failures else ""
            record: Any = {"settings": task.settings, "losses": [words]} if words else records.read(path)
            self.records.append(record)
            found.append(defaultdict(functools.partial(str, words), record.get("found", {})))
        return found

    def publish(self, tables: list[Table]) -> int:
        """Prints the tables, and keeps them beside all the cases' records. The status is 1 if a cell was lost."""
        stamp = f"Format version {records.FORMAT_VERSION}. Provenance: {self.name}.json"
        builds = " and ".join(sorted({each["build"] for each in self.records if "build" in each}))
        heading = f"Build: {builds}.\n" if builds else "Nothing was measured.\n"
        page = "\n".join([heading, *(markdown(*table, stamp) for table in tables if table[3])])
        path = FOLDER / f"{self.name}.json"
        records.write(path, f"benchmark_{self.name}", self.settings, build=builds, cases=self.records)
        write_text(path.with_suffix(".md"), page)
        print(f"\n{page}\nKept in {FOLDER / self.name}.md and .json")
        return int(any(each["losses"] for each in self.records))
