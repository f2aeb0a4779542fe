"""One solve: cycles of a method for as long as the referee allows, and which form runs in each."""

from typing import Any, NamedTuple

import numpy as np

from pbicgsafe.checks import require_finite_norm
from pbicgsafe.control.referee import Ending, Referee
from pbicgsafe.control.stopping import Tolerance, Verdict
from pbicgsafe.control.workspace import Workspace
from pbicgsafe.engine.compiler import Array
from pbicgsafe.methods.base import Method
from pbicgsafe.methods.breakdowns import Unscaled
from pbicgsafe.result import Reason, Result
from pbicgsafe.settings import Settings


class Outcome(NamedTuple):
    """The result, whose x is this rank's entries, and what a KSP needs beside it."""

    result: Result
    code: int
    history: list[float]
    true_norm: float


class Driver:
    def __init__(
        self, work: Workspace, method: Method, tolerance: Tolerance, settings: Settings, b: Array
    ) -> None:
        self.work, self.method, self.settings = work, method, settings
        b_norm = work.begin(method, b)
        require_finite_norm(b_norm, "b")
        self.referee = Referee(work, tolerance, settings, b_norm)
        self.pipelined = self.in_relief = 0
        self.relieved: Method | None = None
        """The method that has stalled, while its relief has a turn."""

    def run(self, guess: Any) -> Outcome:
        verdict = self.referee.begin(guess)
        while not verdict:
            verdict = self._arrange_the_next(self._cycle())
        return self._outcome(verdict)

    def _cycle(self) -> Ending:
        referee, best, work = self.referee, self.referee.best, self.work
        best.fetch_residual()
        if not (work.space.aim.scaled or self.method.flexible):
            work.scale_operator(best.norm)
        first = referee.iterations
        work.start(self.method, best.x, best.norm, referee.threshold, first)
        try:
            ending = referee.run_cycle(work.loop(self.settings))
        except Unscaled:  # before its first iteration, so row RESIDUAL is as it was
            work.scale_operator(best.norm)
            return self._cycle()
        if self.method.pipelined:
            self.pipelined += referee.iterations - first
        elif self.relieved:
            self.in_relief += referee.iterations - first
        if work.system.may_be_stale and (referee.contradicted or not ending.final):
            work.read_again()
        return ending

    def _arrange_the_next(self, ending: Ending) -> Verdict | None:
        """Returns the verdict if there is to be no other cycle."""
        referee, reason = self.referee, ending.verdict.reason
        if verdict := referee.forbids_another_cycle(ending):
            return verdict
        # A pipelined cycle that has converged to nothing may have done so through an inexact operator.
        astray = reason is Reason.RESIDUAL_GAP and not (referee.has_gained or self.work.space.operator.exact)
        if self.method.other_form and (ending.inexact or astray):
            self.method = self.method.other_form
            return None
        if verdict := referee.forbids_a_restart(ending):
            return verdict
        self.work.space.restarts += 1
        self._take_turns(reason is Reason.STAGNATION, referee.has_gained)
        return None

    def _take_turns(self, stalled: bool, gained: bool) -> None:
        """A method that has stalled hands over to its relief, which goes on for as long as it gains."""
        if stalled and self.method.relief:
            self.method, self.relieved = self.method.relief, self.method
        elif self.relieved and (stalled or not gained):
            self.method, self.relieved = self.relieved, None

    def _outcome(self, verdict: Verdict) -> Outcome:
        referee, space, system = self.referee, self.work.space, self.work.system
        history, unit = referee.history().copy(), referee.b_norm or 1.0
        result = Result(
            x=referee.best.entries(),
            reason=verdict.reason,
            iterations=referee.iterations,
            residuals=np.array([norm / unit for norm in history]),
            true_residual=referee.best.norm / unit,
            matvecs=space.vectors.header.products,
            reductions=space.vectors.header.reductions,
            restarts=space.restarts,
            refreshes=space.take_refreshes(),
            method=self.method.name,
            product=system.A.name,
            pipelined_iterations=self.pipelined,
            progress=space.progress if self.pipelined else "none",
            permuted=system.permuted,
            cgs_iterations=self.in_relief,
        )
        return Outcome(result, verdict.code, history, referee.best.norm)
