"""Each method's cost on each matrix, as a multiple of the best method's: the data of a performance profile."""

from statistics import median

from pbicgsafe_bench.jobs.task import Task
from pbicgsafe_bench.tables import summary, wording
from pbicgsafe_bench.tables.table import Row, Table, about, column, method_label, timed_on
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


def profiles(task: Task) -> Table:
    timed = {record["matrix"]["name"]: record for record in task.records("time_to_solution")}
    rows: list[Row] = []
    for run in task.records("run"):
        name, method = run["matrix"]["name"], run["method"]
        solved = succeeded(run["status"], run["true_residual"], run["settings"]["protocol"]["rtol"])
        rows.append(about(run) | {"method": method, "solved": solved})
        if solved:
            rows[-1]["products"] = run["matvecs"]
        if solved and (times := timed.get(name, {"methods": {}})["methods"].get(method)):
            rows[-1] |= {key: times.get(key) for key in ("set_up_seconds", "fill")} | timed_on(timed[name])
            rows[-1]["seconds"] = median(times["seconds"])
    solved_rows = [row for row in rows if row["solved"]]
    compare_with_the_best(solved_rows, "matrix")
    for name, record in timed.items():
        own = [row for row in solved_rows if row["matrix"] == name]
        if why := summary.doubt(record, [row["method"] for row in own]):
            for row in own:
                row |= {"doubt": why, "seconds_ratio": None}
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
    if has_set_up := any(row.get("set_up_seconds") for row in rows):
        columns |= {"Seconds of set-up": column("set_up_seconds", ".3g"), "Fill": column("fill", ".2f")}
    remark, warning = summary.caveats(rows)
    return Table(
        "The cost of each successful solve",
        wording.SOLVED
        + f" Times are medians on one core of {processors}, with set-up." * bool(processors)
        + f" {FILL}" * has_set_up
        + remark,
        "matrix method solved products seconds products_ratio seconds_ratio matrix_sha256 "
        "set_up_seconds fill processor doubt",
        rows,
        columns,
        solved_rows,
        warning=warning,
    )
