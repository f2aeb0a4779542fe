"""The task that surveys one matrix: every preconditioner with every solver."""

from itertools import product
from typing import Any

import pbicgsafe
from pbicgsafe_bench.experiments.isolation import isolated
from pbicgsafe_bench.experiments.survey_cells import Cells
from pbicgsafe_bench.jobs import records, supervision
from pbicgsafe_bench.jobs.provenance import processor
from pbicgsafe_bench.jobs.task import Task, progress
from pbicgsafe_bench.matrices import store

Cell = tuple[str, str]
_OF_CELLS = ("methods", "peers", "preconditioners", "kinds")


def _still_good(task: Task, matrix: dict[str, Any]) -> dict[Cell, dict[str, Any]]:
    """The earlier cells, if only other solvers or preconditioners have changed. A forced run keeps none."""
    earlier = records.read(task.output(".json")) if task.output(".json").exists() else {}
    before, now = earlier.get("settings", {}), task.settings
    changed = {key for key in now if before.get(key) != now[key]}
    if earlier.get("matrix") != matrix or not changed or changed - set(_OF_CELLS):
        return {}
    return {
        (cell["preconditioner"], cell["method"]): cell
        for cell in earlier.get("cells", ())
        if all(
            before[table].get(cell[key]) == now[table].get(cell[key])
            for table, key in (("peers", "method"), ("kinds", "preconditioner"))
        )
    }


def run(task: Task) -> None:
    settings, (prepared,) = task.settings, task.sources
    matrix = records.subject(prepared)
    if not prepared["available"]:
        mistake = prepared["mistake"] and not settings["found"]
        task.write("survey", matrix=matrix, available=False, cause=prepared["cause"], mistake=mistake)
        return
    A = store.load_rows(task.inputs[0].parent)
    if settings["found"] and not (A != A.conj().T).nnz * (A != A.T).nnz:
        task.write("survey", matrix=matrix, available=True, cause="it is symmetric")
        return
    pbicgsafe.solve([[1.0]], [1.0])  # so that no worker has to load the compiler
    cells, outcomes = (
        list(product(settings["preconditioners"], settings["methods"])),
        _still_good(task, matrix),
    )
    wanted = [cell for cell in cells if cell not in outcomes]
    seconds = supervision.patience(settings["seconds"], matrix, settings["products"])
    for (kind, method), outcome in zip(
        wanted, isolated(Cells(A, matrix, settings), wanted, seconds), strict=True
    ):
        outcomes[kind, method] = {
            "preconditioner": kind,
            "method": method,
            "processor": processor(),
        } | outcome
        progress(f"{len(outcomes)} of {len(cells)} solves")
    field = "complex" if A.dtype.kind == "c" else "real"
    task.write("survey", matrix=matrix, available=True, field=field, cells=[outcomes[cell] for cell in cells])
