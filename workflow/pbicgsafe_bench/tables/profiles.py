"""Each method's cost on each matrix, as a multiple of the best method's: the data of a performance profile."""

from statistics import median

from pbicgsafe_bench.jobs.task import Task
from pbicgsafe_bench.tables.table import Row, Table, about, column, method_label, timed_on
from pbicgsafe_bench.terms.outcomes import succeeded

FILL = (
    "Fill is the entries that a preconditioner stores, over those of A, where it tells them. The set-up of ours "
    "includes the solver's taking up A."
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
    processors = "; ".join(dict.fromkeys(row["processor"] for row in rows if "processor" in row))
    set_up = {"Of which set-up": column("set_up_seconds", ".3g"), "Fill": column("fill", ".2f")}
    set_up = set_up if any(row.get("set_up_seconds") for row in rows) else {}
    return Table(
        "Cost to solution",
        "Measured on one rank, set-up included, for the runs that succeeded."
        + f" The processor: {processors}." * bool(processors)
        + f" {FILL}" * bool(set_up),
        "matrix method solved products seconds products_ratio seconds_ratio matrix_sha256 "
        "set_up_seconds fill processor",
        rows,
        {
            "Matrix": column("matrix"),
            "Method": method_label,
            "Products": column("products"),
            "Over the best": column("products_ratio", ".2f"),
            "Seconds": column("seconds", ".3g"),
            "Over the fastest": column("seconds_ratio", ".2f"),
            **set_up,
        },
        solved_rows,
        folded=True,
    )
