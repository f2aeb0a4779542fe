"""The matrix table."""

import math

from pbicgsafe_bench.jobs.records import Record
from pbicgsafe_bench.jobs.task import Task
from pbicgsafe_bench.project import published
from pbicgsafe_bench.tables.table import Row, Table, column, text

_COMPARED = ("n", "nnz", "condition", "symmetric")


def _row(matrix: Record, condition: Record | None) -> Row:
    paper = published()["matrices"].get(matrix["paper_name"], {})
    row = {"matrix": matrix["name"], "paper_name": matrix["paper_name"], "origin": matrix["origin"]}
    row |= {f"paper_{key}": paper.get(key) for key in _COMPARED}
    if condition is None:
        return row | {"status": "unavailable", "cause": matrix["cause"]}
    estimate = math.inf if condition["singular"] else condition["estimate"]
    return row | {
        "status": "available",
        **{key: matrix[key] for key in ("n", "nnz", "symmetric")},
        "nnz_per_row": round(matrix["nnz"] / matrix["n"], 2),
        "condition": estimate or paper.get("condition"),
        "condition_source": "measured" if estimate else "published" if paper else "over budget",
        "kind": matrix["field"],
        "matrix_sha256": matrix["sha256"],
    }


def _condition(row: Row) -> str:
    source = row.get("condition_source")
    if source == "published":
        return f"{text(row['condition'], '.2e')} (published)"
    return "not computed" if source == "over budget" else text(row.get("condition"), ".2e")


def matrices(task: Task) -> Table:
    conditions = {record["matrix"]["name"]: record for record in task.records("condition")}
    return Table(
        "The matrices",
        "Measured, except where marked as published. The condition number is estimated in the 1-norm from a "
        "sparse LU, or where that would exceed its budget, from iterative solves if they converge. The kind is the "
        "collection's.",
        "matrix status origin n nnz nnz_per_row condition condition_source symmetric kind paper_name paper_n "
        "paper_nnz paper_condition paper_symmetric matrix_sha256 cause",
        [_row(matrix, conditions.get(matrix["name"])) for matrix in task.records("matrix")],
        {
            "Matrix": column("matrix"),
            "N": lambda row: text(row.get("n"), ",", "unavailable"),
            "nnz": column("nnz", ","),
            "nnz per row": column("nnz_per_row", ".1f"),
            "Condition": _condition,
            "Published condition": column("paper_condition", ".2e"),
            "Symmetric": lambda row: {True: "yes", False: "no", None: ""}[row.get("symmetric")],
            "Kind": column("kind"),
        },
    )
