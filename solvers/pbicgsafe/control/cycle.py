"""One run of a method's loop, and the safeguards that are needed too seldom to be compiled.

`progress.report` sees every residual, and calls `review` only when one of these may have work to do.
"""

import math
import sys
from functools import partial

from pbicgsafe.control.attempts import FORESIGHT, SHORTEST_WAIT, is_late, recent_rate, wait
from pbicgsafe.control.costs import Demand
from pbicgsafe.control.criterion import Criterion
from pbicgsafe.control.driver import Driver
from pbicgsafe.control.progress import FIRST_AUDIT, NEVER, NO_ROW
from pbicgsafe.control.workspace import Workspace
from pbicgsafe.methods.space import X
from pbicgsafe.methods.status import (
    AT_ROUNDING,
    CONVERGED,
    COSTLY,
    GAVE_UP,
    GROWN,
    LATE,
    RESIDUAL_GAP,
    RUNNING,
    STOPPED,
    UNSCALED,
)

LAST_AUDIT = 10.0
"""This near the tolerance, the check at convergence comes soon enough."""
AGREEMENT = 0.01
"""A true residual within this share of the recurrence's does not contradict it."""
MARGIN = 3.0
"""A copy of x is worth a product only if it promises a residual this many times smaller than the best."""


class Cycles:
    """Runs the cycles of one attempt."""

    contradicted = False
    """Whether a true residual has differed from the recurrence's."""

    def __init__(self, work: Workspace, criterion: Criterion, driver: Driver) -> None:
        self.work, self.criterion, self.driver, self.plan = work, criterion, driver, driver.plan
        p = work.progress
        self.first_iteration, self.first_norm = p.iteration, p.best_norm
        self._first_flops = work.vectors.header.flops
        has_others = p.safeguards and len(self.plan.attempts) > 1
        self._method_is_due = p.iteration + wait(work.space.size) if has_others else NEVER
        self._cost_is_due = NEVER
        """The iterations at which to ask whether the method is late, and whether another preconditioner is cheaper."""
        if has_others and self.plan.chooses:
            self._cost_is_due = p.iteration + self._patience(None)

    def run(self) -> int:
        """Run a cycle from the best x, and keep what is of use of it. Returns its status."""
        work, p = self.work, self.work.progress
        p.next_review = self._next_review()
        status = work.iterate(self)
        status = p.status if status == STOPPED else status
        if status == CONVERGED and p.true_norm != p.best_norm:
            work.prefer_the_last()
        return status if status in (CONVERGED, AT_ROUNDING, UNSCALED) else self._salvage(status)

    def rate(self) -> float:
        """The logarithm by which the true residual has fallen in an iteration, or less if that has slowed down."""
        p = self.work.progress
        fall = math.log(self.first_norm) - math.log(p.best_norm or math.ulp(0))
        mean = fall / max(1, p.iteration - self.first_iteration)
        return min(mean, max(mean / FORESIGHT, recent_rate(self._norms())))

    def demand(self, norm: float = math.inf) -> Demand:
        """What is left to do from the best x, or from a residual of this norm if that is smaller."""
        p, target = self.work.progress, math.log(self._target())
        norms = min(norm, p.best_norm), self.work.history()[0]
        fall, whole_fall = (max(0.0, math.log(each or math.ulp(0)) - target) for each in norms)
        return Demand(fall, whole_fall, max(1, self.driver.choice.solves), p.maxiter - p.iteration)

    def flops(self) -> int:
        """This rank's, in the attempt so far."""
        return self.work.vectors.header.flops - self._first_flops

    # What compiled code calls

    def show(self, row: float) -> None:
        self.work.show(self.criterion, self.work.progress.norm, partial(self.work.form, row))

    def test(self, row: float, iteration: float, norm: float) -> int:
        assert self.criterion.judge
        return self.criterion.judge(self.work, int(row), int(iteration), norm)

    def review(self) -> int:
        work, p = self.work, self.work.progress
        history = work.history()
        if p.status == RESIDUAL_GAP and not self._is_near_miss():
            return RESIDUAL_GAP
        if self._fails_an_audit():
            return RESIDUAL_GAP
        if p.iteration >= self._cost_is_due and self._is_costly():
            return COSTLY
        if p.iteration >= self._method_is_due and self._is_late():
            return LATE
        work.converter.visit(history, p.tolerance, p.maxiter, work.bind_again)
        p.next_review = self._next_review()
        return RUNNING

    def examine_pushed_out(self) -> None:
        self._examine_copies(self.work.progress.pushed_out)

    # The rules

    def _is_near_miss(self) -> bool:
        """Then a few more iterations will do, and a restart would forget much. A cycle is allowed one."""
        p = self.work.progress
        if not p.keeps_best or p.gap or p.iteration >= p.maxiter:
            return False
        p.gap = self.work.gap()
        return 0 < p.gap < p.norm

    def _fails_an_audit(self) -> bool:
        """Whether the two residuals have parted. A KSP's test may ask for steps beyond the tolerance."""
        p = self.work.progress
        is_nearly_done = p.norm <= LAST_AUDIT * p.tolerance and (p.norm > p.tolerance or p.gap)
        if p.norm >= p.audit_below * p.peak or is_nearly_done:
            return False
        p.peak = p.norm / FIRST_AUDIT / 10
        if (true_norm := self.work.examine(X)) < 10 * p.norm:
            return False
        if true_norm < math.inf and self.criterion.accepts_rounding(self.work):
            p.audit_below = 0.0  # all that is left is for the recurrence to converge
            return False
        return True

    def _next_review(self) -> int:
        return min(self._cost_is_due, self._method_is_due, self.work.next_visit())

    def _a_quarter_later(self) -> int:
        return (iteration := self.work.progress.iteration) + 1 + (iteration - self.first_iteration) // 4

    def _target(self) -> float:
        p = self.work.progress
        return max(p.tolerance, sys.float_info.epsilon * p.b_norm, math.ulp(0))

    def _norms(self) -> list[float]:
        """Of the attempt. Under M="auto", earlier cycles count only as far as the true residual followed them."""
        norms = [self.first_norm, *self.work.history()[self.first_iteration + 1 :]]
        if self.plan.chooses:
            earlier = self.work.space.first_iteration - self.first_iteration + 1
            norms[:earlier] = [max(norm, self.work.progress.first_norm) for norm in norms[:earlier]]
        return norms

    def _patience(self, demand: Demand | None) -> int:
        """The iterations before the attempt can be too costly, or be seen to miss the limit on the iterations."""
        limit = (self.work.progress.maxiter - self.first_iteration) // (FORESIGHT + 1)
        return min(self.driver.choice.patience(self.plan, demand), max(SHORTEST_WAIT, limit))

    def _is_costly(self) -> bool:
        norms, choice, self._cost_is_due = self._norms(), self.driver.choice, self._a_quarter_later()
        if (least := min(norms)) <= self._target():
            return False
        demand, done = self.demand(least), len(norms) - 1
        if choice.would_gain(self.plan, demand, recent_rate(norms), done, self.driver.block):
            return True
        self._cost_is_due = max(self._cost_is_due, self.first_iteration + self._patience(demand))
        return False

    def _is_late(self) -> bool:
        self._method_is_due, p, driver = self._a_quarter_later(), self.work.progress, self.driver
        if (left := p.maxiter - p.iteration) < wait(
            self.work.space.size
        ):  # nothing else could do better in those
            return False
        if not is_late(norms := self._norms(), self._target(), left):
            return False
        return bool(
            driver.choice.after(self.plan, recent_rate(norms), self.demand(min(norms)), driver.block, True)
        )

    # After a cycle that has failed

    def _salvage(self, status: int) -> int:
        """Look for a better x among the last iterate and the copies. The last may even pass the test."""
        work, p = self.work, self.work.progress
        copies, is_examined = (p.latest, p.stalled), status == RESIDUAL_GAP
        wants_last = self.driver.settings.keep_last and p.iteration >= p.maxiter
        if not (is_examined or wants_last) and self._promises(p.latest, min(p.norm, p.best_norm)):
            self._examine_copies(*copies)
            if p.best_norm < p.norm:  # the last iterate is not worth a product
                return status
            copies = NO_ROW, NO_ROW
        true_norm = p.true_norm if is_examined else work.examine(X)
        self._compare(true_norm, p.norm)
        if wants_last and true_norm < math.inf:
            work.prefer_the_last()
        else:
            self._examine_copies(*copies)
        may_pass = status not in (RESIDUAL_GAP, GAVE_UP, GROWN) and p.best_norm == true_norm
        passes = may_pass and self.criterion.test_again(p.iteration, true_norm, work.best) == CONVERGED
        return CONVERGED if passes else status

    def _promises(self, row: int, norm: float) -> bool:
        return row != NO_ROW and MARGIN * self.work.copied_norms.item(row) < norm

    def _examine_copies(self, *rows: int) -> None:
        for row in rows:
            if self._promises(row, self.work.progress.best_norm):
                self._compare(self.work.examine(row), self.work.copied_norms.item(row))

    def _compare(self, true_norm: float, norm: float) -> None:
        self.contradicted |= not abs(true_norm - norm) <= AGREEMENT * norm
