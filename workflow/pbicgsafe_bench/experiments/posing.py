"""Posing a prepared matrix as a protocol asks: with its right-hand side, and scaled."""

import hashlib
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.sparse

from pbicgsafe_bench.experiments import solvers
from pbicgsafe_bench.experiments.serial import SerialProblem
from pbicgsafe_bench.jobs import records
from pbicgsafe_bench.jobs.task import Obstacle, Task
from pbicgsafe_bench.matrices import store
from pbicgsafe_bench.terms.methods import PETSC
from pbicgsafe_bench.terms.outcomes import B_IS_ZERO

if TYPE_CHECKING:
    from pbicgsafe_bench.experiments.problem import Problem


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
    """A is scaled in place, which keeps the order of its entries and the zeros among them."""
    b = A @ np.ones(A.shape[0]) if b is None else b
    b, factors = b.astype(np.result_type(A.dtype, b.dtype)), _factors(A.diagonal(), scaling)
    if scaling in ("left", "symmetric"):
        A.data *= factors.repeat(np.diff(A.indptr))
        b *= factors
    if scaling in ("right", "symmetric"):
        A.data *= factors[A.indices]
    return SerialProblem(A, b, subject)


def _scale(A: Any, b: Any, scaling: str) -> None:
    factors = A.getDiagonal()
    factors.array = _factors(factors.array_r, scaling)
    A.diagonalScale(None if scaling == "right" else factors, None if scaling == "left" else factors)
    if scaling != "right":
        b.pointwiseMult(b, factors)


def _is_for_petsc(settings: dict[str, Any]) -> bool:
    """Whether the task is a timing, which is launched on ranks, or its method is wholly or partly PETSc's."""
    peer = settings.get("peer") or {}
    parts = peer, peer.get("preconditioner") or {}
    return "launch" in settings or any(each.get("library") == PETSC for each in parts)


def load(task: Task, protocol: dict[str, Any] | None = None, place: int = 0) -> "Problem | SerialProblem":
    """The prepared matrix at this place among the task's inputs, with the protocol's right-hand side and scaling.

    It stays in SciPy unless the task is for PETSc. The library then computes its true residuals too with its own
    product, whereas the bits of `MatMult` depend on how PETSc was compiled. A complex system always stays in SciPy,
    as PETSc is built for real numbers.
    """
    protocol = protocol or task.settings["protocol"]
    folder, matrix = task.inputs[place].parent, task.sources[place]
    given, subject = _right_hand_side(folder, matrix, protocol), records.subject(matrix)
    if given is not None and protocol["rhs"] != "random":  # the protocol does not say what a file holds
        subject["rhs_sha256"] = hashlib.sha256(given.tobytes()).hexdigest()
    is_complex = matrix.get("complex") or (given is not None and np.iscomplexobj(given))
    if is_complex or not _is_for_petsc(task.settings):
        return _on_scipy(store.load_rows(folder), given, protocol["scaling"], subject)
    from pbicgsafe_bench.experiments.problem import Problem, assemble, times_ones  # late, as it starts MPI

    A = assemble(matrix["n"], partial(store.load_rows, folder), matrix.get("block_size", 1))
    b = times_ones(A)
    if given is not None:
        b.array = given[slice(*A.getOwnershipRange())]
    if protocol["scaling"] != "none":
        _scale(A, b, protocol["scaling"])
    return Problem(A, b, subject)


def first_solvable(task: Task, method: str) -> "Problem":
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
