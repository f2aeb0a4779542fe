"""Plain methods: Python functions that take `reduce`. They run on the library's operators, on any number of ranks."""

import math
import traceback
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from pbicgsafe import Reason, Solver
from pbicgsafe.errors import UserError
from pbicgsafe.instruments import Instruments, Steps
from pbicgsafe_bench.experiments.solvers import calling, users
from pbicgsafe_bench.experiments.solvers.lockstep import Lockstep, Parted
from pbicgsafe_bench.experiments.solvers.timeline import Timeline
from pbicgsafe_bench.experiments.solvers.trial import Answer, Trial
from pbicgsafe_bench.plain import FUNCTIONS
from pbicgsafe_bench.terms.methods import label
from pbicgsafe_bench.terms.text import last_line

MOST_UNDER_WAY = 32
"""Sums. A method that has more has forgotten to wait for them."""
MOST_PRODUCTS = 20
"""For each of `maxiter` iterations. This stops a method that never reports an iteration."""


class _Operator(LinearOperator):
    """A or M, as the method sees it. Its shape is that of this rank's entries."""

    def __init__(self, apply: Callable[[np.ndarray], np.ndarray], b: np.ndarray) -> None:
        super().__init__(b.dtype, b.shape * 2)
        self._apply, self._like = apply, (b.shape, b.dtype)

    def __matmul__(self, other: Any) -> Any:
        """SciPy's checks would cost as much as a small product."""
        is_usual = type(other) is np.ndarray and (other.shape, other.dtype) == self._like
        return self._apply(other) if is_usual else super().__matmul__(other)

    def _matvec(self, vector: np.ndarray) -> np.ndarray:
        if not np.can_cast(vector.dtype, self.dtype, "same_kind"):
            raise TypeError(f"A and M take vectors of {self.dtype}, not of {vector.dtype}")
        return self._apply(vector.ravel())

    def _rmatvec(self, vector: np.ndarray) -> np.ndarray:
        raise NotImplementedError("a function that takes `reduce` gets no transpose of A or M")


class Sum:
    """What `reduce` returns."""

    def __init__(self, finish: Callable[[], Any]) -> None:
        self._finish, self._sums = finish, None

    def wait(self) -> Any:
        """The sums over all ranks, in the shape in which this rank gave its shares."""
        if self._sums is None:
            self._sums = self._finish()
        return self._sums

    def __iter__(self) -> Any:
        raise TypeError("`reduce` only starts a sum. Call `wait()` on its result to get the numbers")


class _Run:
    """One solve. The method calls `multiply`, `precondition`, `reduce` and `callback`."""

    def __init__(self, kept: "Kept", is_timed: bool) -> None:
        self.trial, self.steps, self.x_of = kept.trial, kept.steps, kept.x_of
        self.timeline: Timeline | None = None
        self.lockstep = Lockstep(self.steps.ranks, is_timed)
        self.maxiter, self.observe = self.trial.protocol["maxiter"], self.trial.hooks.get("observe")
        self.most_products = self.trial.protocol.get("products", MOST_PRODUCTS * (self.maxiter + 1))
        self.products = self.applications = self.reductions = self.iterations = 0
        self.has_overlapped = self.is_inside = False
        self.under_way: dict[int, Callable[[], np.ndarray]] = {}
        self.norms, self.last = [1.0], np.zeros_like(kept.b)

    @property
    def completed(self) -> int:
        """Its iterations so far. With no callback, two products count as one."""
        return self.iterations or self.products // 2

    def _apply(self, step: Callable[[np.ndarray], np.ndarray], kind: str, vector: np.ndarray) -> np.ndarray:
        began = self.timeline.begin(kind) if self.timeline else 0.0
        self.is_inside, self.has_overlapped = True, self.has_overlapped or bool(self.under_way)
        result = step(vector)
        self.is_inside = False
        if self.timeline:
            self.timeline.add(kind, began)
        return result

    def multiply(self, vector: np.ndarray) -> np.ndarray:
        self.lockstep.before("multiplied by A", self.completed)
        if self.products == self.most_products:
            raise calling.Spent
        self.products += 1
        return self._apply(self.steps.multiply, "product", vector)

    def precondition(self, vector: np.ndarray) -> np.ndarray:
        self.lockstep.before("applied M", self.completed)
        self.applications += 1
        return self._apply(self.steps.precondition, "preconditioner", vector)

    def reduce(self, shares: Any) -> Sum:
        timeline = self.timeline
        began, given = timeline.begin("start") if timeline else 0.0, np.asarray(shares)
        if given.dtype.kind not in "biufc":
            raise TypeError(f"`reduce` takes numbers, not {shares!r:.60}")
        if len(self.under_way) == MOST_UNDER_WAY:
            raise RuntimeError(f"it has started {MOST_UNDER_WAY} sums that it never waited for")
        flat = given.astype(complex if given.dtype.kind == "c" else float, copy=False).ravel()
        deed = f"started a sum of {flat.size} of {flat.dtype}" if self.lockstep.compares else ""
        self.lockstep.before(deed, self.completed)
        self.reductions = number = self.reductions + 1
        self.under_way[number] = self.steps.start(flat)
        if timeline:
            timeline.add("start", began, flat.size, number)

        def finish() -> Any:
            began = timeline.begin("wait") if timeline else 0.0
            sums = self.under_way.pop(number)().reshape(given.shape)[()]
            if timeline:
                timeline.add("wait", began, flat.size, number)
            return sums

        return Sum(finish)

    def callback(self, x: Any, residual: float | None = None) -> None:
        """An iteration has ended. Without the method's own relative `residual`, the history is of the true one."""
        self.lockstep.before("called `callback`", self.completed)
        if self.iterations == self.maxiter:
            raise calling.Spent
        if np.shape(x) == self.last.shape:
            self.last = x
        elif np.ndim(x) or residual is not None:
            raise TypeError(f"`callback` takes this rank's {len(self.last)} entries of x, not {np.shape(x)}")
        else:
            x, residual = None, x
        self.iterations += 1
        if self.timeline:
            self.timeline.mark()
        if self.trial.keeps_history:
            norm = (
                self.trial.problem.true_residual(self.x_of(x)) if residual is None else float(abs(residual))
            )
            self.norms.append(norm)
            if self.observe:
                self.observe(self.iterations, norm, None if x is None else lambda: self.x_of(x))

    def play(self, call: Callable[[], Any], b: np.ndarray) -> tuple[np.ndarray, Reason | None]:
        """Raises `Parted` on all ranks if the method fails on any, unless the others cannot be told."""
        deed, failure = "returned", ""
        outcome: tuple[np.ndarray, Reason | None] = b, None
        try:
            with np.errstate(all="ignore"):
                outcome = calling.checked(call(), b)
            if count := len(self.under_way):
                sums = "a sum" if count == 1 else f"{count} sums"
                failure = f"it returned with {sums} that it never waited for"
        except calling.Spent:
            deed, outcome = "used up its budget", (np.array(self.last, b.dtype), Reason.MAX_ITERATIONS)
        except Parted:
            pass
        except Exception as error:
            if self.is_inside or not self.lockstep.compares:
                raise
            traceback.print_exc()
            failure = last_line(error)
        try:
            self.lockstep.end(deed, failure, self.completed)
        except Parted as parted:
            if self.steps.ranks > 1 and not self.lockstep.compares:  # some ranks may lack one of the sums
                raise RuntimeError(str(parted)) from None
            self._finish_the_sums()
            raise
        self._finish_the_sums()
        return outcome

    def _finish_the_sums(self) -> None:
        while self.under_way:
            self.under_way.pop(min(self.under_way))()


class Kept:
    """A plain method with its operators, which can solve the trial's problem again and again."""

    def __init__(self, trial: Trial) -> None:
        self.trial, self.b, function = trial, trial.problem.entries(trial.problem.b), self._function(trial)
        self.takes_M = calling.takes(function, "M")
        instruments = Instruments(convert_first=True)
        self.solver = Solver(trial.problem.in_blocks, trial.M, "bicgstab", threads=1, instruments=instruments)
        self.steps = Steps(self.solver, trial.problem.b, not self.takes_M, trial.hooks.get("reduction"))
        if self.steps.ranks > 1 and not calling.takes(function, "reduce"):
            raise UserError(f"{trial.solver['name']} takes no `reduce`, so it runs on one rank only")

    @staticmethod
    def _function(trial: Trial) -> Callable[..., Any]:
        """Finding a user's function also enters its folder."""
        return FUNCTIONS.get(trial.solver["name"]) or users.function(trial.solver["name"])

    def x_of(self, y: np.ndarray) -> np.ndarray:
        """A function that takes no M solves A M y = b."""
        return np.array(y, self.b.dtype) if self.takes_M else self.steps.precondition(y)

    def solve(self, is_timed: bool, timeline: Callable[[], Timeline] | None = None) -> Answer:
        """`timeline` is called when all is ready, for where the method's calls are to be noted."""
        trial, run, function, b = self.trial, _Run(self, is_timed), self._function(self.trial), self.b.copy()
        name, A = trial.solver["name"], _Operator(run.multiply, b)
        M = _Operator(run.precondition, b) if self.steps.is_preconditioned and self.takes_M else None
        shared = ("rtol", "maxiter", *("replace_every", "replace_until") * (name in FUNCTIONS))
        offered = {key: trial.protocol[key] for key in shared if key in trial.protocol}
        offered |= {"atol": 0.0, "M": M, "callback": run.callback, "reduce": run.reduce}
        given = calling.keywords(function, name, offered, trial.solver["options"])
        run.timeline = timeline() if timeline else None
        try:
            y, failure = run.play(lambda: function(A, b, **given), self.b)
        except Parted as parted:
            raise UserError(f"{label(trial.method)} cannot run: {parted}") from None
        if M and run.products > 1 and not run.applications:
            raise UserError(f"{name} takes M, but never applied it")
        iterations = run.completed
        x, norms = self.x_of(y), run.norms + [math.nan] * (iterations + 1 - len(run.norms))
        if trial.keeps_history and not run.iterations and iterations:
            norms[-1] = trial.problem.true_residual(x)
        progress = self.steps.progress if run.has_overlapped else "none"
        return Answer(x, failure, iterations, run.products, np.array(norms), run.reductions, progress)

    def close(self) -> None:
        self.solver.close()


def solve(trial: Trial) -> Answer:
    """Closing is collective, so it does not follow an exception."""
    answer = (kept := Kept(trial)).solve(trial.timed, trial.hooks.get("timeline"))
    kept.close()
    return answer
