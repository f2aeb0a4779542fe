"""A matrix of right-hand sides on PETSc: a dense or a sparse Mat, whose rows are shared out as those of A."""

import copy
from typing import Any

from petsc4py import PETSc

from pbicgsafe.control.system import Columns
from pbicgsafe.engine.petsc import require_host
from pbicgsafe.frontends.petsc_checks import check_object


def _checked(B: Any, A: Any, name: str) -> Any:
    """A reference of our own, which outlasts a callback's `destroy`."""
    check_object(B, (PETSc.Mat,), A, name, "A" if name == "b" else "b")
    if not (B.getType() and B.isAssembled()):
        raise ValueError(f"{name} is not assembled")
    require_host(B, name)
    if B.getSizes()[0] != A.getSizes()[0]:
        raise ValueError(f"{name} has {B.getSizes()[0]} (local, global) rows, but A has {A.getSizes()[0]}")
    return copy.copy(B)


class MatColumns(Columns):
    def __init__(self, A: Any, B: Any, X0: Any) -> None:
        self.A, self.B, self.X0 = A, _checked(B, A, "b"), None if X0 is None else _checked(X0, A, "x0")
        self.count = B.getSize()[1]
        if X0 is not None and X0.getSize() != B.getSize():
            raise ValueError(f"x0 has shape {X0.getSize()}, but b has shape {B.getSize()}")

    def open(self) -> None:
        self.x = PETSc.Mat().createDense(self.B.getSizes(), comm=self.A.getComm())
        self.x.setUp()

    def column(self, number: int) -> tuple[Any, Any]:
        b = self.B.getColumnVector(number, self.zero())
        return b, self.X0 and self.X0.getColumnVector(number, self.zero())

    def zero(self) -> Any:
        return self.A.createVecLeft()

    def keep(self, number: int, result: Any) -> Any:
        result.x.copy(self.x.getDenseColumnVec(number, "w"))
        self.x.restoreDenseColumnVec(number, "w")
        return result

    def close(self) -> None:
        self.x.assemble()
