"""What a solver is given, and what one that is not ours gives back."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from pbicgsafe import Reason
from pbicgsafe_bench.terms.methods import PETSC, Peer


@dataclass(frozen=True)
class Trial:
    problem: Any
    """A `Problem` or a `SerialProblem`."""
    method: str
    solver: Peer
    preconditioner: Peer
    protocol: dict[str, Any]
    """With `products`, that is the budget."""
    timed: bool = False
    history: bool = True
    """Whether its residuals are wanted. They can cost a peer a product in each iteration."""
    hooks: dict[str, Any] = field(default_factory=dict)
    M: Any = None
    """Once the preconditioner is built: the name of ours, a PETSc PC, or a LinearOperator."""

    @property
    def keeps_history(self) -> bool:
        return self.history and not self.timed

    def on_a_copy(self) -> "Trial":
        """PETSc's options, a user's KSP or PC among them, can have A or b overwritten. Such a trial gets copies."""
        parts = self.solver, self.preconditioner
        is_exposed = any(each["library"] == PETSC and each["options"] for each in parts)
        return replace(self, problem=self.problem.copy()) if is_exposed else self


class Answer(NamedTuple):
    x: np.ndarray
    failure: Reason | None
    """None if it claims to have converged."""
    iterations: int
    products: int
    residuals: np.ndarray
    reductions: int = 0
    progress: str = "none"
    """These two can be seen only in a plain method."""
