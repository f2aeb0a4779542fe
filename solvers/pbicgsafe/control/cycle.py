"""One run of a method's loop, and the safeguards that are needed too seldom to be compiled.

`progress.report` sees every residual, and calls `review` only when one of these may have work to do.
"""

import math
import sys
from functools import partial

from pbicgsafe.control.attempts import SHORTEST_WAIT, Plan, is_late
from pbicgsafe.control.criterion import Criterion
from pbicgsafe.control.progress import FIRST_AUDIT, NEVER, NO_ROW
from pbicgsafe.control.workspace import Workspace
from pbicgsafe.methods.space import X
from pbicgsafe.methods.status import (
    AT_ROUNDING,
    CONVERGED,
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

    def __init__(self, work: Workspace, criterion: Criterion, plan: Plan, keep_last: bool) -> None:
        self.work, self.criterion, self.plan, self.keep_last = work, criterion, plan, keep_last
        p = work.progress
        self.first_iteration, self.first_norm = p.iteration, p.best_norm
        self._first_flops = work.vectors.header.flops
        self._next_look = p.iteration + SHORTEST_WAIT if p.safeguards and len(plan.attempts) > 1 else NEVER

    def run(self) -> int:
        """Run a cycle from the best x, and keep what is of use of it. Returns its status."""
        work, p = self.work, self.work.progress
        p.next_review = min(self._next_look, work.next_visit())
        status = work.iterate(self)
        status = p.status if status == STOPPED else status
        if status == CONVERGED and p.true_norm != p.best_norm:
            work.prefer_the_last()
        return status if status in (CONVERGED, AT_ROUNDING, UNSCALED) else self._salvage(status)

    def rate(self) -> float:
        """The logarithm by which the true residual has fallen in an iteration, in the attempt so far."""
        p = self.work.progress
        fall = math.log(self.first_norm) - math.log(p.best_norm or math.ulp(0))
        return fall / max(1, p.iteration - self.first_iteration)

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
        if p.iteration >= self._next_look and self._is_late(history):
            return LATE
        work.converter.visit(history, p.tolerance, p.maxiter, work.bind_again)
        p.next_review = min(self._next_look, work.next_visit())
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

    def _is_late(self, history: list[float]) -> bool:
        """It looks after the attempt's wait, and again each time that the attempt has grown by a quarter."""
        p, wait = self.work.progress, self.plan.current.wait(self.work.space.size)
        done, left = p.iteration - self.first_iteration, p.maxiter - p.iteration
        self._next_look = self.first_iteration + (wait if done < wait else done + 1 + done // 4)
        if min(done, left) < wait or not self.plan.after(0.0):  # nothing else could do better in what is left
            return False
        norms = [self.first_norm, *history[self.first_iteration + 1 :]]
        if (
            self.plan.current.is_trial
        ):  # its earlier cycles count only as far as the true residual has followed them
            earlier = self.work.space.first_iteration - self.first_iteration + 1
            norms[:earlier] = [max(norm, p.first_norm) for norm in norms[:earlier]]
        return is_late(norms, max(p.tolerance, sys.float_info.epsilon * p.b_norm), left)

    # After a cycle that has failed

    def _salvage(self, status: int) -> int:
        """Look for a better x among the last iterate and the copies. The last may even pass the test."""
        work, p = self.work, self.work.progress
        copies, is_examined = (p.latest, p.stalled), status == RESIDUAL_GAP
        wants_last = self.keep_last and p.iteration >= p.maxiter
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
