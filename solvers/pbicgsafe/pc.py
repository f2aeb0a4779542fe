"""Our preconditioners as a PETSc PC."""

import warnings
from typing import Any

from petsc4py import PETSc

from pbicgsafe.checks import require_budget
from pbicgsafe.control.ranks import ALONE
from pbicgsafe.errors import NotFinite, ZeroPivot, announced
from pbicgsafe.frontends.petsc_checks import ranks_of
from pbicgsafe.preconditioners.own import Frozen
from pbicgsafe.preconditioning import freeze, recipe_of


class PC:
    """The context for `-pc_type python -pc_python_type pbicgsafe.PC`, with any of PETSc's solvers.

    Its arguments are also options, such as `-pc_pbicgsafe_type`. It is made from the preconditioning matrix.
    """

    def __init__(
        self, type: str = "ilu", drop: float | None = None, *, memory_budget: float | None = None
    ) -> None:
        self._given, self._recipe = (type, drop, require_budget(memory_budget)), recipe_of(type, drop)
        self._notes: dict[Any, Any] = {}
        self._frozen: Frozen | None = None
        self._applied: set[bool] = set()
        """Whether it was transposed, in the applications since its set-up."""

    @property
    def nnz(self) -> int:
        """The entries that it stores on this rank, once it is set up."""
        return self._frozen.nnz if self._frozen else 0

    @announced
    def setFromOptions(self, pc: Any) -> None:
        with (ranks := ranks_of(pc)).together:
            database, (kind, drop, budget) = PETSc.Options(pc.getOptionsPrefix()), self._given
            kind = database.getString("pc_pbicgsafe_type", kind)
            drop = database.getReal("pc_pbicgsafe_drop") if database.hasName("pc_pbicgsafe_drop") else drop
            if database.hasName("pc_pbicgsafe_memory_budget"):
                budget = require_budget(database.getReal("pc_pbicgsafe_memory_budget"))
            ranks.anywhere(**{"the preconditioner": (recipe := recipe_of(kind, drop))})
        self._given, self._recipe = (kind, drop, budget), recipe

    @announced
    def setUp(self, pc: Any) -> None:
        """As with PETSc's own, a failure is a reason that SNES and TS can recover from."""
        self._frozen, self._applied = None, set()
        try:
            self._frozen = freeze(pc.getOperators()[1], *self._given, self._notes)
            pc.setFailedReason(PETSc.PC.FailedReason.NOERROR)
        except (ZeroPivot, NotFinite) as error:
            pc.setFailedReason(PETSc.PC.FailedReason.FACTOR_NUMERIC_ZEROPIVOT)
            with ranks_of(pc).together:  # a filter may make the warning an error
                if not pc.getComm().rank:
                    warnings.warn(str(error), RuntimeWarning, stacklevel=2)

    def reset(self, pc: Any) -> None:
        self._frozen, self._notes = None, {}

    def view(self, pc: Any, viewer: Any) -> None:
        if viewer.getType() == PETSc.Viewer.Type.ASCII:
            viewer.printfASCII(f"  {self._recipe}\n")

    def _apply(self, pc: Any, x: Any, y: Any, transposed: bool) -> None:
        if self._frozen and self._frozen.recipe != self._recipe:  # the options have changed since
            self.setUp(pc)
        # The first application converts the factors and makes vectors, so it may fail on one rank.
        with (ALONE if transposed in self._applied else ranks_of(pc)).together:
            y.array = self._frozen.apply(x.array_r, transposed) if self._frozen else float("inf")
        self._applied.add(transposed)

    @announced
    def apply(self, pc: Any, x: Any, y: Any) -> None:
        self._apply(pc, x, y, False)

    @announced
    def applyTranspose(self, pc: Any, x: Any, y: Any) -> None:
        self._apply(pc, x, y, True)
