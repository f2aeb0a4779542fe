"""The methods as a PETSc KSP."""

import dataclasses
import math
import warnings
from collections.abc import Callable
from typing import Any

from petsc4py import PETSc

from pbicgsafe.errors import NotFinite, ZeroPivot, announced
from pbicgsafe.frontends import petsc
from pbicgsafe.frontends.petsc_checks import anywhere
from pbicgsafe.frontends.petsc_preconditioner import Prepared
from pbicgsafe.kernels.compiler import Array
from pbicgsafe.names import DEFAULT_METHOD, SWITCH, preconditioner_name
from pbicgsafe.operators.petsc_arrays import has_default_test, is_reused
from pbicgsafe.result import Reason, Result
from pbicgsafe.settings import Settings
from pbicgsafe.solver import Solver
from pbicgsafe.stopping import Current, Tolerance

_REASONS = PETSc.KSP.ConvergedReason
_OWN_REASONS = {
    Reason.CONVERGED: _REASONS.CONVERGED_ATOL,  # the residual is exactly zero
    Reason.MAX_ITERATIONS: _REASONS.DIVERGED_MAX_IT,
    Reason.DIVERGED: _REASONS.DIVERGED_DTOL,
}


class _ConvergenceTest(Tolerance):
    """The KSP's own monitors and test, which may ask for the x that their norm belongs to."""

    as_petsc = True

    def __init__(self, ksp: Any) -> None:
        rtol, atol, _, maxiter = ksp.getTolerances()
        super().__init__(rtol, atol, maxiter, self._monitor)
        self.ksp, self.remembers = ksp, not has_default_test(ksp)
        self.verdict = self.passed = _REASONS.ITERATING
        """The last, and the last that said converged."""
        self.current: Current | None = None
        """Only during their calls: building x from within a product would overwrite a vector in use."""

    def _call(
        self, function: Callable[[int, float], Any], iteration: int, norm: float, current: Current
    ) -> Any:
        self.ksp.setIterationNumber(iteration)
        self.ksp.setResidualNorm(norm)
        self.current = current
        try:
            return function(iteration, norm)
        finally:
            self.current = None

    def build(self) -> Array:
        """That may apply the preconditioner, which must not ask for x in turn."""
        current, self.current = self.current, None
        assert current
        try:
            return current()
        finally:
            self.current = current

    def _monitor(self, iteration: int, norm: float, current: Current) -> None:
        self.last_norm = norm
        self.ksp.logConvergenceHistory(norm)
        self._call(self.ksp.monitor, iteration, norm, current)

    def test(self, iteration: int, norm: float, current: Current) -> Reason | None:
        self.verdict = self._call(self.ksp.callConvergenceTest, iteration, norm, current)
        if self.verdict > 0:
            self.passed = self.verdict
            return Reason.CONVERGED
        return Reason.DIVERGED if self.verdict else None

    def hopeless(self) -> bool:
        """Whether the PC has failed."""
        return anywhere(self.ksp.getComm().tompi4py(), bool(self.ksp.getPC().getFailedReason()))

    def settles_for(self, norm: float, current: Current) -> bool:
        self.test(self.maxiter, norm, current)
        self.verdict = max(self.verdict, _REASONS.ITERATING)
        return bool(self.verdict)

    def petsc_reason(self, reason: Reason) -> int:
        if self.forgave:
            return self.passed
        if reason is Reason.NON_FINITE:
            return _REASONS.DIVERGED_PCSETUP_FAILED if self.hopeless() else _REASONS.DIVERGED_NANORINF
        if self.verdict < 0 or (self.verdict > 0 and reason is Reason.CONVERGED):
            return self.verdict
        return _OWN_REASONS.get(reason, _REASONS.DIVERGED_BREAKDOWN)


class _Follower:
    """Keeps a solver for A, or for its transpose, in step with whatever objects a KSP is given."""

    def __init__(self, transposed: bool) -> None:
        self.transposed = transposed
        self.solver: Solver | None = None
        self.objects: tuple[Any, ...] = ()
        self.choices: tuple[Any, ...] = ()

    def solver_for(self, ksp: Any, settings: Settings, ours: str | None) -> Solver:
        (A, P), pc = ksp.getOperators(), ksp.getPC()
        null_space = A.getTransposeNullSpace() if self.transposed else A.getNullSpace()
        objects = A, A.getType(), P, pc, pc.getType(), null_space, ours and is_reused(pc)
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
        matrix = PETSc.Mat().createTranspose(A) if self.transposed else A
        M = Prepared(pc, ours, null_space, self.transposed)
        if self.solver and A.getComm() == self.objects[0].getComm():
            self.solver.update(matrix, M)
        else:
            self.close()
            self.solver = Solver(matrix, M, **vars(settings))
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
    `pc` is "jacobi" or "ilu", as M is there. It takes the place of PETSc's preconditioner.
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
        )
        self.result: Result | None = None
        """The last solve's result, whose x is this rank's entries."""
        self._test: _ConvergenceTest | None = None
        self._followers = _Follower(transposed=False), _Follower(transposed=True)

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
        for follower in self._followers:
            follower.close()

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
            **dict.fromkeys(("replace_every", "replace_until"), database.getInt),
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
        if settings.method == DEFAULT_METHOD:
            lines.append(f"pipeline: {str(settings.pipeline).lower()}")
        if self.pc:
            lines.append(f"own preconditioner: {self.pc}")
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
        if self._test and self._test.current:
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
        stop, outer = _ConvergenceTest(ksp), self._test
        self._test, self.result = stop, None
        try:
            solver = self._followers[transposed].solver_for(ksp, self.settings, self.pc)
            self.result = result = solver.solve_under(stop, b, x if ksp.getInitialGuessNonzero() else None)
        except NotFinite:
            # A reason and not an error, as from PETSc's own solvers: SNES and TS recover from it.
            ksp.setResidualNorm(math.inf)
            ksp.setConvergedReason(stop.petsc_reason(Reason.NON_FINITE))
            return
        except ZeroPivot as error:
            if ksp.getErrorIfNotConverged():
                raise
            ksp.setResidualNorm(math.inf)
            ksp.setConvergedReason(_REASONS.DIVERGED_PCSETUP_FAILED)
            if not ksp.getComm().rank:
                warnings.warn(str(error), RuntimeWarning, stacklevel=3)
            return
        finally:
            self._test = outer
        petsc.fill(x, result.x)
        ksp.setIterationNumber(result.iterations)
        ksp.setResidualNorm(stop.last_norm if result.converged else result.true_residual * stop.b_norm)
        ksp.setConvergedReason(stop.petsc_reason(result.reason))
