"""Iteration counts beside the published ones: of the single runs, and of the ensembles."""

import re
from collections.abc import Iterator
from functools import partial
from statistics import median

from pbicgsafe_bench.jobs.records import Record
from pbicgsafe_bench.jobs.task import Task
from pbicgsafe_bench.project import published_iterations
from pbicgsafe_bench.tables.table import Row, Table, column
from pbicgsafe_bench.tables.wording import SOLVED
from pbicgsafe_bench.terms.methods import label
from pbicgsafe_bench.terms.outcomes import B_IS_ZERO, NO_PRECONDITIONER, SUSPECT, flagged, stopped, succeeded
from pbicgsafe_bench.terms.systems import as_run, follows_paper
from pbicgsafe_bench.terms.text import printable

_CONTEXT = (
    "paper_iterations paper_status paper_protocol paper_name rtol maxiter replace_every matrix_sha256 cause"
)


def _cells(task: Task) -> Iterator[tuple[Row, Record | None]]:
    """For each matrix and method: what both tables say of it, and its single run if the matrix was had."""
    runs = {(run["matrix"]["name"], run["method"]): run for run in task.records("run")}
    obstacles = {
        (each["matrix"]["name"], each["settings"]["method"]): each for each in task.records("obstacle")
    }
    for matrix in task.records("matrix"):
        paper = published_iterations(matrix["paper_name"])
        for method in task.settings["methods"]:
            row = {"matrix": matrix["name"], "method": method, "paper_name": matrix["paper_name"]}
            if method in paper:
                row["paper_iterations"] = paper[method]
                row["paper_status"] = "converged" if paper[method] else "failed"
            if (run := runs.get((matrix["name"], method))) is None:
                cause = (obstacle := obstacles.get((matrix["name"], method), matrix))["cause"]
                status = "not solved" if matrix["available"] else "unavailable"
                status = cause if cause == B_IS_ZERO else status
                if obstacle.get("status") not in (None, NO_PRECONDITIONER):
                    status = obstacle["status"]
                # The table of matrices says why one could not be had, and this one is wide enough.
                row["just_missing"] = not (matrix["available"] or matrix.get("mistake"))
                yield row | {"status": status, "cause": cause}, None
                continue
            protocol = as_run(run["settings"])
            row |= {key: protocol.get(key) for key in ("rtol", "maxiter", "replace_every")}
            row["paper_protocol"] = follows_paper(run["settings"]["protocol"])
            yield row | {"matrix_sha256": matrix["sha256"]}, run


def _name(row: Row) -> str:
    changed = row["paper_name"] and row.get("paper_protocol") is False
    return row["matrix"] + (" (not the paper's protocol)" if changed else "")


def _cell(method: str, line: Row) -> str:
    row = line["cells"][method]
    if stopped(row["status"]):
        ours = f"{row['iterations']}{'†' if row['flagged'] else ''}"
    else:
        ours = {"max_iterations": "–"}.get(row["status"], re.sub("^breakdown.*", "breakdown", row["status"]))
    return f"{ours} ({row['paper_iterations'] or '–'})" if "paper_status" in row else ours


def _caption(rows: list[Row]) -> str:
    """It explains only the marks that the table has."""
    shown = [row for row in rows if row["status"] != "unavailable"]
    is_published = any("paper_status" in row for row in shown)
    marks = {
        "The paper's count is in parentheses.": is_published,
        "A dash means no convergence within the limit on iterations.": any(
            row["status"] == "max_iterations" or row.get("paper_status") == "failed" for row in shown
        ),
        f"† marks a false stop: the method met its stopping test, but the true residual is over {SUSPECT} times the "
        "tolerance.": any(stopped(row["status"]) and row["flagged"] for row in shown),
    }
    first = "Each count is from one solve, and rounding errors alone can move it by 10 to 30 %."
    return " ".join([first, *(words for words, is_used in marks.items() if is_used)])


def iterations(task: Task) -> Table:
    rows, lines = [], dict[str, Row]()
    for row, run in _cells(task):
        if run:
            row |= {key: run[key] for key in ("status", "iterations", "true_residual", "matvecs", "restarts")}
            row["flagged"] = flagged(run["true_residual"], row["rtol"])
        rows.append(row)
        line = lines.setdefault(row["matrix"], {"matrix": row["matrix"], "name": _name(row), "cells": {}})
        line["cells"][row["method"]] = row
        causes = (each["cause"] for each in line["cells"].values() if "cause" in each)
        line["cause"] = "; ".join(dict.fromkeys(causes))
    unsolved = {(each["name"], each["cause"]) for each in task.records("matrix") if each.get("mistake")}
    unsolved |= {(each["matrix"]["name"], each["cause"]) for each in task.records("obstacle")}
    return Table(
        "Iterations",
        _caption(rows),
        f"matrix method status iterations true_residual flagged matvecs restarts {_CONTEXT}",
        rows,
        {"Matrix": column("name")}
        | {label(method): partial(_cell, method) for method in task.settings["methods"]},
        list(lines.values()),
        notes={"causes": sorted((name, printable(cause)) for name, cause in unsolved)},
    )


def _repeats(rows: list[Row], at: int) -> bool:
    """Whether the row before it has given the same cause."""
    return at > 0 and all(rows[at - 1].get(key) == rows[at][key] for key in ("matrix", "cause"))


def ensembles(task: Task) -> Table:
    members = {(each["matrix"]["name"], each["method"]): each["runs"] for each in task.records("ensemble")}
    rows = []
    for row, run in _cells(task):
        if run:
            runs = [run, *members.get((row["matrix"], row["method"]), [])]
            good = [each for each in runs if succeeded(each["status"], each["true_residual"], row["rtol"])]
            counts = [each["iterations"] for each in good]
            row |= {"status": "measured", "runs": len(runs), "successes": len(good)}
            row["at_limit"] = sum(each["status"] == "max_iterations" for each in runs)
            row["cause"] = runs[-1].get("cause")
            row["success_rate"] = len(good) / len(runs)
            if counts:
                row |= {"median": median(counts), "least": min(counts), "most": max(counts)}
                row["counts"] = " ".join(map(str, counts))
        rows.append(row)

    def published(row: Row) -> str:
        return str(row["paper_iterations"] or "fails") if {"runs", "paper_status"} <= row.keys() else ""

    return Table(
        "Iterations when rounding errors vary",
        f"Each method solves right-hand sides that differ only in the last bit. {SOLVED} "
        "The median and the range are over the successes.",
        f"matrix method status runs successes success_rate median least most counts {_CONTEXT} at_limit",
        rows,
        {
            "Matrix": _name,
            "Method": lambda row: label(row["method"]) if "runs" in row else "",
            "Successes": lambda row: f"{row['successes']}/{row['runs']}" if "runs" in row else row["status"],
            "Median iterations": column("median", ".0f"),
            "Range": lambda row: f"{row['least']}–{row['most']}" if "least" in row else "",
            **({"The paper's count": published} if any(map(published, rows)) else {}),
        },
        [row for at, row in enumerate(rows) if "runs" in row or not _repeats(rows, at)],
    )
