"""Our preconditioners as objects: made from any matrix, and kept as they are while A changes."""

import sys
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from pbicgsafe.checks import numeric, require_tolerance
from pbicgsafe.engine.compiler import Array
from pbicgsafe.preconditioners.ladder import Recipe
from pbicgsafe.preconditioners.own import Frozen


def freeze(P: Any, recipe: Recipe) -> Frozen:
    """For a PETSc matrix it is collective, and of this rank's block."""
    if (loaded := sys.modules.get("petsc4py.PETSc")) and isinstance(P, loaded.Mat):
        from pbicgsafe.frontends import petsc_copies

        return petsc_copies.frozen(P, recipe)
    from pbicgsafe.frontends import scipy

    return scipy.frozen(P, recipe)


def recipe_of_ilu(drop: float | None) -> Recipe:
    return Recipe("ilu") if drop is None else Recipe("ilut", require_tolerance(drop, "drop", most=1.0))


class _Kept(LinearOperator):
    """Of a PETSc matrix, the operator is that of this rank's block."""

    def __init__(self, P: Any, recipe: Recipe) -> None:
        self._frozen = frozen = freeze(P, recipe)
        super().__init__(frozen.entries.dtype, (frozen.n, frozen.n))

    @property
    def nnz(self) -> int:
        """The entries that it stores, on this rank."""
        return len(self._frozen.entries)

    def _matvec(self, x: Array) -> Array:
        return self._frozen.apply(numeric(x, "x").ravel())

    def _rmatvec(self, x: Array) -> Array:
        return np.conj(self._frozen.apply(numeric(x, "x").ravel().conj(), transposed=True))


class ILU(_Kept):
    """The incomplete factors of P, as an M for our solvers or a `LinearOperator` for anyone's.

    With no `drop` it is what M="ilu" makes of A, and with `drop=1e-4` what M="ilut" makes.
    """

    def __init__(self, P: Any, drop: float | None = None) -> None:
        super().__init__(P, recipe_of_ilu(drop))


class Jacobi(_Kept):
    """The inverse of the diagonal of P, as an M for our solvers or a `LinearOperator` for anyone's."""

    def __init__(self, P: Any) -> None:
        super().__init__(P, Recipe("jacobi"))


class BlockJacobi(_Kept):
    """Likewise the inverse of its diagonal blocks. P is in BSR or BAIJ, or in AIJ with a block size."""

    def __init__(self, P: Any) -> None:
        super().__init__(P, Recipe("block-jacobi"))
