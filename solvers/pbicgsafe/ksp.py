"""The methods as a PETSc KSP."""

import dataclasses
import warnings
from typing import Any

from petsc4py import PETSc

from pbicgsafe.engine.petsc import is_reused
from pbicgsafe.errors import NotFinite, ZeroPivot, announced
from pbicgsafe.frontends import petsc
from pbicgsafe.frontends.petsc_preconditioner import Prepared
from pbicgsafe.frontends.petsc_test import REASONS, ConvergenceTest
from pbicgsafe.names import DEFAULT_METHOD, SWITCH, preconditioner_name
from pbicgsafe.result import Reason, Result
from pbicgsafe.settings import Settings
from pbicgsafe.solver import Solver


class _Follower:
    """Keeps a solver in step with whatever objects a KSP is given."""

    def __init__(self) -> None:
        self.solver: Solver | None = None
        self.objects: tuple[Any, ...] = ()
        self.choices: tuple[Any, ...] = ()

    def solver_for(self, ksp: Any, settings: Settings, ours: str | None) -> Solver:
        (A, P), pc = ksp.getOperators(), ksp.getPC()
        null_spaces = A.getNullSpace(), A.getTransposeNullSpace()
        objects = A, A.getType(), P, pc, pc.getType(), null_spaces, ours and is_reused(pc)
        if (settings, ours) != self.choices:
            self.close()
            self.choices = settings, ours
        if self.solver and objects == self.objects:
            return self.solver
        if ours and pc.getType() != PETSc.PC.Type.NONE:
            raise ValueError(
                f"pbicgsafe.KSP has its own {ours} and PETSc's {pc.getType()}. Choose one of them: "
                f"set -{pc.getOptionsPrefix() or ''}pc_type none, "
                f"or leave out -{ksp.getOptionsPrefix() or ''}ksp_pbicgsafe_pc."
            )
        M = Prepared(pc, ours, null_spaces)
        if self.solver and A.getComm() == self.objects[0].getComm():
            self.solver.update(A, M)
        else:
            self.close()
            self.solver = Solver(A, M, **vars(settings))
        self.objects = objects
        return self.solver

    def close(self) -> None:
        if self.solver:
            self.solver.close()
        self.solver, self.objects = None, ()


def _ours(name: str | None) -> str | None:
    return None if name is None or str(name).lower() == "none" else preconditioner_name(str(name))


def _require_right_side(ksp: Any) -> None:
    if ksp.getNormType() != PETSc.KSP.NormType.UNPRECONDITIONED:
        raise ValueError("pbicgsafe.KSP supports only -ksp_norm_type unpreconditioned")
    if ksp.getPCSide() != PETSc.PC.Side.RIGHT:
        raise ValueError("pbicgsafe.KSP supports only -ksp_pc_side right")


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
        )
        self.result: Result | None = None
        """The last solve's result, whose x is this rank's entries."""
        self._test: ConvergenceTest | None = None
        self._follower = _Follower()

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
        self._follower.close()

    @announced
    def setFromOptions(self, ksp: Any) -> None:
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
        if self._test and self._test.can_build:
            petsc.fill(x, self._test.build())
        else:
            ksp.getSolution().copy(x)

    def solve(self, ksp: Any, b: Any, x: Any) -> None:
        self._solve(ksp, b, x, transposed=False)

    def solveTranspose(self, ksp: Any, b: Any, x: Any) -> None:
        self._solve(ksp, b, x, transposed=True)

    @announced
    def _solve(self, ksp: Any, b: Any, x: Any, transposed: bool) -> None:
        _require_right_side(ksp)
        test, outer = ConvergenceTest(ksp), self._test
        self._test, self.result = test, None
        try:
            solver = self._follower.solver_for(ksp, self.settings, self.pc)
            outcome = solver.solve_under(test, b, x if ksp.getInitialGuessNonzero() else None, transposed)
        except NotFinite:
            # A reason and not an error, as from PETSc's own solvers: SNES and TS recover from it.
            test.fail(test.reason_for(Reason.NON_FINITE))
        except ZeroPivot as error:
            if ksp.getErrorIfNotConverged():
                raise
            test.fail(REASONS.DIVERGED_PCSETUP_FAILED)
            if not ksp.getComm().rank:
                warnings.warn(str(error), RuntimeWarning, stacklevel=3)
        else:
            self.result = outcome.result
            petsc.fill(x, outcome.result.x)
            test.finish(outcome)
        finally:
            self._test = outer
