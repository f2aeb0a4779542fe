"""One solve: cycles of a method for as long as the referee allows, and which method and preconditioner run in each."""

import math
from typing import Any, NamedTuple

import numpy as np

from pbicgsafe import methods
from pbicgsafe.checks import require_finite_norm
from pbicgsafe.control import patience
from pbicgsafe.control.referee import Ending, Referee
from pbicgsafe.control.stopping import Tolerance, Verdict
from pbicgsafe.control.workspace import Workspace
from pbicgsafe.engine.compiler import Array
from pbicgsafe.errors import NotFinite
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
        self.name, self.pipelined, self.in_idr = method.name, 0, 0
        self._may_overrule_divergence = not tolerance.remembers

    def run(self, guess: Any) -> Outcome:
        verdict = self.referee.begin(guess)
        self._try_from_here()
        while not verdict:
            verdict = self._arrange_the_next(self._cycle())
        if not verdict.passed:
            self.work.system.ladder.forget()
        return self._outcome(verdict)

    def _try_from_here(self) -> None:
        """A method and a preconditioner begin their trial. It has an end only if another is left to try."""
        referee, system = self.referee, self.work.system
        referee.start_afresh()
        self._began = referee.iterations, referee.best.norm
        self._patience: patience.Patience | None = None
        if system.ladder.is_open:
            self._patience = patience.with_a_preconditioner(referee.iterations)
        elif self.method.relief:
            self._patience = patience.with_a_method(referee.iterations, system.size)

    def _scale(self) -> bool:
        """False if the preconditioner is beyond any scale, and there is another."""
        try:
            self.work.scale_operator(self.referee.best.norm)
        except NotFinite:
            if not self._climb():
                raise
            return False
        return True

    def _cycle(self) -> Ending:
        referee, best, work = self.referee, self.referee.best, self.work
        best.fetch_residual()
        if not (work.space.aim.scaled or self.method.flexible or self._scale()):
            return self._cycle()
        first = referee.iterations
        work.start(self.method, best.x, best.norm, referee.threshold, first)
        try:
            ending = referee.run_cycle(work.loop(self.settings), self._patience)
        except Unscaled:  # before its first iteration, so row RESIDUAL is as it was
            self._scale()
            return self._cycle()
        self.pipelined += (referee.iterations - first) * self.method.pipelined
        self.in_idr += (referee.iterations - first) * (self.method.name == "idr")
        if work.system.may_be_stale and (referee.contradicted or not ending.final):
            work.read_again()
        return ending

    def _arrange_the_next(self, ending: Ending) -> Verdict | None:
        """Returns the verdict if there is to be no other cycle."""
        referee, reason = self.referee, ending.verdict.reason
        if reason is Reason.DIVERGED and self._may_overrule_divergence and self.work.system.ladder.is_open:
            # PETSc's limit on growth has only shown the factors to be unstable.
            ending = ending._replace(final=False)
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
        is_late = reason is Reason.STAGNATION
        if (is_late or not referee.has_gained) and not self._climb() and is_late and self.method.relief:
            self.method = methods.find(self.settings, self.method.relief)
            self.work.make_room(self.method.rows)
            self._try_from_here()
        return None

    def _climb(self) -> bool:
        """Go on to another preconditioner, if the choice is ours and there is one."""
        (iterations, norm), referee, ladder = self._began, self.referee, self.work.system.ladder
        if not ladder.is_open:
            return False
        ladder.move_on(math.log(norm / referee.best.norm) / max(1, referee.iterations - iterations))
        self.work.read_again()
        self._try_from_here()
        return True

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
            method=self.name,
            product=self.work.side.A.name,
            pipelined_iterations=self.pipelined,
            progress=space.progress if self.pipelined else "none",
            permuted=system.permuted,
            idr_iterations=self.in_idr,
            preconditioner=system.preconditioner,
        )
        return Outcome(result, verdict.code, history, referee.best.norm)
