"""Posing a prepared matrix as a protocol asks: with its right-hand side, and scaled."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

from pbicgsafe_bench.experiments import solvers
from pbicgsafe_bench.experiments.problem import Problem, assemble, times_ones
from pbicgsafe_bench.experiments.serial import SerialProblem
from pbicgsafe_bench.jobs import records
from pbicgsafe_bench.jobs.task import Obstacle, Task
from pbicgsafe_bench.matrices import store
from pbicgsafe_bench.terms.outcomes import B_IS_ZERO


def _right_hand_side(folder: Path, matrix: records.Record, protocol: dict[str, Any]) -> np.ndarray | None:
    """All of it. None is A·1."""
    choice, subject, n, b = protocol["rhs"], records.subject(matrix), int(matrix["n"]), None
    if choice == "random":
        b = np.random.default_rng(protocol["seed"]).standard_normal(n)
    elif choice == "own":
        if not matrix["has_rhs"]:
            has_none = f"{matrix['file'] or 'a generated matrix'} holds no right-hand side"
            raise Obstacle(subject, f"rhs is own, but {matrix['rhs_error'] or has_none}")
        b = store.load_rhs(folder, 0, n)
    elif choice != "ones":
        from pbicgsafe.io import MatrixFileError, read_vector

        try:
            b = read_vector(choice, n, variable=protocol.get("rhs_variable"))
        except MatrixFileError as error:
            raise Obstacle(subject, str(error)) from None
    if matrix.get("rows_sum_to_zero") if b is None else not b.any():
        raise Obstacle(subject, B_IS_ZERO, mistake=False)
    return b


def _factors(diagonal: np.ndarray, scaling: str) -> np.ndarray:
    """For the rows, the columns or both. A zero on the diagonal counts as 1."""
    diagonal = np.where(diagonal == 0, 1.0, diagonal)
    return 1 / (np.sqrt(abs(diagonal)) if scaling == "symmetric" else diagonal)


def _on_scipy(
    A: scipy.sparse.csr_array, b: np.ndarray | None, scaling: str, subject: dict[str, Any]
) -> SerialProblem:
    b = (A @ np.ones(A.shape[0]) if b is None else b).astype(complex)
    scale = scipy.sparse.diags_array(_factors(A.diagonal(), scaling))
    if scaling in ("left", "symmetric"):
        A, b = scale @ A, scale @ b
    if scaling in ("right", "symmetric"):
        A = A @ scale
    return SerialProblem(scipy.sparse.csr_array(A), b, subject)


def _scale(A: Any, b: Any, scaling: str) -> None:
    factors = A.getDiagonal()
    factors.array = _factors(factors.array_r, scaling)
    A.diagonalScale(None if scaling == "right" else factors, None if scaling == "left" else factors)
    if scaling != "right":
        b.pointwiseMult(b, factors)


def load(task: Task, protocol: dict[str, Any] | None = None, place: int = 0) -> Problem | SerialProblem:
    """The prepared matrix at this place among the task's inputs, with the protocol's right-hand side and scaling.

    A complex system stays in SciPy, as PETSc is built for real numbers.
    """
    protocol = protocol or task.settings["protocol"]
    folder, matrix = task.inputs[place].parent, task.sources[place]
    given, subject = _right_hand_side(folder, matrix, protocol), records.subject(matrix)
    if matrix.get("complex") or (given is not None and np.iscomplexobj(given)):
        return _on_scipy(store.load_rows(folder), given, protocol["scaling"], subject)
    A = assemble(matrix["n"], partial(store.load_rows, folder), matrix.get("block_size", 1))
    b = times_ones(A)
    if given is not None:
        b.array = given[slice(*A.getOwnershipRange())]
    if protocol["scaling"] != "none":
        _scale(A, b, protocol["scaling"])
    return Problem(A, b, subject)


def first_solvable(task: Task, method: str) -> Problem:
    """Of the task's inputs, under its `protocols`. The one that is taken becomes the task's `protocol`."""
    for place, protocol in enumerate(protocols := task.settings.pop("protocols")):
        task.settings["protocol"] = protocol
        try:
            solvers.run(problem := load(task, protocol, place).on_petsc(), method, protocol | {"maxiter": 1})
        except Obstacle:
            if place == len(protocols) - 1:
                raise
        else:
            break
    return problem
