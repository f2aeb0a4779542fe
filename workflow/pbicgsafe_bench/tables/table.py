"""A table: its data, what readers are shown of it, and its files."""

import functools
import json
import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from pbicgsafe.files import write_text
from pbicgsafe_bench.jobs import records
from pbicgsafe_bench.jobs.sources import is_current
from pbicgsafe_bench.jobs.task import Task
from pbicgsafe_bench.tables import markup
from pbicgsafe_bench.terms.methods import label
from pbicgsafe_bench.terms.systems import PLAIN, in_words, system
from pbicgsafe_bench.terms.text import printable

Row = dict[str, Any]
Columns = Mapping[str, Callable[[Row], str]]


def missing(value: Any) -> bool:
    return value is None or value is pd.NA or (isinstance(value, float) and math.isnan(value))


def text(value: Any, form: str = "", absent: str = "") -> str:
    return absent if missing(value) else markup.number(value, form)


def column(key: str, form: str = "", unit: float = 1) -> Callable[[Row], str]:
    """Shows one field of a row, in multiples of `unit`."""
    return lambda row: (
        "" if missing(row.get(key)) else markup.number(row[key] if unit == 1 else row[key] / unit, form)
    )


def bracketed(key: str, form: str, unit: float = 1, absent: str = "") -> Callable[[Row], str]:
    """Shows an `Estimate` with its interval. If an end can be `absent`, the others are shown without it."""

    def show(row: Row) -> str:
        value, low, high = (column(key + end, form, unit)(row) or absent for end in ("", "_low", "_high"))
        return "" if key not in row else f"{value} [{low}, {high}]" if low and high else value

    return show


def timed_on(record: records.Record) -> Row:
    return {"processor": record["hardware"]["processor"]}


def about(record: records.Record) -> Row:
    """The fields that say which matrix a record is of."""
    return {"matrix": record["matrix"]["name"], "matrix_sha256": record["matrix"]["sha256"]}


def method_label(row: Row) -> str:
    return label(row["method"])


def lineage(sources: Iterable[records.Record]) -> list[dict[str, Any]]:
    """The settings, matrix checksums, versions and hardware of all the records that a result rests on."""
    found: list[dict[str, Any]] = []
    for source in sources:
        own = {key: source.get(key) for key in ("kind", "settings", "versions", "hardware")}
        matrix = records.subject(source) if source["kind"] == "matrix" else source.get("matrix")
        found += source["sources"] if source["kind"] == "table" else [own | {"matrix": matrix}]
    return list({json.dumps(entry, sort_keys=True): entry for entry in found}.values())


def warning(sources: list[dict[str, Any]]) -> str:
    """Snakemake cannot tell that a record is out of date if it has lost its own notes on it. Timings have a column."""
    stale = sum(not is_current(source["settings"]) for source in sources if source["kind"] != "scaling")
    words = f" Out of date: {stale} of its results are from other code. --forceall makes them again."
    return words if stale else ""


def _own_preconditioners(sources: list[dict[str, Any]]) -> dict[str, str]:
    """Of the solvers that do not take the protocol's."""
    solvers: dict[str, Any] = {}
    for settings in (source["settings"] for source in sources):
        solvers |= settings.get("peers", {}) | {settings.get("method"): settings.get("peer") or {}}
    kinds = {name: solver.get("preconditioner") for name, solver in solvers.items()}
    return {name: kind["label"] for name, kind in kinds.items() if kind}


@functools.cache
def _inert(value: str) -> str:
    """Text with no control character, which a spreadsheet will not run as a formula."""
    return f"'{value}" if (value := printable(value)).lstrip().startswith(tuple("=+-@")) else value


@dataclass
class Table:
    title: str
    caption: str
    fields: str
    """The CSV's columns, with spaces between."""
    rows: list[Row]
    columns: Columns = field(default_factory=dict)
    """The headings that readers see, and each one's text for a row."""
    shown: list[Row] | None = None
    """The rows that readers see, if they are not `rows`."""
    folded: bool = False
    """Whether the report shows it only on request, as with the numbers behind a figure."""
    notes: dict[str, Any] = field(default_factory=dict)
    """Facts for the figures, kept in the table's .meta.json."""
    says_what_was_solved: bool = True
    """False if the caption does so already."""

    def _say_what_was_solved(self, task: Task, sources: list[dict[str, Any]]) -> None:
        """In the data for each row, and to readers once if it is the same for all."""
        systems = task.settings.get("systems") or {
            source["matrix"]["name"]: system(source["settings"].get("protocol", {}))
            for source in sources
            if source["kind"] not in ("matrix", "condition")
        }
        names = self.fields.split()
        only = next(iter(systems.values())) if len(systems) == 1 and "matrix" not in names else {}
        for row in (*self.rows, *(self.shown or ())):
            row |= systems.get(row.get("matrix"), only) | row
        self.fields += "".join(f" {key}" for key in PLAIN if key not in names)
        words = {in_words(row) for row in self.rows if "rhs" in row}
        if len(words) > 1:
            self.columns = {**self.columns, "System": lambda row: in_words(row) if "rhs" in row else ""}
        elif words:
            self.caption += f" The system: {words.pop()}."
        own = _own_preconditioners(sources)
        for row in (row for row in self.rows if row.get("method") in own):
            row["preconditioner"] = own[row["method"]]
        if words:
            self.caption += "".join(f" {method} has its own preconditioner: {own[method]}." for method in own)

    def write(self, task: Task) -> None:
        sources = lineage(task.sources)
        if self.says_what_was_solved:
            self._say_what_was_solved(task, sources)
        if any(row.get("cause") and not row.get("just_missing") for row in self.rows):
            self.columns = {**self.columns, "Cause": column("cause")}
        self.caption = printable(self.caption + warning(sources) + self._left_out(task))
        names = self.fields.split()
        values = ([*map(row.get, names), records.FORMAT_VERSION] for row in self.rows)
        cells = [[_inert(each) if isinstance(each, str) else each for each in row] for row in values]
        data = pd.DataFrame(cells, columns=[*names, "format_version"], dtype=object)
        write_text(task.output(".csv"), data.to_csv(index=False))
        header = list(self.columns)
        shown = self.rows if self.shown is None else self.shown
        body = [[printable(show(row)) for show in self.columns.values()] for row in shown] if header else []
        stamp = f"Format version {records.FORMAT_VERSION}. Provenance: {task.output('.json').name}"
        for path in task.outputs:
            if render := {".md": markup.markdown, ".tex": markup.latex}.get(path.suffix):
                write_text(path, render(self.title, self.caption, header, body, stamp))
        words = {"title": self.title, "caption": self.caption, "header": header, "body": body}
        task.write("table", **words, folded=self.folded, notes=self.notes, sources=sources)

    def _left_out(self, task: Task) -> str:
        """A table with no field for a cause gives it in its caption."""
        obstacles = [] if "cause" in self.fields.split() else task.records("obstacle")
        left = []
        for each in obstacles:
            matrix, method = each["matrix"]["name"], each.get("status") and each["settings"].get("method")
            left.append((f"{label(method)} on {matrix}" if method else matrix, each["cause"]))
        for each in task.sources:
            for method, cause in each.get("left_out", {}).items():
                left.append((f"{label(method)} on {each['ranks']} rank{'s' * (each['ranks'] > 1)}", cause))
        return "".join(dict.fromkeys(f" {name} is left out: {cause.rstrip('.')}." for name, cause in left))


_TEXT_FIELDS = (
    "matrix method paper_name matrix_sha256 hosts kind evidence cause rhs out_of_date series problem over "
    "preconditioner"
)


def read_tables(task: Task) -> dict[str, tuple[pd.DataFrame, records.Record]]:
    """Each table among the inputs, with its record, by its path under results/."""
    found, as_text = {}, dict.fromkeys(_TEXT_FIELDS.split(), str)
    for path in (path for path in task.inputs if path.suffix == ".csv"):
        # A matrix may be called NA, or 007.
        data = pd.read_csv(path, dtype=as_text, keep_default_na=False, na_values=[""])
        found["/".join(path.with_suffix("").parts[1:])] = data, records.read(path.with_suffix(".meta.json"))
    return found


def counts(row: Mapping[Any, Any]) -> list[int]:
    """The iterations of the runs that succeeded, from a row of the ensembles."""
    return [] if missing(row["counts"]) else [int(float(word)) for word in str(row["counts"]).split()]


def histories(task: Task) -> list[tuple[pd.DataFrame, dict[str, Any]]]:
    """The residual histories among the inputs, each with its notes."""
    found = read_tables(task).items()
    return [(data, meta["notes"]) for name, (data, meta) in found if name.startswith("histories/")]
