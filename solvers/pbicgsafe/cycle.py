"""One run of a method, from a start or a restart until a rule ends it. Each safeguard is a rule."""

import math
from typing import NamedTuple

from pbicgsafe.checkpoints import GAIN, Checkpoint, Checkpoints
from pbicgsafe.kernels.compiler import Array
from pbicgsafe.methods.base import HalfStep
from pbicgsafe.record import Record
from pbicgsafe.result import Breakdown, Inexact, Reason, Restart
from pbicgsafe.space import TRIAL, X
from pbicgsafe.stopping import AGREEMENT

MOST_GROWTH = 1e12
"""A residual that has grown by this much has left only four digits in x. Starting again is cheaper."""
FIRST_AUDIT = 1e-10
"""Rounding at the residual's peak may show this far below it. From there on, check once a decade."""
LAST_AUDIT = 10.0
"""This near the tolerance, the check at convergence comes soon enough."""
FORESIGHT = 4
"""A solve is never expected to take much more than this many times as long again."""
LEEWAY = 100.0
"""Once a restart can gain no more, a true residual within this factor of its rounding is put down to that."""


class Ending(NamedTuple):
    reason: Reason
    final: bool
    """Whether it ends the solve."""
    inexact: bool = False
    """Whether the flexible form has to take over."""


class Cycle:
    """A rule looks at the recurrence residual's norm, and returns an `Ending` or None."""

    def __init__(self, record: Record) -> None:
        self.record, self.work, self.stop = record, record.work, record.stop
        self.unit, self.iteration = self.work.residual_unit, record.iterations
        self.norm = self.peak = self.first_norm = record.norm
        self.ceiling = MOST_GROWTH * record.norm if record.settings.safeguards else math.inf
        self.gap = 0.0
        """After a near miss, the distance between the two residuals."""
        self.halfway_gap = 0.0
        """By how much the true residual of the last half step that was tested exceeded the recurrence's."""
        self.checkpoints = Checkpoints(self.work.vectors[X], self.work.spare_vectors, record.norm)
        self.audits = record.carries_on and not record.trusts
        self.contradicted = False
        """Whether a true residual has differed from the recurrence's."""
        self.next_forecast = 0 if self.work.unconverted else math.inf
        self.low = self.horizon = 0.0
        """Before the iteration `horizon`, a norm between `low` and `peak` concerns no rule but the test."""

    def run(self) -> Ending:
        work, settings = self.work, self.record.settings
        steps = work.method.iterate(work.space, settings)
        try:
            next(steps)  # the residual that it starts from is in the history already
            for square in steps:
                if isinstance(square, HalfStep):
                    ending = self._stop_halfway(math.sqrt(square.square) * self.unit)
                else:
                    norm = self._note(math.sqrt(square.real) * self.unit)
                    ending = self._obey_the_test(norm)
                    if not (ending or (self.low <= norm <= self.peak and self.iteration < self.horizon)):
                        ending = self._apply_the_other_rules(norm)
                if ending:
                    return ending
        except Breakdown as breakdown:
            ending = self._conclude(
                breakdown.reason, not (settings.safeguards or isinstance(breakdown, Restart))
            )
            return ending._replace(inexact=isinstance(breakdown, Inexact))
        raise AssertionError("a method never ends by itself")

    def _apply_the_other_rules(self, norm: float) -> Ending | None:
        """It ends by working out when the first of them can next have anything to do."""
        if ending := self._stop_at_the_limit() or self._restart_after_growth(norm) or self._audit(norm):
            return ending
        self._keep_a_checkpoint(norm)
        if self.iteration >= self.next_forecast:
            self._convert_once_it_pays(norm)
        self.low = max(FIRST_AUDIT * self.peak, self.checkpoints.norm / GAIN)
        self.horizon = min(self.stop.maxiter, self.next_forecast)
        return None

    def _note(self, norm: float) -> float:
        if not norm < math.inf:
            raise Breakdown(Reason.NON_FINITE)
        self.iteration, self.norm = self.iteration + 1, norm
        self.record.note(norm, self.work.trial)
        return norm

    def _trial(self) -> Array:
        return self.work.vectors[TRIAL]

    def _verdict_on(self, x: Array, iteration: int, norm: float) -> tuple[Reason | None, float]:
        """On an x whose recurrence residual has passed the test. Also returns the true residual's norm."""
        true_norm = self.record.examine(x)
        if not true_norm < math.inf:
            return None, true_norm
        verdict: Reason | None = Reason.CONVERGED
        if not self.record.trusts:
            verdict = self.stop.confirm(iteration, norm, true_norm, self._trial, self._is_rounding)
        if verdict is Reason.CONVERGED:
            self.record.prefer_last(true_norm)
        return verdict, true_norm

    def _is_rounding(self) -> bool:
        """Whether the best true residual is as small as it can be computed, and the test will settle for that."""
        record = self.record
        may_gain = (
            record.carries_on and self.iteration < self.stop.maxiter and GAIN * record.norm < self.first_norm
        )
        return self.stop.as_petsc and record.is_at_rounding(1.0 if may_gain else LEEWAY)

    def _stop_halfway(self, norm: float) -> Ending | None:
        """A half step counts as an iteration if the solve ends there. Otherwise it leaves no trace."""
        if self.stop.remembers or not norm + max(self.gap, self.halfway_gap) <= self.stop.threshold:
            return None
        iteration, x = self.iteration + 1, self.work.trial(TRIAL)
        verdict = self.stop.test(iteration, norm + self.gap, self._trial)
        if verdict is Reason.CONVERGED:
            verdict, true_norm = self._verdict_on(x, iteration, norm + self.gap)
            self.halfway_gap = true_norm - norm
        elif verdict:
            self.record.examine(x)
        if not verdict:
            return None
        self.record.note(norm, self._trial)
        return Ending(verdict, True)

    def _obey_the_test(self, norm: float) -> Ending | None:
        """Convergence has to be confirmed by the true residual."""
        verdict = self.stop.test(self.iteration, norm + self.gap, self.work.trial)
        if verdict is not Reason.CONVERGED:
            return self._conclude(verdict, True) if verdict else None
        verdict, true_norm = self._verdict_on(self.work.trial(), self.iteration, norm + self.gap)
        if verdict is Reason.CONVERGED or self.stop.forgave:
            return Ending(verdict or Reason.STAGNATION, True)
        if not verdict and self._is_a_near_miss(norm):
            return None
        return self._conclude(
            verdict or Reason.RESIDUAL_GAP, bool(verdict) or not self.record.carries_on, true_norm
        )

    def _is_a_near_miss(self, norm: float) -> bool:
        """It needs only a few more iterations, and a restart would forget the Krylov space."""
        if self.gap or not self.record.carries_on or self.iteration >= self.stop.maxiter:
            return False
        self.gap, self.record.residual_at_hand = self.work.gap(), False
        return 0 < self.gap < norm

    def _stop_at_the_limit(self) -> Ending | None:
        return self._conclude(Reason.MAX_ITERATIONS, True) if self.iteration >= self.stop.maxiter else None

    def _restart_after_growth(self, norm: float) -> Ending | None:
        if norm > self.peak:
            self.peak = norm
        return self._conclude(Reason.DIVERGED, False) if norm > self.ceiling else None

    def _audit(self, norm: float) -> Ending | None:
        """Restart if the two residuals have parted. A KSP's test may ask for steps beyond the tolerance."""
        if norm >= FIRST_AUDIT * self.peak or not self.audits:
            return None
        threshold = self.stop.threshold
        if norm <= LAST_AUDIT * threshold and (norm > threshold or self.gap):
            return None
        self.peak = norm / FIRST_AUDIT / 10
        true_norm = self.record.examine(self.work.trial())
        if true_norm < 10 * norm:
            return None
        if true_norm < math.inf and self._is_rounding():  # all that is left is for the recurrence to converge
            self.audits = False
            return None
        return self._conclude(Reason.RESIDUAL_GAP, False, true_norm)

    def _keep_a_checkpoint(self, norm: float) -> None:
        """So that a solve that fails can return nearly the best x that it has passed."""
        if self.record.carries_on and (pushed_out := self.checkpoints.offer(norm, self.iteration)):
            self._examine(pushed_out)

    def _convert_once_it_pays(self, norm: float) -> None:
        """The iterations still to come are forecast from the mean rate so far, which is seldom kept up.

        The first iteration gains far more than the others. It is left out, or while alone, counts as two.
        """
        done, history = self.iteration, self.record.history
        self.next_forecast = done + 1 + done // 4
        first, span = (history[1], done - 1) if done > 1 else (history[0], 2)
        to_come: float = min(FORESIGHT * done + 2, self.stop.maxiter - done)
        if 0 < self.stop.threshold < norm < first:
            rate = (math.log(first) - math.log(norm)) / span
            needed = math.log(norm) - math.log(self.stop.threshold)
            to_come = min(to_come, needed / rate + done / 2) if rate else to_come
        self.work.convert_for(to_come)

    def _examine(self, *checkpoints: Checkpoint) -> None:
        work = self.work
        for checkpoint in checkpoints:
            if checkpoint.beats(self.record.norm):
                work.vectors[work.method.free][:] = checkpoint.x
                self._compare(self.record.examine(work.trial(work.method.free)), checkpoint.norm)

    def _compare(self, true_norm: float, norm: float) -> None:
        self.contradicted |= not abs(true_norm - norm) <= AGREEMENT * norm

    def _conclude(self, reason: Reason, final: bool, true_norm: float | None = None) -> Ending:
        """Keep what is of use. `true_norm` is that of the x in row TRIAL, if it has been tested."""
        record, untested = self.record, true_norm is None and reason is not Reason.DIVERGED
        wants_last = record.settings.keep_last and self.iteration >= self.stop.maxiter
        if true_norm is None and not wants_last and self.checkpoints.beat(min(self.norm, record.norm)):
            self._examine(*self.checkpoints.take_all())
            if record.norm < self.norm:  # the last iterate is not worth a product
                return Ending(reason, final)
        if true_norm is None:
            true_norm = record.examine(self.work.trial())
        self._compare(true_norm, self.norm)
        if wants_last and true_norm < math.inf:
            record.prefer_last(true_norm)
        else:
            self._examine(*self.checkpoints.take_all())
        ask = untested and record.norm == true_norm and not self.stop.remembers
        passes = ask and self.stop.test(self.iteration, true_norm, record.best)
        return Ending(Reason.CONVERGED, True) if passes is Reason.CONVERGED else Ending(reason, final)
