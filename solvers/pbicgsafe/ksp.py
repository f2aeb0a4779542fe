"""The methods as a PETSc KSP."""

import dataclasses
import warnings
from typing import Any

from petsc4py import PETSc

from pbicgsafe.control.driver import Driver
from pbicgsafe.control.ranks import Ranks
from pbicgsafe.control.solve import Solve
from pbicgsafe.engine.petsc import is_reused
from pbicgsafe.errors import NotFinite, ZeroPivot, announced
from pbicgsafe.frontends.petsc import FromKSP, PetscSystem, fill
from pbicgsafe.frontends.petsc_checks import ranks_of
from pbicgsafe.frontends.petsc_criterion import REASONS, criterion_of
from pbicgsafe.methods.status import OVERFLOW
from pbicgsafe.names import DEFAULT_METHOD, SWITCH, preconditioner_name
from pbicgsafe.result import Result
from pbicgsafe.settings import Settings

_NEW_DRIVER = 2
"""What a solve may need first. An update is 1."""


def _ours(name: str | None) -> str | None:
    return None if name is None or str(name).lower() == "none" else preconditioner_name(str(name))


def _preconditioner(ksp: Any, A: Any, P: Any, ours: str | None) -> FromKSP:
    pc = ksp.getPC()
    if ksp.getNormType() != PETSc.KSP.NormType.UNPRECONDITIONED:
        raise ValueError("pbicgsafe.KSP supports only -ksp_norm_type unpreconditioned")
    if ksp.getPCSide() != PETSc.PC.Side.RIGHT:
        raise ValueError("pbicgsafe.KSP supports only -ksp_pc_side right")
    if ours and pc.getType() != PETSc.PC.Type.NONE:
        raise ValueError(
            f"pbicgsafe.KSP has its own {ours} and PETSc's {pc.getType()}. Choose one of them: "
            f"set -{pc.getOptionsPrefix() or ''}pc_type none, "
            f"or leave out -{ksp.getOptionsPrefix() or ''}ksp_pbicgsafe_pc."
        )
    null_spaces = A.getNullSpace(), A.getTransposeNullSpace()
    return FromKSP(pc, (A.getType(), pc.getType()), ours, P, bool(ours and is_reused(pc)), null_spaces)


def _share_ranks(A: Any, other: Any) -> bool:
    return other == A or A.getComm() == other.getComm()


def _setting(name: str) -> Any:
    def change(context: "KSP", value: str) -> None:
        changes: dict[str, Any] = {name: value}
        context.settings = dataclasses.replace(context.settings, **changes)

    return property(lambda context: getattr(context.settings, name), change)


class KSP:
    """The context for `-ksp_type python -ksp_python_type pbicgsafe.KSP`.

    Each argument is also an option, such as `-ksp_pbicgsafe_method`, and means what it does in `solve`.
    `pc` names one of our preconditioners, as M does there. It takes the place of PETSc's preconditioner.
    """

    def __init__(
        self,
        method: str = DEFAULT_METHOD,
        safeguards: bool = True,
        replace_every: int = Settings.replace_every,
        replace_until: int | None = None,
        product: str = "auto",
        *,
        pipeline: bool | str = "auto",
        trust_recurrence: bool | str = "auto",
        pc: str | None = None,
        s: int = Settings.s,
        memory_budget: float | None = None,
    ) -> None:
        self.pc = _ours(pc)
        self.settings = Settings(
            method,
            safeguards=safeguards,
            replace_every=replace_every,
            replace_until=replace_until,
            product=product,
            pipeline=pipeline,
            trust_recurrence=trust_recurrence,
            keep_last=True,
            s=s,
            memory_budget=memory_budget,
        )
        self.result: Result | None = None
        """The last solve's result, whose x is this rank's entries."""
        self._criterion: Any = None
        """Of the solve under way."""
        self._driver: Driver | None = None

    method, product = _setting("method"), _setting("product")

    @announced
    def create(self, ksp: Any) -> None:
        # With this norm PETSc chooses the right side, unless the caller has asked for another.
        ksp.setNormType(PETSc.KSP.NormType.UNPRECONDITIONED)
        if self.pc:
            ksp.getPC().setType(PETSc.PC.Type.NONE)

    def destroy(self, ksp: Any) -> None:
        """The next type of solver chooses its own norm."""
        ksp.setNormType(PETSc.KSP.NormType.DEFAULT)
        self.reset(ksp)

    @announced
    def reset(self, ksp: Any) -> None:
        if driver := self._driver:
            self._driver = None
            driver.close()

    @announced
    def setFromOptions(self, ksp: Any) -> None:
        with (ranks := ranks_of(ksp)).together:
            self._read_options(ksp)
            ranks.anywhere(**vars(self.settings), pc=self.pc)

    def _read_options(self, ksp: Any) -> None:
        database = PETSc.Options(ksp.getOptionsPrefix())
        for option, only in (("ksp_pc_side", "right"), ("ksp_norm_type", "unpreconditioned")):
            if database.getString(option, only).lower() != only:
                raise ValueError(f"pbicgsafe.KSP supports only -{option} {only}")

        def switch(option: str) -> Any:
            text = database.getString(option) or "true"
            return SWITCH.get(text.lower(), text)

        readers = {
            **dict.fromkeys(("method", "product"), database.getString),
            **dict.fromkeys(("replace_every", "replace_until", "s"), database.getInt),
            **dict.fromkeys(("pipeline", "trust_recurrence"), switch),
            "safeguards": database.getBool,
            "memory_budget": database.getReal,
        }
        options = {name: f"ksp_pbicgsafe_{name}" for name in readers}
        given = {name: readers[name](option) for name, option in options.items() if database.hasName(option)}
        self.settings = dataclasses.replace(self.settings, **given)
        if database.hasName("ksp_pbicgsafe_pc"):
            self.pc = _ours(database.getString("ksp_pbicgsafe_pc") or "")
            if self.pc and not database.hasName("pc_type"):
                ksp.getPC().setType(PETSc.PC.Type.NONE)

    def view(self, ksp: Any, viewer: Any) -> None:
        if viewer.getType() != PETSc.Viewer.Type.ASCII:
            return
        settings = self.settings
        lines = [f"method: {settings.method}", f"safeguards: {'on' if settings.safeguards else 'off'}"]
        if settings.method == "p-bicgsafe-rr":
            lines.append(f"m: {settings.replace_every}, M: {settings.replace_until}")
        if settings.method == "idr":
            lines.append(f"s: {settings.s}")
        if settings.method == DEFAULT_METHOD:
            lines.append(f"pipeline: {str(settings.pipeline).lower()}")
        if self.pc:
            chosen = f" ({self.result.preconditioner})" if self.pc == "auto" and self.result else ""
            lines.append(f"own preconditioner: {self.pc}{chosen}")
        if last := self.result:
            lines.append(f"last solve: {last.reason}, true residual {last.true_residual:.3e}")
            lines.append(
                f"{last.pipelined_iterations} of {last.iterations} iterations pipelined (progress: {last.progress})"
            )
            lines.append(f"{last.matvecs} products ({last.product}), {last.reductions} reductions")
        for line in lines:
            viewer.printfASCII(f"  {line}\n")

    @announced
    def buildSolution(self, ksp: Any, x: Any) -> None:
        if not x:
            raise ValueError("pbicgsafe.KSP needs a vector to build the solution in")
        if self._criterion and self._criterion.current:
            fill(x, self._criterion.build())
        else:
            ksp.getSolution().copy(x)

    def solve(self, ksp: Any, b: Any, x: Any) -> None:
        self._solve(ksp, b, x, "N")

    def solveTranspose(self, ksp: Any, b: Any, x: Any) -> None:
        self._solve(ksp, b, x, "T")

    def _set_up(self, ksp: Any, ranks: Ranks, A: Any, P: Any, b: Any, x: Any, trans: str) -> Solve:
        """Follow whatever objects and settings the KSP has been given since the last solve."""
        M, driver = _preconditioner(ksp, A, P, self.pc), self._driver
        criterion = self._criterion = criterion_of(ksp, ranks, M.types)
        if not driver or (driver.ranks, driver.settings) != (ranks, self.settings):
            need = _NEW_DRIVER
        else:
            need = driver.operators.given != (A, M) or driver.is_out_of_date()
        guess, same = x if ksp.getInitialGuessNonzero() else None, {}
        if ranks.size > 1:
            same = (
                vars(self.settings) | criterion.facts() | {"pc": self.pc, "x0": guess is None, "trans": trans}
            )
        most, is_observed = ranks.largest(need, criterion.observe is not None, **same)
        if not driver or most == _NEW_DRIVER:
            self.reset(ksp)
            driver = Driver(PetscSystem(A, ranks, self.settings.product, False), self.settings)
        if most:
            driver.update(A, M)
        self._driver = driver
        driver.choice.solves += 1
        return Solve(driver, criterion, b, guess, trans, bool(is_observed))

    @announced
    def _solve(self, ksp: Any, b: Any, x: Any, trans: str) -> None:
        outer, self.result = self._criterion, None
        (A, P), driver = ksp.getOperators(), self._driver
        ranks = driver.ranks if driver and _share_ranks(A, driver.operators.given[0]) else ranks_of(A)
        try:
            try:
                with ranks.together:
                    solve = self._set_up(ksp, ranks, A, P, b, x, trans)
                self.result = solve.result(status := solve.run(), solve.x)
            except BaseException as error:
                if self._driver:
                    self._driver.recover(error, trans)
                raise
            fill(x, solve.x)
            self._criterion.finish(status, solve.work)
        except NotFinite:
            # A reason and not an error, as from PETSc's own solvers: SNES and TS recover from it.
            self._criterion.fail(self._criterion.reason_for(OVERFLOW))
        except ZeroPivot as error:
            if ksp.getErrorIfNotConverged():
                raise
            self._criterion.fail(REASONS.DIVERGED_PCSETUP_FAILED)
            with ranks.together:  # a filter may make the warning an error
                if not ksp.getComm().rank:
                    warnings.warn(str(error), RuntimeWarning, stacklevel=3)
        finally:
            self._criterion = outer
