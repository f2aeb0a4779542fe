"""What an iteration costs, and its phases, from the recorded trace."""

from functools import partial

from pbicgsafe_bench.jobs.task import Task
from pbicgsafe_bench.project import published
from pbicgsafe_bench.tables.table import Row, Table, column, method_label, missing, solvers_in
from pbicgsafe_bench.terms.methods import PLAIN

COUNTED = {
    "products": "Products with A",
    "inner_products": "Inner products",
    "reductions": "Reductions",
    "overlapped": "Overlapped reductions",
    "work_vectors": "Work vectors",
}


def _beside_published(key: str, row: Row) -> str:
    return f"{row[key]:.3g}" + ("" if missing(paper := row.get(f"paper_{key}")) else f" ({paper})")


def costs(task: Task) -> Table:
    (trace,) = task.records("trace")
    rows = [
        {"method": method}
        | {key: round(count, 4) for key, count in traced["counts"].items()}
        | {f"paper_{key}": count for key, count in published()["costs"].get(method, {}).items()}
        for method, traced in trace["methods"].items()
    ]
    has_plain = any(each["library"] == PLAIN for each in solvers_in([trace]).values())
    return Table(
        "The cost of an iteration",
        "Measured, with the counts of the paper's Table 3.1 in brackets. Each is the mean over the iterations of a "
        f"traced solve of {trace['matrix']['name']}. An overlapped reduction runs while a product is computed. "
        "The work vectors are the method's own. We do not count scalar-vector products and vector additions, "
        "which our kernels fuse."
        + " A plain method's work vectors are those that it holds at the end of an iteration, apart from b."
        * has_plain,
        " ".join(["method", *COUNTED, *(f"paper_{key}" for key in (*COUNTED, "scalings", "additions"))]),
        rows,
        {
            "Method": method_label,
            **{heading: partial(_beside_published, key) for key, heading in COUNTED.items()},
            "Scalar-vector products, published": column("paper_scalings"),
            "Additions, published": column("paper_additions"),
        },
        names_kinds=True,
    )


def phases(task: Task) -> Table:
    (trace,) = task.records("trace")
    rows, shown, solvers = [], [], solvers_in([trace])
    for method, traced in trace["methods"].items():
        events = traced["phases"]
        # A trace cuts iterations at the convergence test. Begin where a reader would: after an update of r.
        if solvers[method]["library"] != PLAIN and "bicgsafe" in (name := solvers[method]["name"]):
            last_start = max(at for at, event in enumerate(events) if event["kind"] == "start")
            first = last_start - (name == "ssbicgsafe2")
            events = events[first:] + events[:first]
        for step, event in enumerate(events):
            rows.append({"method": method, "step": step, "phase": event["kind"], "sums": event["sums"]})
        shown.append({"method": method, "phases": ", ".join(event["kind"] for event in events)})
    caption = (
        "The steps of one iteration, as traced. A reduction begins with start and ends with wait. Vectors is a pass "
        "over the vectors, and a plus sign joins steps that are done in one sweep."
    )
    if any(each["library"] == PLAIN for each in solvers.values()):
        caption += " A plain method's iteration runs from one call of its callback to the next."
    fields, columns = "method step phase sums", {"Method": method_label, "Phases": column("phases")}
    return Table("Phases of an iteration", caption, fields, rows, columns, shown, names_kinds=True)
