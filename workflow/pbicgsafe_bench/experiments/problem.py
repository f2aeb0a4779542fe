"""A linear system in PETSc, of which each rank loads or makes only its own rows."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse
from petsc4py import PETSc

from pbicgsafe_bench import records
from pbicgsafe_bench.job import Job, Obstacle
from pbicgsafe_bench.matrices import store
from pbicgsafe_bench.matrices.generate import convection_diffusion, last_bit
from pbicgsafe_bench.outcomes import B_IS_ZERO


@dataclass
class Problem:
    A: Any
    b: Any
    subject: dict[str, Any]
    """What records say about the matrix."""

    def true_residual(self, x: Any) -> float:
        residual = self.A * x
        residual.axpy(-1, self.b)
        return residual.norm() / (self.b.norm() or 1.0)

    def perturbed(self, member: int) -> "Problem":
        """Member 0 is the problem itself. The others differ from it in the last bit of b."""
        if member == 0:
            return self
        b = self.b.copy()
        b.array = last_bit(b.array.real, member, self.b.getOwnershipRange()[0], self.b.getSize())
        return Problem(self.A, b, self.subject)


def assemble(n: int, rows: Callable[[int, int], scipy.sparse.csr_array]) -> Any:
    """An AIJ matrix on all ranks, each of which asks `rows(first, last)` for its own."""
    rank, size = PETSc.COMM_WORLD.rank, PETSc.COMM_WORLD.size
    first, last = n * rank // size, n * (rank + 1) // size
    block = rows(first, last)
    indptr, indices = (array.astype(PETSc.IntType, copy=False) for array in (block.indptr, block.indices))
    return PETSc.Mat().createAIJ(((last - first, n),) * 2, csr=(indptr, indices, block.data))


def _times_ones(A: Any) -> Any:
    ones = A.createVecRight()
    ones.set(1)
    return A * ones


def from_rows(name: str, origin: str, n: int, rows: Callable[[int, int], scipy.sparse.csr_array]) -> Problem:
    """A problem with b = A·1."""
    A = assemble(n, rows)
    nnz = int(A.getInfo(PETSc.Mat.InfoType.GLOBAL_SUM)["nz_used"])
    return Problem(A, _times_ones(A), records.subject({"name": name, "origin": origin, "n": n, "nnz": nnz}))


def generated(grid: Sequence[int], peclet: float = 0.1) -> Problem:
    name, n = f"generated-{'x'.join(map(str, grid))}", int(np.prod(grid))
    return from_rows(name, "generated", n, lambda *rows: convection_diffusion(grid, peclet, rows=rows))


def _right_hand_side(A: Any, folder: Path, matrix: records.Record, protocol: dict[str, Any]) -> Any:
    b, (first, last), choice = _times_ones(A), A.getOwnershipRange(), protocol["rhs"]
    subject = records.subject(matrix)
    if choice == "random":
        b.array = np.random.default_rng(protocol["seed"]).standard_normal(int(matrix["n"]))[first:last]
    elif choice == "own":
        if not matrix["has_rhs"]:
            cause = (
                matrix["rhs_error"] or f"{matrix['file'] or 'a generated matrix'} holds no right-hand side"
            )
            raise Obstacle(subject, f"rhs is own, but {cause}")
        b.array = store.load_rhs(folder, first, last)
    elif choice != "ones":
        from pbicgsafe.io import MatrixFileError, read_vector, require_real

        try:
            require_real(
                values := read_vector(choice, matrix["n"], variable=protocol.get("rhs_variable")), choice
            )
        except MatrixFileError as error:
            raise Obstacle(subject, str(error)) from None
        b.array = values[first:last]
    if not b.norm(PETSc.NormType.INFINITY) or (choice == "ones" and matrix.get("rows_sum_to_zero")):
        raise Obstacle(subject, B_IS_ZERO, mistake=False)
    return b


def _scale(A: Any, b: Any, scaling: str) -> None:
    """Divide the rows, the columns or both by the diagonal. A zero on the diagonal counts as 1."""
    factors = A.getDiagonal()
    diagonal = np.where(factors.array == 0, 1.0, factors.array)
    factors.array = 1 / (np.sqrt(abs(diagonal)) if scaling == "symmetric" else diagonal)
    A.diagonalScale(None if scaling == "right" else factors, None if scaling == "left" else factors)
    if scaling != "right":
        b.pointwiseMult(b, factors)


def load(job: Job, protocol: dict[str, Any] | None = None, place: int = 0) -> Problem:
    """The prepared matrix at this place among the job's inputs, with the protocol's right-hand side and scaling."""
    protocol, folder, matrix = (
        protocol or job.settings["protocol"],
        job.inputs[place].parent,
        job.sources[place],
    )
    A = assemble(matrix["n"], lambda first, last: store.load_rows(folder, first, last))
    b = _right_hand_side(A, folder, matrix, protocol)
    if protocol["scaling"] != "none":
        _scale(A, b, protocol["scaling"])
    return Problem(A, b, records.subject(matrix))
