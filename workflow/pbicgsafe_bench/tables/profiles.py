"""Each method's cost on each matrix, as a multiple of the best method's: the data of a performance profile."""

from statistics import median

from pbicgsafe_bench.job import Job
from pbicgsafe_bench.outcomes import succeeded
from pbicgsafe_bench.tables.table import Row, Table, about, column, method_label


def profiles(job: Job) -> Table:
    timed = {record["matrix"]["name"]: record["methods"] for record in job.records("time_to_solution")}
    rows: list[Row] = []
    for run in job.records("run"):
        name, method = run["matrix"]["name"], run["method"]
        solved = succeeded(run["status"], run["true_residual"], run["settings"]["protocol"]["rtol"])
        rows.append(about(run) | {"method": method, "solved": solved})
        if solved:
            rows[-1]["products"] = run["matvecs"]
            rows[-1] |= {"seconds": median(timed[name][method]["seconds"])} if name in timed else {}
    solved_rows = [row for row in rows if row["solved"]]
    for row in solved_rows:
        for cost in row.keys() & {"products", "seconds"}:
            best = min(other[cost] for other in solved_rows if other["matrix"] == row["matrix"])
            row[f"{cost}_ratio"] = row[cost] / best if best else 1.0
    return Table(
        "Cost to solution",
        "Measured on one rank, set-up included, for the runs that succeeded.",
        "matrix method solved products seconds products_ratio seconds_ratio matrix_sha256",
        rows,
        {
            "Matrix": column("matrix"),
            "Method": method_label,
            "Products": column("products"),
            "Over the best": column("products_ratio", ".2f"),
            "Seconds": column("seconds", ".3g"),
            "Over the fastest": column("seconds_ratio", ".2f"),
        },
        solved_rows,
        folded=True,
    )
