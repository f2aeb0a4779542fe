"""A KSP's own convergence test and monitors, and what it is told of a solve."""

import math
from collections.abc import Callable
from typing import Any

from petsc4py import PETSc

from pbicgsafe.control.driver import Outcome
from pbicgsafe.control.stopping import Current, Tolerance, Verdict
from pbicgsafe.engine.compiler import Array
from pbicgsafe.engine.petsc import has_default_test, may_have_monitors
from pbicgsafe.frontends.petsc_checks import anywhere
from pbicgsafe.result import Reason

REASONS = PETSc.KSP.ConvergedReason
_OWN_REASONS = {
    Reason.CONVERGED: REASONS.CONVERGED_ATOL,  # the residual is exactly zero
    Reason.MAX_ITERATIONS: REASONS.DIVERGED_MAX_IT,
    Reason.DIVERGED: REASONS.DIVERGED_DTOL,
}
_SHELLS = ("python", "shell", "nest", "composite", "fieldsplit", "mg", "ksp", "galerkin")
"""The types of Mat and PC that are the caller's own code, or are made of parts that the caller gives."""
_SLACK = 1.001
"""PETSc's ‖b‖ is rounded unlike ours."""


class _Caller:
    """Calls the KSP's monitors or test, which may ask for the x that their norm belongs to."""

    def __init__(self, ksp: Any) -> None:
        self.ksp = ksp
        self.current: Current | None = None
        """Only during those calls: building x from within a product would overwrite a vector in use."""

    def call(
        self, function: Callable[[int, float], Any], iteration: int, norm: float, current: Current
    ) -> Any:
        self.ksp.setIterationNumber(iteration)
        self.ksp.setResidualNorm(norm)
        self.current = current
        try:
            return function(iteration, norm)
        finally:
            self.current = None

    def monitor(self, iteration: int, norm: float, b_norm: float, current: Current) -> None:
        self.ksp.logConvergenceHistory(norm)
        self.call(self.ksp.monitor, iteration, norm, current)


class ConvergenceTest(Tolerance):
    as_petsc = True

    def __init__(self, ksp: Any) -> None:
        rtol, atol, self._divtol, maxiter = ksp.getTolerances()
        self._ksp, self._caller, self.remembers = ksp, _Caller(ksp), not has_default_test(ksp)
        # A shell may read the KSP's iteration number and norm, so it too has them kept up to date.
        has_shell = ksp.getPC().getType() in _SHELLS or ksp.getOperators()[0].getType() in _SHELLS
        watched = self.remembers or has_shell or may_have_monitors(ksp)
        super().__init__(rtol, atol, maxiter, self._caller.monitor if watched else None)

    @property
    def can_build(self) -> bool:
        return self._caller.current is not None

    def build(self) -> Array:
        """The x of the call under way. Building it may apply the preconditioner, which must not ask in turn."""
        current, self._caller.current = self._caller.current, None
        assert current
        try:
            return current()
        finally:
            self._caller.current = current

    def band(self, b_norm: float, first_norm: float) -> tuple[float, float]:
        """PETSc's tolerances are relative to one of the two norms, as its options say."""
        return _SLACK * self.threshold(max(b_norm, first_norm)), self._divtol * min(
            b_norm, first_norm
        ) / _SLACK

    def test(self, iteration: int, norm: float, b_norm: float, current: Current) -> Verdict | None:
        code = self._caller.call(self._ksp.callConvergenceTest, iteration, norm, current)
        return Verdict(Reason.CONVERGED if code > 0 else Reason.DIVERGED, code) if code else None

    def hopeless(self) -> bool:
        """Whether the PC has failed."""
        return anywhere(self._ksp.getComm().tompi4py(), bool(self._ksp.getPC().getFailedReason()))

    def reason_for(self, reason: Reason) -> int:
        if reason is Reason.NON_FINITE:
            return REASONS.DIVERGED_PCSETUP_FAILED if self.hopeless() else REASONS.DIVERGED_NANORINF
        return _OWN_REASONS.get(reason, REASONS.DIVERGED_BREAKDOWN)

    def fail(self, reason: int) -> None:
        self._ksp.setResidualNorm(math.inf)
        self._ksp.setConvergedReason(reason)

    def finish(self, outcome: Outcome) -> None:
        ksp, result, history = self._ksp, outcome.result, outcome.history
        if not self.observe:
            ksp.logConvergenceHistory(history[0])
            for norm in history[1:] if len(ksp.getConvergenceHistory()) else ():
                ksp.logConvergenceHistory(norm)
        ksp.setIterationNumber(result.iterations)
        ksp.setResidualNorm(history[-1] if result.converged else outcome.true_norm)
        ksp.setConvergedReason(outcome.code or self.reason_for(result.reason))
