"""One solve. `Solve.run` is the whole of it, and `Solve._decide` says why it stops, restarts or falls back."""

import sys
from typing import Any

import numpy as np

from pbicgsafe import methods
from pbicgsafe.checks import require_finite_norm
from pbicgsafe.control.attempts import UNUSABLE, Plan
from pbicgsafe.control.costs import Demand
from pbicgsafe.control.criterion import Criterion
from pbicgsafe.control.cycle import Cycles
from pbicgsafe.control.driver import Driver
from pbicgsafe.control.progress import IN_X, NEVER
from pbicgsafe.engine.compiler import Array
from pbicgsafe.errors import NotFinite
from pbicgsafe.methods.space import RESIDUAL
from pbicgsafe.methods.status import (
    AT_LIMIT,
    AT_ROUNDING,
    BREAKDOWNS,
    CONVERGED,
    COSTLY,
    GAVE_UP,
    INEXACT,
    LATE,
    OVERFLOW,
    REASONS,
    RESIDUAL_GAP,
    RUNNING,
    STUCK,
    UNSCALED,
)
from pbicgsafe.result import Result

FUTILE_RESTARTS = 5
"""Give up after this many restarts in a row that did not lower the true residual by a tenth."""


class Solve:
    """Making it is the set-up, inside `Ranks.together`. If that or `run` raises, the driver has to `recover`."""

    _futile = _pipelined = _in_idr = 0
    _set_aside: tuple[float, Array] | None = None
    """The norm and the entries of a best x that was too large to start from."""

    def __init__(
        self, driver: Driver, criterion: Criterion, b: Any, x0: Any, trans: str, is_observed: bool
    ) -> None:
        """`is_observed` says whether the criterion has an observer on any rank."""
        b, self._guess, dtype = driver.system.entries(driver.operators, b, x0)
        if dtype != driver.operators.dtype:
            driver.update(*driver.operators.given, driver.plan, keeps_own=True)
        self.conjugated = trans == "H" and dtype.kind == "c"  # the conjugate of x solves with Aᵀ
        if self.conjugated:
            b, self._guess = (
                b.conj(),
                self._guess.conj() if isinstance(self._guess, np.ndarray) else self._guess,
            )
        self.driver, self.criterion, self.method = driver, criterion, driver.method
        self._transposed, self._is_observed = trans != "N", is_observed
        self._tests_in_python, side = criterion.judge is not None, driver.side(self._transposed)
        self.work = driver.workspace(self.method.rows, self._tests_in_python)
        self._may_be_stale = not (driver.operators.is_lent or driver.is_fresh or side.A is side.original)
        """Whether A is a copy that this solve has not made itself."""
        self.work.begin(b, self._guess, is_observed or side.A.opaque or bool(side.M and side.M.opaque))
        self.work.bind(side, self.method, driver.settings, self._guess is not None)
        self.x = self.work.x

    def run(self) -> int:
        """Returns the status, and leaves this rank's entries of the solution in `x`."""
        status = self._begin()
        while not status:
            status = self._decide(self._cycle())
        self._end(status)
        return status

    def _decide(self, status: int) -> int:
        """After a cycle: the status with which the solve ends, or `RUNNING` once the next cycle is set up."""
        p, criterion, plan = self.work.progress, self.criterion, self.driver.plan
        if status == UNSCALED:
            return self._scale()

        is_final = (
            status in (CONVERGED, AT_LIMIT)
            or (status == AT_ROUNDING and not self._may_do_better())
            or (status == GAVE_UP and not (criterion.may_be_overruled and self._has_another_preconditioner()))
            or (status in BREAKDOWNS and not p.safeguards)
            or (status == RESIDUAL_GAP and not p.keeps_best)
        )
        was_stale = (
            self._may_be_stale and (self._cycles.contradicted or not is_final) and self._read_again(plan)
        )
        if is_final or (status == OVERFLOW and criterion.is_hopeless()):
            return status
        if not p.best_norm:
            return CONVERGED
        if p.iteration >= p.maxiter:
            return AT_LIMIT

        # A pipelined cycle that has converged to nothing may have done so through an inexact operator.
        has_gained = p.best_norm < 0.9 * p.first_norm
        is_astray = status == RESIDUAL_GAP and not (has_gained or self.work.space.is_exact)
        if self.method.other_form and (status == INEXACT or is_astray):
            self.method = self.method.other_form
            return self._set_up()

        if status != COSTLY:
            self._futile = 0 if has_gained else self._futile + 1
        if self._futile >= FUTILE_RESTARTS or criterion.is_beyond_precision(p):
            if criterion.test_when_stuck(p.best_norm, self.work.best) == CONVERGED:
                return CONVERGED
            return STUCK if status == RESIDUAL_GAP else status

        self.work.space.restarts += 1
        plan = self.driver.plan
        has_failed = status == AT_ROUNDING or (plan.has_trials_left and not (has_gained or was_stale))
        if status in (LATE, COSTLY) or has_failed:
            self._give_up(0.0 if status == AT_ROUNDING else self._cycles.rate(), status == LATE)
        return self._set_up()

    def _has_another_preconditioner(self) -> bool:
        """A KSP's limit on growth may only have shown the present factors to be unstable."""
        plan = self.driver.plan
        return any(
            each.preconditioner in plan.rivals()
            for each in plan.attempts
            if each.is_trial and each not in plan.rates
        )

    def _may_do_better(self) -> bool:
        """Whether the rounding that a KSP would accept may be that of an x which only these factors have made large."""
        return not self._set_aside and self._has_another_preconditioner() and self._is_too_large()

    def _is_too_large(self) -> bool:
        """Whether the best x hides the tolerance in the rounding of A x, where a smaller x need not."""
        p, ε = self.work.progress, sys.float_info.epsilon
        could_be_met = self._has_b and p.tolerance > 100 * ε * p.b_norm
        return could_be_met and bool(p.best) and ε * self.work.size_of_terms() > p.tolerance

    # The steps of `run`

    def _begin(self) -> int:
        """Find the residual of x0, and return the criterion's verdict on it."""
        work, p, criterion, settings = self.work, self.work.progress, self.criterion, self.driver.settings
        work.space.reducer.finish_abandoned()
        p.maxiter, p.observed = min(criterion.maxiter, NEVER), criterion.observe is not None
        p.safeguards, p.keeps_best = settings.safeguards, settings.safeguards or self.method.confirms
        p.b_norm = work.norm(RESIDUAL)
        require_finite_norm(p.b_norm, "b")
        p.best_norm, self._has_b = p.b_norm, bool(p.b_norm)
        if self._guess is not None and (self._has_b or criterion.iterates_if_b_is_zero):
            work.start_from(self._guess)
            require_finite_norm(p.true_norm, "A times x0")
            p.b_norm = p.b_norm or p.best_norm
        criterion.begin(p)
        work.history().append(p.best_norm)
        self._cycles = Cycles(work, criterion, self.driver)
        if self._is_observed:
            work.show(criterion, p.best_norm, work.best)
            self.driver.ranks.anywhere()
        status = criterion.test(0, p.best_norm, work.best)
        return status or (CONVERGED if not p.best_norm else RUNNING if p.maxiter else AT_LIMIT)

    def _cycle(self) -> int:
        p, method, trust = self.work.progress, self.method, self.driver.settings.trust_recurrence
        if not (method.flexible or self.work.space.aim.scaled):  # a flexible method finds out by itself
            return UNSCALED
        # A recurrence that ran on an old copy of A is never trusted.
        trust = self.driver.operators.noisy if trust == "auto" else trust
        p.trusts_recurrence = trust and not self._may_be_stale
        first, status = p.iteration, self._cycles.run()
        if self._is_observed:  # an observer's exception has waited for this
            self.driver.ranks.anywhere()
        self._pipelined += (p.iteration - first) * method.pipelined
        self._in_idr += (p.iteration - first) * (method.name == "idr")
        return status

    def _scale(self) -> int:
        try:
            self.work.scale_operator()
        except NotFinite:
            if not self._give_up(UNUSABLE):
                raise
            self._set_up()
        return RUNNING

    def _read_again(self, plan: Plan) -> bool:
        """Take up the caller's matrix as it is now, with this plan's preconditioner or the next that can be built.

        Returns whether the size of the entries, or the kind of preconditioner, has changed.
        """
        driver, before = self.driver, (self.work.side.A.magnitude, self.driver.operators.preconditioner)
        driver.update(*driver.operators.given, plan)
        self.work.side, self._may_be_stale = driver.side(self._transposed), False
        if has_changed := (self.work.side.A.magnitude, driver.operators.preconditioner) != before:
            self.work.forget_the_scale()
        return has_changed

    def _give_up(self, rate: float, is_late: bool = False) -> bool:
        """Go on to the next attempt, if there is one."""
        driver, demand = self.driver, self._cycles.demand()
        if following := driver.choice.after(driver.plan, rate, demand, driver.block, is_late):
            self._fall_back(following, demand)
        return bool(following)

    def _fall_back(self, plan: Plan, demand: Demand) -> None:
        driver, p, own = self.driver, self.work.progress, self.driver.operators.own
        if plan.current.preconditioner == driver.plan.current.preconditioner:
            driver.plan = plan
            return
        is_too_large = self._is_too_large()
        with driver.ranks.together:
            if is_too_large:
                if not self._set_aside or p.best_norm < self._set_aside[0]:
                    self._set_aside = p.best_norm, self.work.best().copy()
                p.best, p.best_norm, p.has_residual = 0, p.b_norm, False
            driver.choice.give_up(self._cycles.flops() + (own.cost if own else 0), demand)
            self._read_again(plan)

    def _set_up(self) -> int:
        """Bind the next cycle. Another attempt gets restarts of its own, and its method perhaps more vectors."""
        driver, plan, earlier = self.driver, self.driver.plan, self.work
        with driver.ranks.together:
            if plan.current.method != self.method.name:
                is_first = plan.current.method == driver.method.name
                self.method = (
                    driver.method if is_first else methods.find(driver.settings, plan.current.method)
                )
            if (work := driver.workspace(self.method.rows, self._tests_in_python)) is not earlier:
                self.work = work
                work.take_over(earlier)
            work.bind(driver.side(self._transposed), self.method, driver.settings, True)
            if plan.current != self._cycles.plan.current or work is not earlier:
                self._cycles, self._futile = Cycles(work, self.criterion, driver), 0
        return RUNNING

    def _end(self, status: int) -> None:
        driver, work, p = self.driver, self.work, self.work.progress
        if self._set_aside and status != CONVERGED and self._set_aside[0] < p.best_norm:
            p.best_norm, self.x[:] = self._set_aside
        elif p.best != IN_X:
            self.x[:] = work.best() if p.best else 0
        if self.conjugated:
            np.conj(self.x, self.x)
        succeeded, has_moved = (
            status in (CONVERGED, AT_ROUNDING),
            driver.plan.current is not driver.plan.attempts[0],
        )
        if has_moved or driver.plan.rates:
            driver.choice.spent += self._cycles.flops()
            driver.plan = driver.plan.for_the_next_solve(succeeded)
        if not (has_moved and succeeded):
            driver.choice.wasted = 0.0
        work.end()

    def result(self, status: int, x: Any) -> Result:
        """`x` is the solution as the caller is to get it."""
        work, operators, header = self.work, self.driver.operators, self.work.vectors.header
        unit = work.progress.b_norm or 1.0
        result = object.__new__(Result)  # a frozen class's own constructor takes three times as long
        vars(result).update(
            x=x,
            reason=REASONS[status],
            iterations=work.progress.iteration,
            residuals=np.array([norm / unit for norm in work.history()]),
            true_residual=work.progress.best_norm / unit,
            matvecs=header.products,
            reductions=header.reductions,
            restarts=work.space.restarts,
            refreshes=work.space.take_refreshes(),
            method=self.driver.method.name,
            product=work.side.A.name,
            pipelined_iterations=self._pipelined,
            progress=work.space.progress if self._pipelined else "none",
            permuted=operators.permuted,
            cgs_iterations=0,
            idr_iterations=self._in_idr,
            preconditioner=operators.preconditioner,
        )
        return result
