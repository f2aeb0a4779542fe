"""Each method's cost on each matrix, as a multiple of the best method's: the data of a performance profile."""

import itertools
from statistics import median

from pbicgsafe_bench.analysis import intervals, trust
from pbicgsafe_bench.jobs.records import Record
from pbicgsafe_bench.jobs.task import Task
from pbicgsafe_bench.tables import summary, wording
from pbicgsafe_bench.tables.table import (
    Row,
    Table,
    about,
    bracketed,
    column,
    method_label,
    timed_in,
    timed_on,
)
from pbicgsafe_bench.terms.methods import baselines
from pbicgsafe_bench.terms.outcomes import succeeded

FILL = (
    "Fill is the number of entries that a preconditioner stores, divided by that of A. For this project's "
    "preconditioners, the set-up includes converting A."
)


def compare_with_the_best(solved: list[Row], key: str) -> None:
    """Adds each row's costs as multiples of the least, among the rows that have the same `key`."""
    for row in solved:
        for cost in row.keys() & {"products", "seconds"}:
            best = min(other[cost] for other in solved if other[key] == row[key] and cost in other)
            row[f"{cost}_ratio"] = row[cost] / best if best else 1.0


def _against_its_baseline(record: Record, method: str) -> Row:
    """A plain method's time over plain ssBiCGSafe2's, if that has solved the system too."""
    base, rtol = baselines(timed_in(record)).get(method, method), record["settings"]["protocol"]["rtol"]
    ours, theirs = record["methods"][method], record["methods"][base]
    if base == method or not succeeded(theirs["status"], theirs["true_residual"], rtol):
        return {}
    why = trust.doubt_against([ours, theirs], theirs)
    return intervals.paired_ratio(trust.screened(ours, why), theirs).fields("ratio") | {"over": base}


def profiles(task: Task) -> Table:
    timed = {record["matrix"]["name"]: record for record in task.records("time_to_solution")}
    rows, plain = list[Row](), summary.plain_methods(task)
    for run in task.records("run"):
        name, method = run["matrix"]["name"], run["method"]
        solved = succeeded(run["status"], run["true_residual"], run["settings"]["protocol"]["rtol"])
        rows.append(about(run) | {"method": method, "solved": solved})
        if solved:
            rows[-1]["products"] = run["matvecs"]
        if solved and (times := timed.get(name, {"methods": {}})["methods"].get(method)):
            rows[-1] |= {key: times.get(key) for key in ("set_up_seconds", "fill")} | timed_on(timed[name])
            rows[-1]["seconds"] = median(times["seconds"])
            rows[-1] |= _against_its_baseline(timed[name], method) if method in plain else {}
    solved_rows = [row for row in rows if row["solved"]]
    compare_with_the_best(solved_rows, "matrix")
    for (name, record), is_plain in itertools.product(timed.items(), (False, True)):
        own = [row for row in solved_rows if row["matrix"] == name and (row["method"] in plain) == is_plain]
        times = [row["seconds"] for row in own if "seconds" in row]
        why = summary.doubt(record, [row["method"] for row in own])
        for row in own:  # a plain method's time is ranked among the plain ones
            if why:
                row |= {"doubt": why, "seconds_ratio": None}
            elif "seconds" in row:
                row["seconds_ratio"] = row["seconds"] / min(times)
    processors = wording.listed(row["processor"] for row in rows if "processor" in row)
    columns = {
        "Matrix": column("matrix"),
        "Method": method_label,
        "Matrix-vector products": column("products", ","),
        "Relative to the fewest": column("products_ratio", ".2f"),
    }
    if processors:
        columns["Seconds"] = column("seconds", ".3g")
        columns["Relative to the fastest"] = lambda row: (
            wording.NO_CONCLUSION if "doubt" in row else column("seconds_ratio", ".2f")(row)
        )
    if any("ratio" in row for row in rows):
        columns["Time relative to plain ssBiCGSafe2's"] = wording.trusted(bracketed("ratio", ".2f"))
    if has_set_up := any(row.get("set_up_seconds") for row in rows):
        columns |= {"Seconds of set-up": column("set_up_seconds", ".3g"), "Fill": column("fill", ".2f")}
    remark, warning = summary.caveats(rows)
    return Table(
        "The cost of each successful solve",
        wording.SOLVED
        + f" Times are medians on one core of {processors}, with set-up." * bool(processors)
        + " The fastest method is found among the plain ones for a plain method, and among the rest for any other."
        * (bool(processors) and 0 < len(plain) < len({row["method"] for row in rows}))
        + f" {intervals.HOW}" * any("ratio" in row for row in rows)
        + f" {FILL}" * has_set_up
        + remark,
        "matrix method solved products seconds products_ratio seconds_ratio matrix_sha256 "
        "set_up_seconds fill processor doubt over ratio ratio_low ratio_high",
        rows,
        columns,
        solved_rows,
        warning=warning,
        names_kinds=bool(processors),
    )
