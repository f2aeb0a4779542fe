"""A linear system in SciPy, real or complex, on one rank. It has the methods of `problem.Problem`."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse

from pbicgsafe_bench.jobs.task import Obstacle
from pbicgsafe_bench.matrices.generate import last_bit
from pbicgsafe_bench.terms.outcomes import NOT_APPLICABLE


@dataclass
class SerialProblem:
    A: scipy.sparse.csr_array
    b: np.ndarray
    """It is complex if A is."""
    subject: dict[str, Any]

    original = None

    @staticmethod
    def of(problem: Any) -> "SerialProblem":
        """The same system. The copy of a PETSc matrix is kept, so that a timing does not pay for it."""
        if isinstance(problem, SerialProblem):
            return problem
        problem = problem.original or problem
        if (A := problem.A).getAttr("scipy") is None:
            A.setAttr("scipy", scipy.sparse.csr_array(A.getValuesCSR()[::-1], A.getSize()))
        return SerialProblem(A.getAttr("scipy"), problem.entries(problem.b), problem.subject)

    @property
    def is_complex(self) -> bool:
        return self.b.dtype.kind == "c"

    @cached_property
    def in_blocks(self) -> Any:
        size = self.subject.get("block_size", 1)
        return self.A.tobsr((size, size)).sorted_indices() if size > 1 else self.A

    def entries(self, x: np.ndarray) -> np.ndarray:
        return x

    def residual(self, x: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            return self.b - self.A @ x

    def relative(self, r: np.ndarray) -> float:
        """Its norm over that of b, at any scale. NumPy's own sum has one order, which that of BLAS has not."""
        with np.errstate(all="ignore"):
            unit = abs(self.b).max() or 1.0
            above, below = (np.sqrt(np.square((each / unit).view(float)).sum()) for each in (r, self.b))
            return float(above / (below or 1.0))

    def true_residual(self, x: np.ndarray) -> float:
        return self.relative(self.residual(x))

    def posed(self, b: np.ndarray) -> "SerialProblem":
        return replace(self, b=b)

    def copy(self) -> "SerialProblem":
        """It has a PETSc matrix of its own. No solver can write to the SciPy one, on which x is judged."""
        return replace(self)

    def perturbed(self, member: int) -> "SerialProblem":
        return self.posed(last_bit(self.b.view(float), member).view(self.b.dtype)) if member else self

    def on_petsc(self) -> Any:
        if self.is_complex:
            raise Obstacle(self.subject, "PETSc is built for real numbers", False, NOT_APPLICABLE)
        return self._on_petsc

    @cached_property
    def _on_petsc(self) -> Any:
        from pbicgsafe_bench.experiments import problem  # late, as it starts MPI

        A = problem.assemble(self.A.shape[0], lambda *rows: self.A, self.subject.get("block_size", 1))
        return problem.Problem(A, A.createVecLeft(), self.subject).posed(self.b)
