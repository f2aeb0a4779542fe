"""The reference results that come with the release: checksums and counts. `make reference` makes them again."""

import hashlib
import json
from dataclasses import asdict
from pathlib import Path
from typing import Any

from pbicgsafe.errors import UserError
from pbicgsafe.files import write_text
from pbicgsafe_bench.comparison import folders
from pbicgsafe_bench.comparison.results import TIMED_VERDICTS, History, Results, Solves, Verdict
from pbicgsafe_bench.jobs.task import Task

FORMAT_VERSION = 1
PATH = Path(__file__).with_name("reference.json")
NAME = "the reference"


def fingerprint() -> str:
    """Of the file, so that a table that rests on it is made again when it changes."""
    with folders.reading(PATH):
        return hashlib.sha256(PATH.read_bytes()).hexdigest()[:16]


def _stored(solves: Solves) -> dict[str, Any]:
    entry = {key: value for key, value in vars(solves).items() if value is not None}
    if history := solves.history:
        marks = {precision: " ".join(history.marks(precision)) for precision in sorted(history.precisions)}
        entry["history"] = {"length": history.length, "marks": marks}
    return entry


def _loaded(entry: dict[str, Any]) -> Solves:
    if history := entry.get("history"):
        marks = {precision: text.split() for precision, text in history["marks"].items()}
        entry = entry | {"history": History(history["length"], stored_marks=marks)}
    return Solves(**entry)


def as_text(results: Results) -> str:
    """JSON with a line for each record or verdict. It has no date, so it changes only when a result does."""
    ordered = sorted(results.solves.values(), key=lambda each: (each.matrix, each.key))
    judged = [{"name": name} | asdict(each) for name, each in results.verdicts.items()]
    parts = [map(_stored, ordered), (each for each in judged if each["name"] not in TIMED_VERDICTS)]
    solves, verdicts = (
        ",\n".join(json.dumps(each, separators=(",", ":")) for each in part) for part in parts
    )
    return f'{{"format_version":{FORMAT_VERSION},\n"solves":[\n{solves}\n],\n"verdicts":[\n{verdicts}\n]}}\n'


def read(path: Path = PATH) -> Results:
    with folders.reading(path, "Install pbicgsafe again."):
        stored = json.loads(path.read_bytes())
        if (version := stored["format_version"]) != FORMAT_VERSION:
            raise UserError(f"{path} has format version {version}, which needs a newer release of pbicgsafe")
        solves = {each.key: each for each in map(_loaded, stored["solves"])}
        verdicts = {each.pop("name"): Verdict(**each) for each in stored["verdicts"]}
    return Results(NAME, solves, verdicts)


def of_the_inputs(task: Task) -> Results:
    results = Results("this run")
    for record in task.sources:
        results.add(record)
    for table in (path for path in task.inputs if path.suffix == ".csv"):
        results.verdicts |= folders.verdicts(table)
    return results


def write(task: Task) -> None:
    write_text(task.output(".json"), as_text(of_the_inputs(task)))
