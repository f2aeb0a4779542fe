"""The work vectors that a solver keeps, with all the steps that are bound to them.

A method solves for a correction to the best x known. The correction's right-hand side, and the operator if
need be, are scaled by powers of two. That changes no digit, and keeps the inner products within range
whatever the scale of A and b. But code that is not ours may have an absolute tolerance, so for that the
right-hand side keeps the caller's scale wherever that is in range.
"""

import math
from typing import Any

import numpy as np

from pbicgsafe.checks import require_finite_norm
from pbicgsafe.control import progress
from pbicgsafe.control.criterion import Criterion, Current
from pbicgsafe.control.progress import IN_BASE, IN_TRIAL, IN_X, Progress
from pbicgsafe.control.system import Side, System
from pbicgsafe.engine.compiler import Array
from pbicgsafe.engine.foreign import python_step
from pbicgsafe.engine.norms import norm
from pbicgsafe.engine.steps import Slot
from pbicgsafe.methods.base import Loop, Method
from pbicgsafe.methods.space import BETWEEN, COPIES, RESIDUAL, SAFE_EXPONENT, SHADOW, TRIAL, R, Space, X
from pbicgsafe.operators import Scaled
from pbicgsafe.settings import Settings
from pbicgsafe.storage.conversion import Converter

FAR_FROM_OVERFLOW = 2.0**800
WORK_BETWEEN_VISITS = 20_000_000
"""Flops in products, some hundredths of a second: Python has to run for Ctrl-C to be seen."""
HISTORY_ROOM = 1024
SOLVED = 1e-10
"""Whatever the tolerance, a residual this far below ‖b‖ is never given up for a later iterate."""


def _exponent(size: float) -> int:
    """Of a power of two near the size, whose reciprocal is finite too."""
    return max(-1022, min(1022, math.frexp(size)[1]))


class Workspace:
    """It is dropped after any exception, so all ranks have one, or none has."""

    side: Side
    method: Method
    _in_use: Any = None
    _original: Any = None
    _loop_is_for: Any = None
    _probe: Slot | None = None
    """These four say what has been bound."""

    def __init__(self, system: System, space: Space, tests_in_python: bool, converter: Converter) -> None:
        self.system, self.space, self.vectors, self.progress = system, space, space.vectors, Progress()
        self.copied_norms, self._latest = np.zeros(len(COPIES)), np.empty(HISTORY_ROOM)
        self.converter, self.base = converter, np.empty(0, space.vectors.dtype)
        self._running: list[Any] = []
        """The `Cycles` under way. The steps hold this list and not the workspace, so that nothing holds itself."""

        V, end, p = self.vectors.array, self.vectors.end, self.progress
        slot, call = self.vectors.slot, self.vectors.call
        self._multiply, self._apply_inverse, self._squares = slot(), slot(), space.squares()
        self._start = slot(call(progress.start, V, end, self.vectors.n, p))
        form = call(progress.form, V, end, p, self._apply_inverse)
        weigh = call(progress.weigh, V, p, self._multiply, self._squares)
        self._form, self._weigh, self._examine = slot(form), slot(weigh), slot(form + weigh)
        show, test = (
            self._in_python("show", 1),
            self._in_python("test", 3) if tests_in_python else self._examine,
        )
        seldom = self._in_python("review"), self._in_python("examine_pushed_out")
        report = call(progress.report, V, end, p, self._latest, self.copied_norms, show, test, *seldom)
        space.report = slot(space.shown(report, "report"))
        space.offer = slot(call(progress.offer, p, self._latest, show, test))

    def _in_python(self, name: str, scalars: int = 0) -> Slot:
        """A slot that calls this method of the running `Cycles`."""
        running, header, given = self._running, self.vectors.header, self.vectors.scalars

        def call() -> None:
            header.returned = getattr(running[0], name)(*given[:scalars].real.tolist()) or 0

        return self.vectors.slot(python_step(call))

    # Setting up, which is this rank's own work. It is done inside `Ranks.together`.

    def begin(self, b: Array, guess: Any, is_exposed: bool) -> None:
        """b `is_exposed` if code that is not ours runs during the solve. That might write to it, so it is copied."""
        vectors, header, p = self.vectors, self.vectors.header, self.progress
        header.products = header.reductions = header.flops = self.space.restarts = 0
        p.iteration = p.unread = p.best = p.base = 0
        self.b = np.ascontiguousarray(b.copy() if is_exposed or not b.flags.aligned else b, vectors.dtype)
        self.x = np.empty(vectors.n, vectors.dtype)
        self._history: list[float] = []
        p.b, p.x, p.has_residual = vectors.identify(self.b), id(self.x), True
        vectors[RESIDUAL][:] = b
        if guess is not None:
            vectors[TRIAL][:] = b if isinstance(guess, str) else guess
        self.forget_the_scale()

    def take_over(self, other: "Workspace") -> None:
        """Between cycles, from one with fewer vectors: all that the solve has counted and found so far."""
        self.vectors.identify(other.x)  # in case a callback has resized A
        for name in ("b", "x", "base", "_operator_exponent", "_must_scale"):
            setattr(self, name, getattr(other, name))
        for name in ("products", "reductions", "flops"):
            setattr(self.vectors.header, name, getattr(other.vectors.header, name))
        self._history, memoryview(self.progress).cast("B")[:] = other.history(), bytes(other.progress)
        self.vectors.array[TRIAL : RESIDUAL + 1] = other.vectors.array[TRIAL : RESIDUAL + 1]
        self.space.restarts, self.space.aim.scaled = other.space.restarts, other.space.aim.scaled
        self.space.refreshes.read()[:] = other.space.take_refreshes()

    def forget_the_scale(self) -> None:
        self.space.aim.scaled, self._operator_exponent, self._must_scale = False, 0, False

    def bind(self, side: Side, method: Method, settings: Settings, needs_base: bool) -> None:
        """For the next cycle. What was bound last is kept, which serves each solve that does not restart."""
        space = self.space
        self.side, self.method, space.first_iteration = side, method, self.progress.iteration
        if needs_base and not self.base.size:
            self.base = np.empty_like(self.x)
        self._use_operators()
        if self.converter.operators:
            self.converter.visit([], 0, 0, self.bind_again)
        purpose = method.arguments, space.first_iteration, space.restarts, space.M is None, space.is_exact
        if purpose != self._loop_is_for:
            self._loop, self._loop_is_for = Loop(method, space, settings), purpose

    def bind_again(self) -> None:
        self._in_use = None
        self._use_operators()

    def _use_operators(self) -> None:
        (A, original, M, scale), exponent, system = self.side, self._operator_exponent, self.system
        is_logged, flexible = system.is_logged(), self.method.flexible
        if (wanted := (self.side, exponent, is_logged, flexible)) == self._in_use:
            return
        self._in_use, self.converter.operators = None, [each for each in (A, M) if each and each.conversion]
        if is_logged:
            A, M = system.logged(A, "MatMult"), M and system.logged(M, "PCApply")
        self.space.use(Scaled(A, 2.0**-exponent) if exponent else A, M)
        if original != self._original:
            self._multiply.fill(original.bind(self.vectors, TRIAL, RESIDUAL), products=1)
            self._original = original
        if inverse := scale or (None if flexible else M):
            self._apply_inverse.fill(inverse.bind(self.vectors, TRIAL, BETWEEN), flops=inverse.flops)
        self._in_use, self.progress.applies_inverse = wanted, bool(inverse)

    def next_visit(self) -> int:
        """The iteration by which Python is wanted: for a conversion, or else for Ctrl-C."""
        work = self.space.operator.flops + 10 * self.vectors.n + 100
        latest = self.progress.iteration + 1 + WORK_BETWEEN_VISITS // work
        return min(latest, self.converter.next_visit()) if self.converter.operators else latest

    def end(self) -> None:
        """Let go of the caller's arrays."""
        del self.b, self.x
        self.progress.best = 0
        for operator in self.converter.operators:
            operator.conversion.note_solve(self.progress.iteration)
        self.system.log(self.vectors.header.flops, self.vectors.header.reductions)

    # A cycle. From here on, all is collective.

    def _start_from_the_best(self) -> None:
        p, (A, _, M, _), aim = self.progress, self.side, self.space.aim
        if p.best:
            self.base[:], p.best, p.base = self.best(), IN_BASE, id(self.base)
        if p.best and not p.has_residual:
            self.vectors[TRIAL][:] = self.base
            self._weigh()
        elif not p.has_residual:
            self.vectors[RESIDUAL][:], p.base = self.b, 0
        p.has_residual = True
        exponent = _exponent(p.best_norm)
        may_keep = self.space.is_opaque and not self._must_scale
        kept = may_keep and abs(exponent) <= min(A.widest_scale, (M or A).widest_scale)
        aim.unit, p.unit = (2.0**exponent, 1.0) if kept else (1.0, 2.0**exponent)
        aim.target = min(aim.unit, p.tolerance / p.unit)
        of_x = (0 if kept else exponent) - self._operator_exponent
        part = 0 if -1022 <= of_x <= 1022 else of_x // 2
        p.x_unit, p.x_unit_rest = 2.0**part, 2.0 ** (of_x - part)
        self._start(self.method.zeroed or self.method.rows, 2.0**-exponent, 1 / p.unit)

    def scale_operator(self) -> None:
        """Find the size of A M, if need be from its product with the residual."""
        side, aim, ranks = self.side, self.space.aim, self.system.ranks
        preconditioned = side.M or side.scale
        if (size := None if preconditioned else side.A.magnitude) is None:
            size = self._size_of_product()
            if aim.unit != 1 and not 1 / FAR_FROM_OVERFLOW < size < FAR_FROM_OVERFLOW:
                self._must_scale = True
                size = self._size_of_product()
            size /= aim.unit
            require_finite_norm(size, "A, or the preconditioner," if preconditioned else "A")
        aim.scaled = True
        if abs(_exponent(size)) > SAFE_EXPONENT:
            with ranks.together:
                self._operator_exponent += _exponent(size)
                self._use_operators()

    def _size_of_product(self) -> float:
        if not self._probe:
            with self.system.ranks.together:
                self._probe = self.space.product(R, X)
        self._start_from_the_best()
        self._probe()
        return self.norm(X)

    def iterate(self, cycles: Any) -> int:
        """Run the method from the best x, and return its status."""
        self._start_from_the_best()
        if self.space.restarts:
            # A purely random r* cures a breakdown too, but often converges more slowly than one near r.
            generator = np.random.default_rng([self.space.restarts, self.space.reducer.rank])
            generator.standard_normal(out=(noise := self.vectors[BETWEEN]).view(np.float64))
            self.vectors[SHADOW][:] += np.divide(noise, math.sqrt(self.space.size), noise)
        self.history()  # so that the loop has room for more
        self._running[:], self.progress.has_residual = [cycles], False
        try:
            return self._loop()
        finally:
            self._running.clear()

    def history(self) -> list[float]:
        """The recurrence residual's norms. It is the list itself."""
        if unread := self.progress.unread:
            self._history += self._latest[:unread].tolist()
            self.progress.unread = 0
        return self._history

    def show(self, criterion: Criterion, norm: float, current: Current) -> None:
        """If an observer raises, a NaN in r ends the cycle on the other ranks too."""
        try:
            if criterion.observe:
                criterion.observe(self.progress.iteration, norm, self.progress.b_norm, current)
        except BaseException as error:
            self.system.ranks.defer(error)
            self.system.recover(error, False)  # it may have come from the preconditioner, as x was formed
            self.vectors[R].fill(math.nan)

    # Iterates and their true residuals

    def norm(self, row: int) -> float:
        plain, enlarged, shrunk = self._squares(row, row)
        return norm(plain.real, enlarged.real, shrunk.real)

    def start_from(self, guess: Any) -> None:
        """From the guess that `begin` was given, or from M b."""
        if isinstance(guess, str) and (inverse := self.side.scale or self.space.M):
            inverse.bind(self.vectors, RESIDUAL, TRIAL)()
        self.progress.best_norm = math.inf
        self._weigh()

    def best(self) -> Array:
        if (place := self.progress.best) == IN_TRIAL:
            return self.vectors[TRIAL]
        return self.x if place == IN_X else self.base if place == IN_BASE else np.zeros_like(self.x)

    def form(self, row: float) -> Array:
        """The x that the correction in this row stands for."""
        self._form(row)
        return self.vectors[TRIAL]

    def examine(self, row: int) -> float:
        """Keep that x if it is the best. Returns the norm of its true residual, which is NaN unless x is finite."""
        self._examine(row)
        return self.progress.true_norm

    def prefer_the_last(self) -> None:
        """Keep the x that was examined last, unless that would give up a solved system."""
        p = self.progress
        if p.true_norm != p.best_norm > max(p.tolerance, SOLVED * p.b_norm):
            p.best, p.best_norm = IN_TRIAL, p.true_norm

    @np.errstate(all="ignore")
    def gap(self) -> float:
        """The distance between the recurrence residual and the true one that was computed last, which it uses up."""
        self.vectors[RESIDUAL][:] -= self.progress.unit * self.vectors[R]
        self.progress.has_residual = False
        return self.norm(RESIDUAL)

    def size_of_terms(self) -> float:
        """About the norm of all the terms of A x, for the best x: with random signs in x, they no longer cancel."""
        rows, saved = [TRIAL, RESIDUAL], self.vectors.array[[TRIAL, RESIDUAL]]
        signs = np.random.default_rng(self.space.reducer.rank).choice((-1.0, 1.0), self.vectors.n)
        self.vectors[TRIAL][:] = signs * self.best()
        self._multiply()
        size = self.norm(RESIDUAL)
        self.vectors.array[rows] = saved
        return size if size < math.inf else 0.0
