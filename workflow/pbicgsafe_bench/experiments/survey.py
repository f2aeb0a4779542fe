"""The survey of one matrix: a task for each solver with each preconditioner, and one that gathers their cells."""

import functools
from pathlib import Path

import scipy.sparse

from pbicgsafe_bench.jobs import notes, records
from pbicgsafe_bench.jobs.provenance import processor
from pbicgsafe_bench.jobs.task import Task, progress
from pbicgsafe_bench.matrices import store


@functools.lru_cache(maxsize=1)
def _matrix(folder: Path) -> scipy.sparse.csr_array:
    return store.load_rows(folder)


@functools.lru_cache(maxsize=1)
def _is_symmetric(folder: Path) -> bool:
    """Or Hermitian."""
    A = _matrix(folder)
    return not (A != A.conj().T).nnz * (A != A.T).nnz


def _left_out(task: Task) -> str | None:
    """Why. If the matrices are whatever was `found` at hand, the symmetric ones are."""
    if not task.sources[0]["available"]:
        return task.sources[0]["cause"]
    return "it is symmetric" if task.settings["found"] and _is_symmetric(task.inputs[0].parent) else None


def cell(task: Task) -> None:
    settings, matrix, outcome = task.settings, records.subject(task.sources[0]), None
    names = {"preconditioner": settings["kind"]["label"], "method": settings["method"]}
    if not _left_out(task):
        from pbicgsafe_bench.experiments.survey_cells import Cell  # late, as it loads the solvers

        progress("{method} with {preconditioner}".format(**names))
        lost = notes.enter("solve", notes.patience(settings["seconds"], matrix, settings["products"]))
        outcome = lost or Cell(_matrix(task.inputs[0].parent), matrix, settings).outcome()
    task.write("survey_cell", matrix=matrix, cell=outcome and names | {"processor": processor()} | outcome)


def gather(task: Task) -> None:
    prepared = task.sources[0]
    facts = {"matrix": records.subject(prepared), "available": prepared["available"]}
    if cause := _left_out(task):
        mistake = prepared.get("mistake") and not task.settings["found"]
        task.write("survey", **facts, cause=cause, mistake=mistake)
    else:
        cells = [record["cell"] for record in task.records("survey_cell")]
        task.write("survey", **facts, field="complex" if prepared["complex"] else "real", cells=cells)
