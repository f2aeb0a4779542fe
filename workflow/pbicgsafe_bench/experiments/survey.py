"""The job that surveys one matrix: every preconditioner with every solver."""

from itertools import product

import pbicgsafe
from pbicgsafe.errors import UserError
from pbicgsafe_bench.experiments.isolation import isolated
from pbicgsafe_bench.experiments.survey_cells import Cells
from pbicgsafe_bench.job import Job, progress
from pbicgsafe_bench.matrices import prepare, store

LEAST_SECONDS, SECONDS_PER_NONZERO = 120, 1e-7
"""For a cell, and for each of its products: far more than any solver takes that has not hung."""


def run(job: Job) -> None:
    settings = job.settings
    matrix = prepare.identify(settings)
    try:
        A = prepare.obtain(settings)["matrix"]
    except (UserError, MemoryError) as error:
        job.write(
            "survey",
            matrix=matrix,
            **prepare.failure(error) | ({"mistake": False} if settings["found"] else {}),
        )
        return
    matrix |= {"n": A.shape[0], "nnz": A.nnz, "sha256": store.checksum(A)}
    if settings["found"] and not (A != A.conj().T).nnz * (A != A.T).nnz:
        job.write("survey", matrix=matrix, available=True, cause="it is symmetric")
        return
    pbicgsafe.solve([[1.0]], [1.0])  # so that no worker has to load the compiler
    cells, outcomes = list(product(settings["preconditioners"], settings["methods"])), []
    seconds = (
        settings["seconds"]
        or LEAST_SECONDS + SECONDS_PER_NONZERO * (A.nnz + 30 * A.shape[0]) * settings["products"]
    )
    for (kind, method), outcome in zip(
        cells, isolated(Cells(A, matrix["name"], settings), cells, seconds), strict=True
    ):
        outcomes.append({"preconditioner": kind, "method": method} | outcome)
        progress(f"{len(outcomes)} of {len(cells)} solves")
    job.write(
        "survey",
        matrix=matrix,
        available=True,
        field="complex" if A.dtype.kind == "c" else "real",
        cells=outcomes,
    )
