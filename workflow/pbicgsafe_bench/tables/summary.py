"""For each matrix: what solved it, and what was fastest."""

from statistics import median

from pbicgsafe_bench.analysis import intervals
from pbicgsafe_bench.jobs.records import Record
from pbicgsafe_bench.jobs.task import Task
from pbicgsafe_bench.tables.table import Row, Table, column, text, timed_on
from pbicgsafe_bench.terms.methods import label
from pbicgsafe_bench.terms.outcomes import succeeded


def _listed(methods: list[str]) -> str:
    return "; ".join(map(label, methods))


def _fastest(record: Record, solved: list[str]) -> Row:
    if not (timed := {method: record["methods"][method] for method in solved if method in record["methods"]}):
        return {}
    best = min(timed, key=lambda method: median(timed[method]["seconds"]))
    findings = {method: intervals.paired_ratio(timed[method], timed[best]).finding for method in timed}
    level = [method for method in timed if method != best and findings[method] != intervals.SLOWER]
    seconds = median(timed[best]["seconds"])
    return timed_on(record) | {"fastest": best, "seconds": seconds, "level": _listed(level)}


def summary(task: Task) -> Table:
    times, rows = {each["matrix"]["name"]: each for each in task.records("time_to_solution")}, []
    for matrix in (matrix for matrix in task.records("matrix") if matrix["available"]):
        runs = [run for run in task.records("run") if run["matrix"]["name"] == matrix["name"]]
        products = {
            run["method"]: run["matvecs"]
            for run in runs
            if succeeded(run["status"], run["true_residual"], run["settings"]["protocol"]["rtol"])
        }
        row = {"matrix": matrix["name"], "n": matrix.get("n"), "solved_by": _listed(list(products))}
        row["not_solved_by"] = _listed([each for each in task.settings["methods"] if each not in products])
        if products:
            row["products"] = least = min(products.values())
            row["fewest"] = _listed([method for method in products if products[method] == least])
        if matrix["name"] in times:
            row |= _fastest(times[matrix["name"]], list(products))
        rows.append(row)
    columns = {
        "Matrix": column("matrix"),
        "Rows": column("n", ","),
        "Solved by": lambda row: row["solved_by"] or "none",
        "Not by": column("not_solved_by"),
        "Fastest": lambda row: (
            f"{label(row['fastest'])}, {text(row['seconds'] * 1e3, ',.1f')} ms" if "fastest" in row else ""
        ),
        "Not surely slower": column("level"),
        "Fewest products": lambda row: f"{row['fewest']}, {row['products']:,}" if "fewest" in row else "",
    }
    processors = "; ".join(dict.fromkeys(row["processor"] for row in rows if "processor" in row))
    return Table(
        "What solved each matrix, and what was fastest",
        "Measured, and judged on the true residual. "
        + (
            f"Times are medians of paired repeats on one core, set-up included, on {processors}. "
            * bool(processors)
        )
        + "A solver that could not run has its cause in the table of iterations.",
        "matrix n solved_by not_solved_by fastest seconds level fewest products processor",
        rows,
        {heading: show for heading, show in columns.items() if any(map(show, rows))},
    )
