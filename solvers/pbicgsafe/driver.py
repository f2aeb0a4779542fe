"""One solve: the first residual, and then cycles of a method until it is done or gives up."""

import sys
from typing import Any

import numpy as np

from pbicgsafe.checks import require_finite_norm
from pbicgsafe.cycle import Cycle, Ending
from pbicgsafe.kernels.compiler import Array
from pbicgsafe.methods.base import Method
from pbicgsafe.record import Record
from pbicgsafe.result import Reason, Result, Unscaled
from pbicgsafe.settings import Settings
from pbicgsafe.stopping import Tolerance
from pbicgsafe.workspace import Workspace

EPSILON = sys.float_info.epsilon
FUTILE_RESTARTS = 5
"""Give up after this many restarts in a row that did not lower the true residual by a tenth."""


class Driver:
    def __init__(
        self, work: Workspace, method: Method, stop: Tolerance, settings: Settings, b: Array
    ) -> None:
        self.work, self.method, self.stop = work, method, stop
        b_norm = work.begin(method, b)
        require_finite_norm(b_norm, "b")
        stop.begin(b_norm)
        self.record = Record(work, stop, settings, b_norm)
        self.futile = self.pipelined = self.in_relief = 0
        self.relieved: Method | None = None
        """The method that has stalled, while its relief has a turn."""

    def run(self, guess: Any) -> Result:
        """`guess` is this rank's entries of x0, "Mb", or None for zero on every rank."""
        record, counts = self.record, self.work.space.counts
        reason = self._begin(guess)
        unit = self.stop.b_norm or 1.0
        while not reason:
            before = record.norm
            ending = self._cycle()
            reason = ending.reason if ending.final else self._give_up(ending, before)
        return Result(
            x=record.best(),
            reason=reason,
            iterations=record.iterations,
            residuals=np.array([norm / unit for norm in record.history]),
            true_residual=record.norm / unit,
            matvecs=counts.products,
            reductions=counts.reductions,
            restarts=counts.restarts,
            refreshes=tuple(counts.refreshes),
            method=self.method.name,
            product=self.work.system.A.name,
            pipelined_iterations=self.pipelined,
            progress=self.work.space.progress if self.pipelined else "none",
            permuted=self.work.system.permuted,
            cgs_iterations=self.in_relief,
        )

    def _begin(self, guess: Any) -> Reason | None:
        """The reason to stop at x0, if there is one."""
        record, work = self.record, self.work
        if guess is not None and (record.norm or self.stop.as_petsc):
            record.x = (work.preconditioned_b() if isinstance(guess, str) else guess).astype(
                work.vectors.dtype
            )
            record.norm = work.true_residual(record.x)
            require_finite_norm(record.norm, "A times x0")
            if not self.stop.b_norm:
                self.stop.begin(record.norm)
        record.note(record.norm, record.best)
        reason = self.stop.test(0, record.norm, record.best)
        if reason or not record.norm or not self.stop.maxiter:
            return reason or (Reason.MAX_ITERATIONS if record.norm else Reason.CONVERGED)
        return None

    def _cycle(self) -> Ending:
        record, work, space = self.record, self.work, self.work.space
        if not (space.scaled or self.method.flexible):
            work.scale_operator(record.norm)
        self._start()
        first = record.iterations
        try:
            ending = (cycle := Cycle(record)).run()
        except Unscaled:
            self._fetch_residual()
            work.scale_operator(record.norm)
            return self._cycle()
        if self.method.pipelined:
            self.pipelined += record.iterations - first
        elif self.relieved:
            self.in_relief += record.iterations - first
        if work.system.may_be_stale and (cycle.contradicted or not ending.final):
            work.read_again()
        return ending

    def _start(self) -> None:
        record, space = self.record, self.work.space
        self._fetch_residual()
        self.work.start(self.method, record.x, record.norm)
        record.residual_at_hand = False
        space.target = min(space.unit, self.stop.threshold / self.work.residual_unit)
        space.first_iteration = record.iterations

    def _fetch_residual(self) -> None:
        """Put the true residual of the best x in the free row."""
        record, work = self.record, self.work
        if record.residual_at_hand:
            return
        if record.x is None:
            work.vectors[work.method.free][:] = work.b
        else:
            work.true_residual(record.x)
        record.residual_at_hand = True

    def _give_up(self, ending: Ending, before: float) -> Reason | None:
        """The reason to stop after a cycle that asks for another, or None once that is arranged."""
        record, stop = self.record, self.stop
        if not record.norm:
            return Reason.CONVERGED
        if ending.reason is Reason.NON_FINITE and stop.hopeless():
            return ending.reason
        if record.iterations >= stop.maxiter:
            return Reason.MAX_ITERATIONS
        gained = record.norm < 0.9 * before
        if self.method.other_form and (ending.inexact or self._is_astray(ending, gained)):
            self.method = self.method.other_form
            return None
        self.futile = 0 if gained else self.futile + 1
        # Rounding alone can make a residual of ε ‖b‖ look like zero, so only a KSP pursues a smaller one.
        at_precision = record.norm < 100 * EPSILON * stop.b_norm > 100 * stop.threshold > 0
        if self.futile < FUTILE_RESTARTS and (stop.as_petsc or not at_precision):
            self.work.space.counts.restarts += 1
            self._take_turns(ending.reason is Reason.STAGNATION, gained)
            return None
        if stop.settles_for(record.norm, record.best):
            return Reason.CONVERGED
        return Reason.STAGNATION if ending.reason is Reason.RESIDUAL_GAP else ending.reason

    def _take_turns(self, stalled: bool, gained: bool) -> None:
        """A method that has stalled hands over to its relief, which goes on for as long as it gains."""
        if stalled and self.method.relief:
            self.method, self.relieved = self.method.relief, self.method
        elif self.relieved and (stalled or not gained):
            self.method, self.relieved = self.relieved, None

    def _is_astray(self, ending: Ending, gained: bool) -> bool:
        """Whether a pipelined cycle has converged to nothing, through an operator that may be inexact."""
        return ending.reason is Reason.RESIDUAL_GAP and not (gained or self.work.space.operator.exact)
