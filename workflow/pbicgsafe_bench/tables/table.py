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
from pbicgsafe_bench.tables import latex, markup
from pbicgsafe_bench.tables.wording import kinds_in_words, left_out_in_words, listed, on_ranks
from pbicgsafe_bench.terms.methods import Peer, described, kind_of, label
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
    """Shows an `Estimate` with its interval. A blank end is infinite, and `absent` stands for a blank value."""

    def part(row: Row, name: str) -> str:
        is_huge = not missing(row.get(name)) and abs(row[name] / unit) >= 1e6
        return column(name, ".0e" if is_huge else form, unit)(row) or absent

    def show(row: Row) -> str:
        value, low, high = (part(row, key + end) for end in ("", "_low", "_high"))
        if f"{key}_high" not in row or not value:
            return value if key in row else ""
        return f"{value} [{low or '−∞'}, {high or '∞'}]"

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


def solvers_in(sources: Iterable[Mapping[str, Any]]) -> dict[str, Peer]:
    """The methods that these records ran."""
    solvers: dict[str, Peer] = {}
    for settings in (source.get("settings", {}) for source in sources):
        for method in filter(None, [*settings.get("methods", ()), settings.get("method")]):
            given = settings.get("peer") or settings.get("peers", {}).get(method)
            solvers[method] = given or solvers.get(method) or described(method)
    return solvers


def timed_in(record: records.Record) -> dict[str, Peer]:
    """The methods of which a record has whole solves."""
    settings = record["settings"]
    custom = settings.get("peers", {}) | settings.get("baselines", {})
    return {method: custom.get(method) or described(method) for method in record["methods"]}


def own_preconditioners(sources: Iterable[Mapping[str, Any]]) -> dict[str, str | None]:
    """For each method that these records ran. None is the protocol's."""
    return {
        name: (each.get("preconditioner") or {}).get("label") for name, each in solvers_in(sources).items()
    }


def system_in_words(fields: Row, own: Mapping[str, str | None]) -> str:
    """With the preconditioner that each of the methods in `own` really had. With no method, there is none to name."""
    users: dict[str, list[str]] = {}
    for method, kind in own.items():
        users.setdefault(kind or fields["preconditioner"], []).append(label(method))
    if len(users) == 1 or (not users and fields["preconditioner"] != "none"):
        return in_words(fields | {"preconditioner": next(iter(users), fields["preconditioner"])})
    rhs, _, scaling = in_words(fields | {"preconditioner": "none"}).rpartition(" no preconditioner,")
    if not users:
        return rhs + scaling
    *named, usual = sorted(users, key=lambda kind: (len(users[kind]), kind == fields["preconditioner"]))
    kinds = ", ".join(f"{kind} for {listed(users[kind])}" for kind in named)
    rest = "the other methods" if len(users[usual]) > 1 else users[usual][0]
    return f"{rhs}{scaling}; the preconditioner is {kinds}, and {usual} for {rest}"


@functools.cache
def _inert(value: str) -> str:
    """Text with no control character, which a spreadsheet will not run as a formula."""
    return f"'{value}" if (value := printable(value)).lstrip().startswith(tuple("=+-@")) else value


def _is_unavailable(row: Row) -> bool:
    """Whether all that it says is that its matrix could not be had."""
    said = [f"{row.get('matrix')} {verb} unavailable" for verb in ("is", "was")]
    return row.get("status") == "unavailable" or row.get("evidence") in said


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
    notes: dict[str, Any] = field(default_factory=dict)
    """Facts for the figures, kept in the table's .meta.json."""
    says_what_was_solved: bool = True
    """False if the caption does so already."""
    warning: str = ""
    """A sentence on the timings that allow no conclusion. It ends the caption, and is among the notes."""
    names_kinds: bool = False
    """Whether it says which methods are compiled, plain or other Python, as any table of times has to."""
    omitted: list[tuple[str, str]] = field(default_factory=list)
    """What could not take part, and why, besides what the task's `omitted` setting and its records say."""

    def _name_the_kinds(self, solvers: dict[str, Peer]) -> str:
        """In the data for each row, and to readers if any is not compiled. Returns words for the caption."""
        if "method" in self.fields.split():
            self.fields += " implementation"
            for row in (row for row in (*self.rows, *(self.shown or ())) if "method" in row):
                row["implementation"] = kind_of(solvers.get(row["method"]) or described(row["method"]))
        if (words := kinds_in_words(solvers)) and "Method" in self.columns:
            columns = list(self.columns.items())
            columns.insert(list(self.columns).index("Method") + 1, ("Kind", column("implementation")))
            self.columns = dict(columns)
        return words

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
        own = own_preconditioners(sources)
        words = {system_in_words(row, own) for row in self.rows if "rhs" in row}
        for row in (row for row in self.rows if own.get(row.get("method", ""))):
            row["preconditioner"] = own[row["method"]]

        def show(row: Row) -> str:
            return "" if "rhs" not in row else in_words(row) if "method" in row else system_in_words(row, own)

        if len(words) > 1:
            self.columns = {**self.columns, "System": show}
        elif words:
            self.caption += f" The system: {words.pop()}."

    def _without_the_unavailable(self) -> list[Row]:
        """The rows for readers. The caption names the matrices that could not be had, in place of their rows."""
        had = {row.get("matrix") for row in self.rows if not _is_unavailable(row)}
        causes: dict[str, list[str]] = {}
        for row in (row for row in self.rows if row.get("matrix") not in had):
            cause = "" if row.get("just_missing") else row.get("cause") or ""
            causes.setdefault(cause.rstrip("."), []).append(row["matrix"])
        for cause, names in causes.items():
            self.caption += f" Left out as unavailable: {listed(names)}{f' ({cause})' * bool(cause)}."
        absent = {name for names in causes.values() for name in names}
        if any(row.get("cause") for row in self.rows if row.get("matrix") not in absent):
            self.columns = {**self.columns, "Cause": column("cause")}
        shown = self.rows if self.shown is None else self.shown
        return [row for row in shown if row.get("matrix") not in absent]

    def write(self, task: Task) -> None:
        sources = lineage(task.sources)
        if self.says_what_was_solved:
            self._say_what_was_solved(task, sources)
        omitted = self._omitted(task)
        kinds = (
            self._name_the_kinds(solvers_in([*sources, {"settings": task.settings}]))
            if self.names_kinds
            else ""
        )
        remarks = printable(kinds + left_out_in_words(omitted))
        self.notes |= {"omitted": omitted, "remarks": remarks} if remarks else {}
        shown = self._without_the_unavailable()
        if self.warning:
            self.caption += f" {self.warning}"
            self.notes["warning"] = printable(self.warning)
        self.caption = printable(self.caption + warning(sources) + remarks)
        names = self.fields.split()
        values = ([*map(row.get, names), records.FORMAT_VERSION] for row in self.rows)
        cells = [[_inert(each) if isinstance(each, str) else each for each in row] for row in values]
        data = pd.DataFrame(cells, columns=[*names, "format_version"], dtype=object)
        write_text(task.output(".csv"), data.to_csv(index=False))
        header = list(self.columns)
        body = [[printable(show(row)) for show in self.columns.values()] for row in shown] if header else []
        stamp = f"Format version {records.FORMAT_VERSION}. Provenance: {task.output('.json').name}"
        for path in task.outputs:
            if path.suffix == ".md":
                write_text(path, markup.markdown(self.title, self.caption, header, body, stamp))
            elif path.suffix == ".tex":
                write_text(path, latex.table(path.stem, self.title, self.caption, header, body, stamp))
        words = {"title": self.title, "caption": self.caption, "header": header, "body": body}
        task.write("table", **words, notes=self.notes, sources=sources)

    def _omitted(self, task: Task) -> list[tuple[str, str]]:
        """A table with no field for a cause gives it in its caption."""
        obstacles = [] if "cause" in self.fields.split() else task.records("obstacle")
        left = [*task.settings.get("omitted", ()), *self.omitted]
        for each in obstacles:
            matrix, method = each["matrix"]["name"], each.get("status") and each["settings"].get("method")
            where = f" {on_ranks(launch['ranks'])}" if (launch := each["settings"].get("launch")) else ""
            left.append((f"{label(method)} on {matrix}" if method else matrix + where, each["cause"]))
        for each in task.sources:
            where = f" {on_ranks(each['ranks'])}" if "ranks" in each else ""
            left += [(label(method) + where, cause) for method, cause in each.get("left_out", {}).items()]
        return list(dict.fromkeys((printable(name), printable(cause).rstrip(".")) for name, cause in left))


_TEXT_FIELDS = (
    "matrix method paper_name matrix_sha256 hosts kind evidence cause rhs out_of_date series problem over "
    "preconditioner doubt iteration_doubt implementation"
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
