"""The matrix table."""

import math
from functools import partial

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


def _beside(key: str, form: str, row: Row) -> str:
    """Our figure, and the published one in brackets."""
    if row["status"] != "available":
        return ""
    ours, paper = (
        ("yes" if value else "no") if isinstance(value, bool) else text(value, form)
        for value in (row[key], row[f"paper_{key}"])
    )
    ours = "not computed" if key == "condition" and row["condition_source"] != "measured" else ours
    return f"{ours} ({paper})" if paper else ours


def matrices(task: Task) -> Table:
    conditions = {record["matrix"]["name"]: record for record in task.records("condition")}
    rows = [_row(matrix, conditions.get(matrix["name"])) for matrix in task.records("matrix")]
    has_published = any(row["paper_name"] and row["status"] == "available" for row in rows)
    return Table(
        "The matrices",
        f"Measured{', with the figures of Table 5.1 of the paper in brackets' * has_published}. The condition number "
        "is an estimate in the 1-norm, from a sparse LU factorisation, or for a large matrix from iterative solves.",
        "matrix status origin n nnz nnz_per_row condition condition_source symmetric kind paper_name paper_n "
        "paper_nnz paper_condition paper_symmetric matrix_sha256 cause",
        rows,
        {
            "Matrix": column("matrix"),
            "Rows": lambda row: _beside("n", ",", row) if "n" in row else "unavailable",
            "Nonzeros": partial(_beside, "nnz", ","),
            "Nonzeros per row": column("nnz_per_row", ".1f"),
            "Condition number": partial(_beside, "condition", ".2e"),
            "Symmetric": partial(_beside, "symmetric", ""),
            "Field": column("kind"),
        },
    )
