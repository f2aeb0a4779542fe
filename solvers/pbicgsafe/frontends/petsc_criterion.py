"""A KSP's own convergence test as the stopping criterion, with its monitors, and what it is told of a solve."""

import math
import sys
from collections.abc import Callable
from functools import partial
from typing import Any

from petsc4py import PETSc

from pbicgsafe.control.criterion import Criterion, Current
from pbicgsafe.control.cycle import AGREEMENT
from pbicgsafe.control.progress import GAIN, Progress
from pbicgsafe.control.ranks import Ranks
from pbicgsafe.control.workspace import Workspace
from pbicgsafe.engine.compiler import Array
from pbicgsafe.engine.petsc import has_default_test, may_have_monitors
from pbicgsafe.methods.space import TRIAL
from pbicgsafe.methods.status import (
    AT_LIMIT,
    AT_ROUNDING,
    CONVERGED,
    GAVE_UP,
    GROWN,
    OVERFLOW,
    RESIDUAL_GAP,
    RUNNING,
)

REASONS = PETSc.KSP.ConvergedReason
_SHELLS = {"python", "shell", "nest", "composite", "fieldsplit", "mg", "ksp", "galerkin"}
"""The types of Mat and PC that are the caller's own code, or are made of parts that the caller gives."""
_SLACK = 1.001
"""PETSc's ‖b‖ is rounded unlike ours."""
LARGEST_ROUNDING = 1e-5
"""PETSc's default rtol. A larger residual is never put down to rounding, however large x has grown."""
LEEWAY = 100.0
"""Once a restart can gain no more, a true residual within this factor of its rounding is put down to that."""


class DefaultTest(Criterion):
    """PETSc's, which remembers nothing. It is asked only near its limits, and about any norm."""

    iterates_if_b_is_zero = True
    current: Current | None = None
    """Only during a monitor or the test: building x from within a product would overwrite a vector in use."""
    _passed, _failed = REASONS.CONVERGED_ATOL, REASONS.DIVERGED_DTOL
    """The test's last reasons. A residual of exactly zero has converged even if the test never says so."""

    def __init__(self, ksp: Any, ranks: Ranks, is_watched: bool) -> None:
        self.rtol, self.atol, self._divtol, self.maxiter = ksp.getTolerances()
        self._ksp, self._ranks, self._is_watched = ksp, ranks, is_watched

    @property
    def observe(self) -> Any:  # type: ignore[override]
        return self._monitor if self._is_watched else None

    def facts(self) -> dict[str, Any]:
        """What has to be the same on every rank."""
        return {"the convergence test": type(self), "the KSP's tolerances": self._ksp.getTolerances()}

    def _call(
        self, function: Callable[[int, float], Any], iteration: int, norm: float, current: Current
    ) -> Any:
        self._ksp.setIterationNumber(iteration)
        self._ksp.setResidualNorm(norm)
        self.current = current
        try:
            return function(iteration, norm)
        finally:
            self.current = None

    def _monitor(self, iteration: int, norm: float, b_norm: float, current: Current) -> None:
        self._ksp.logConvergenceHistory(norm)
        self._call(self._ksp.monitor, iteration, norm, current)

    def build(self) -> Array:
        """The x of the call under way. Building it may apply the preconditioner, which must not ask in turn."""
        current, self.current = self.current, None
        assert current
        try:
            return current()
        finally:
            self.current = current

    def begin(self, p: Progress) -> None:
        """PETSc's tolerances are relative to ‖b‖ or to the first residual, as its options say."""
        super().begin(p)
        p.test_below = _SLACK * max(self.rtol * max(p.b_norm, p.best_norm), self.atol)
        p.test_above, p.test_from = self._divtol * min(p.b_norm, p.best_norm) / _SLACK, self.maxiter

    def test(self, iteration: int, norm: float, current: Current) -> int:
        if (reason := self._call(self._ksp.callConvergenceTest, iteration, norm, current)) > 0:
            self._passed = reason
        elif reason:
            self._failed = reason
        return CONVERGED if reason > 0 else GAVE_UP if reason else RUNNING

    def judge(self, work: Workspace, row: int, iteration: int, norm: float) -> int:
        if (status := self.test(iteration, norm, partial(work.form, row))) != CONVERGED:
            return status
        if not work.examine(row) < math.inf:
            return RESIDUAL_GAP
        return (
            CONVERGED
            if work.progress.trusts_recurrence
            else self._confirm(work, iteration, norm) or RESIDUAL_GAP
        )

    def _confirm(self, work: Workspace, iteration: int, norm: float) -> int:
        """By the true residual, once the recurrence's `norm` has passed."""
        return self._test_the_truth(work, iteration) or self._settle_for_rounding(work)

    def _test_the_truth(self, work: Workspace, iteration: int) -> int:
        return self.test(iteration, work.progress.true_norm, lambda: work.vectors[TRIAL])

    def _settle_for_rounding(self, work: Workspace) -> int:
        if not self.accepts_rounding(work):
            return RUNNING
        return CONVERGED if work.progress.true_norm <= work.progress.tolerance else AT_ROUNDING

    def accepts_rounding(self, work: Workspace) -> bool:
        p = work.progress
        if not (p.best and p.best_norm <= LARGEST_ROUNDING * p.b_norm):
            return False
        may_gain = p.keeps_best and p.iteration < p.maxiter and GAIN * p.best_norm < p.first_norm
        rounding = sys.float_info.epsilon * (work.size_of_terms() + p.b_norm)
        return p.best_norm <= (1.0 if may_gain else LEEWAY) * rounding

    def test_when_stuck(self, true_norm: float, current: Current) -> int:
        """The test may only have been waiting for a number of iterations."""
        return self.test(self.maxiter, true_norm, current)

    def is_beyond_precision(self, p: Progress) -> bool:
        return False

    def is_hopeless(self) -> bool:
        """Whether the PC has failed."""
        return self._ranks.anywhere(bool(self._ksp.getPC().getFailedReason()))

    def reason_for(self, status: int) -> int:
        if status == OVERFLOW:
            return REASONS.DIVERGED_PCSETUP_FAILED if self.is_hopeless() else REASONS.DIVERGED_NANORINF
        if status in (CONVERGED, AT_ROUNDING, GAVE_UP):
            return self._failed if status == GAVE_UP else self._passed
        if status in (AT_LIMIT, GROWN):
            return REASONS.DIVERGED_DTOL if status == GROWN else REASONS.DIVERGED_MAX_IT
        return REASONS.DIVERGED_BREAKDOWN

    def fail(self, reason: int) -> None:
        self._ksp.setResidualNorm(math.inf)
        self._ksp.setConvergedReason(reason)

    def finish(self, status: int, work: Workspace) -> None:
        ksp, history = self._ksp, work.history()
        if not self._is_watched:
            ksp.logConvergenceHistory(history[0])
            for norm in history[1:] if len(ksp.getConvergenceHistory()) else ():
                ksp.logConvergenceHistory(norm)
        ksp.setIterationNumber(len(history) - 1)
        ksp.setResidualNorm(history[-1] if status == CONVERGED else work.progress.best_norm)
        ksp.setConvergedReason(self.reason_for(status))


class CustomTest(DefaultTest):
    """The caller's, which may keep state. So it sees one norm in each iteration, unless that proves to be wrong."""

    may_be_overruled = False

    def begin(self, p: Progress) -> None:
        super().begin(p)
        p.test_from, p.tests_halfway = 0, False

    def _confirm(self, work: Workspace, iteration: int, norm: float) -> int:
        p = work.progress
        if p.true_norm <= (1 + AGREEMENT) * norm and not norm <= p.tolerance < p.true_norm:
            return CONVERGED
        return self._settle_for_rounding(work) or self._test_the_truth(work, iteration)

    def test_again(self, iteration: int, true_norm: float, current: Current) -> int:
        return RUNNING


def criterion_of(ksp: Any, ranks: Ranks, types: tuple[str, str]) -> DefaultTest:
    """`types` are those of A and the PC. A shell may read the KSP's iteration and norm, so it counts as a monitor."""
    if not has_default_test(ksp):
        return CustomTest(ksp, ranks, True)
    return DefaultTest(ksp, ranks, not _SHELLS.isdisjoint(types) or may_have_monitors(ksp))
