"""A linear system in PETSc, of which each rank loads or makes only its own rows."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse
from petsc4py import PETSc

from pbicgsafe_bench.jobs import records
from pbicgsafe_bench.matrices.generate import convection_diffusion, last_bit


@dataclass
class Problem:
    A: Any
    b: Any
    subject: dict[str, Any]
    """What records say about the matrix."""
    original: "Problem | None" = None
    """Of a copy, the problem that x is judged on."""

    is_complex = False

    @property
    def in_blocks(self) -> Any:
        """A as our solvers and preconditioners take it: with its block size, if it has one."""
        return self.A

    def entries(self, x: Any) -> np.ndarray:
        """This rank's, of a Vec or of an array."""
        return x.array_r.copy() if isinstance(x, PETSc.Vec) else x

    def posed(self, b: np.ndarray) -> "Problem":
        """With these entries of b on this rank."""
        vector = self.b.duplicate()
        vector.array = b
        return Problem(self.A, vector, self.subject)

    def copy(self) -> "Problem":
        return Problem(self.A.copy(), self.b.copy(), self.subject, self)

    def true_residual(self, x: Any) -> float:
        if self.original:
            return self.original.true_residual(x)
        residual = self.A * (x if isinstance(x, PETSc.Vec) else self.posed(x).b)
        residual.axpy(-1, self.b)
        return residual.norm() / (self.b.norm() or 1.0)

    def perturbed(self, member: int) -> "Problem":
        """Member 0 is the problem itself. The others differ from it in the last bit of b."""
        first, n = self.b.getOwnershipRange()[0], self.b.getSize()
        return self.posed(last_bit(self.b.array_r.real, member, first, n)) if member else self

    def on_petsc(self) -> "Problem":
        return self


def assemble(n: int, rows: Callable[[int, int], scipy.sparse.csr_array], block_size: int = 1) -> Any:
    """An AIJ matrix on all ranks, each of which asks `rows(first, last)` for its own."""
    rank, size = PETSc.COMM_WORLD.rank, PETSc.COMM_WORLD.size
    first, last = (n // block_size * each // size * block_size for each in (rank, rank + 1))
    block = rows(first, last)
    indptr, indices = (array.astype(PETSc.IntType, copy=False) for array in (block.indptr, block.indices))
    return PETSc.Mat().createAIJ(((last - first, n),) * 2, block_size, csr=(indptr, indices, block.data))


def times_ones(A: Any) -> Any:
    ones = A.createVecRight()
    ones.set(1)
    return A * ones


def from_rows(name: str, origin: str, n: int, rows: Callable[[int, int], scipy.sparse.csr_array]) -> Problem:
    """A problem with b = A·1."""
    A = assemble(n, rows)
    nnz = int(A.getInfo(PETSc.Mat.InfoType.GLOBAL_SUM)["nz_used"])
    return Problem(A, times_ones(A), records.subject({"name": name, "origin": origin, "n": n, "nnz": nnz}))


def generated(grid: Sequence[int], peclet: float = 0.1) -> Problem:
    name, n = f"generated-{'x'.join(map(str, grid))}", int(np.prod(grid))
    return from_rows(name, "generated", n, lambda *rows: convection_diffusion(grid, peclet, rows=rows))
