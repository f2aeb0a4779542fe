"""Our preconditioners as objects: made from any matrix, and kept as they are while A changes."""

from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from pbicgsafe.checks import is_petsc, numeric, require_budget, require_tolerance
from pbicgsafe.engine.compiler import Array
from pbicgsafe.names import preconditioner_name
from pbicgsafe.preconditioners.base import Recipe
from pbicgsafe.preconditioners.own import Frozen, build


def freeze(
    P: Any, name: str, drop: float | None = None, budget: float | None = None, notes: Any = None
) -> Frozen:
    """For a PETSc matrix it is collective. `notes` are those of a `Block`, kept from an earlier P."""
    notes = {} if notes is None else notes
    if not is_petsc(P):
        from pbicgsafe.frontends.scipy import block_of

        made = build(recipe := recipe_of(name, drop), block_of(P).given(require_budget(budget), notes))
        return Frozen(recipe, made.data(), made.permuted)
    from pbicgsafe.frontends import petsc_checks
    from pbicgsafe.frontends.petsc_block import PetscBlock

    with (ranks := petsc_checks.ranks_of(P)).together:
        petsc_checks.check_layout(P)
        ranks.anywhere(**{"the preconditioner": (recipe := recipe_of(name, drop))})
        made = build(recipe, PetscBlock(P, ranks).given(require_budget(budget), notes))
        return Frozen(recipe, made.data(), ranks.anywhere(made.permuted))


def recipe_of(name: str, drop: float | None) -> Recipe:
    if (name := preconditioner_name(name)) == "auto":
        raise ValueError("auto has to watch the solve, so it needs pbicgsafe.KSP and -ksp_pbicgsafe_pc auto")
    if drop is not None and name not in ("ilu", "ilut"):
        raise ValueError(f"{name} has no drop tolerance")
    return Recipe(name) if drop is None else Recipe("ilut", require_tolerance(drop, "drop", most=1.0))


class _Kept(LinearOperator):
    """Of a PETSc matrix, the operator is for this rank's entries."""

    def __init__(self, P: Any, name: str, drop: float | None = None, budget: float | None = None) -> None:
        self._frozen = frozen = freeze(P, name, drop, budget)
        super().__init__(frozen.dtype, (frozen.n, frozen.n))

    @property
    def nnz(self) -> int:
        """The entries that it stores, on this rank."""
        return self._frozen.nnz

    def _matvec(self, x: Array) -> Array:
        return self._frozen.apply(numeric(x, "x").ravel())

    def _rmatvec(self, x: Array) -> Array:
        return np.conj(self._frozen.apply(numeric(x, "x").ravel().conj(), transposed=True))


class ILU(_Kept):
    """The incomplete factors of P, as an M for our solvers or a `LinearOperator` for anyone's.

    With no `drop` it is what M="ilu" makes of A, and with `drop=1e-4` what M="ilut" makes.
    """

    def __init__(self, P: Any, drop: float | None = None, *, memory_budget: float | None = None) -> None:
        super().__init__(P, "ilu", drop, memory_budget)


class AMG(_Kept):
    """Algebraic multigrid for P, as M="amg" makes it. On several ranks it is PETSc's GAMG, and is collective."""

    def __init__(self, P: Any, *, memory_budget: float | None = None) -> None:
        super().__init__(P, "amg", None, memory_budget)


class LU(_Kept):
    """The complete factors of P, as M="lu" makes them. On several ranks they are those of PETSc's parallel solver."""

    def __init__(self, P: Any, *, memory_budget: float | None = None) -> None:
        super().__init__(P, "lu", None, memory_budget)


class Jacobi(_Kept):
    """The inverse of the diagonal of P, as an M for our solvers or a `LinearOperator` for anyone's."""

    def __init__(self, P: Any) -> None:
        super().__init__(P, "jacobi")


class BlockJacobi(_Kept):
    """Likewise the inverse of its diagonal blocks. P is in BSR or BAIJ, or in AIJ with a block size."""

    def __init__(self, P: Any) -> None:
        super().__init__(P, "block-jacobi")
