"""The work vectors that a solver keeps, and the passes over them that belong to no method.

A method solves for a correction to the best x known. The correction's right-hand side, and the operator if
need be, are scaled by powers of two. That changes no digit, and keeps the inner products within range
whatever the scale of A and b. But code that is not ours may have an absolute tolerance, so for that the
right-hand side keeps the caller's scale wherever that is in range.
"""

import math
from collections.abc import Callable

import numpy as np

from pbicgsafe.checks import require_finite_norm
from pbicgsafe.control.system import Side, System
from pbicgsafe.control.watch import Lookout
from pbicgsafe.engine.compiler import Array
from pbicgsafe.engine.reductions import Reduction
from pbicgsafe.engine.vectors import Vectors
from pbicgsafe.methods.base import Loop, Method
from pbicgsafe.methods.space import BETWEEN, RESIDUAL, SAFE_EXPONENT, SHADOW, TRIAL, R, Space, X
from pbicgsafe.operators import Operator, Scaled
from pbicgsafe.preconditioners import jacobi
from pbicgsafe.settings import Settings
from pbicgsafe.storage.conversion import earliest_forecast, forecast

MakeSpace = Callable[[Vectors, Reduction, int], Space]
FAR_FROM_OVERFLOW = 2.0**800
WORK_BETWEEN_VISITS = 20_000_000
"""Flops in products, some hundredths of a second: Python has to run for Ctrl-C to be seen."""
_quietly = np.errstate(all="ignore")


def _exponent(size: float) -> int:
    """Of a power of two near the size, whose reciprocal is finite too."""
    return max(-1022, min(1022, math.frexp(size)[1]))


class Workspace:
    method: Method
    side: Side
    transposed = False
    """Whether the next solve is of the system's transposed side."""
    b: Array
    base: Array | None
    """The x that the method corrects. None is zero."""

    def __init__(self, system: System, rows: int, reduction: Reduction, make_space: MakeSpace) -> None:
        self.system, self.reduction, self._make_space = system, reduction, make_space
        self._residual_exponent = self._operator_exponent = self._next_forecast = 0
        self._keeps_scale = False
        self._unconverted: list[Operator] = []
        self._allocate(rows)

    def _allocate(self, rows: int) -> None:
        system = self.system
        self.vectors = Vectors(rows, system.n, system.dtype, system.threads)
        self.space = self._make_space(self.vectors, self.reduction, system.size)
        self.space.first_row = system.first_row
        self.lookout = Lookout(self.space)
        self._in_use: tuple[Operator, Operator | None, int, bool] | None = None
        self._original: Operator | None = None
        self._multiply = self.vectors.slot()
        """By the original, from row TRIAL into row RESIDUAL."""
        self._loop: Loop | None = None
        self._loop_is_for: object = None

    def make_room(self, rows: int) -> None:
        """Between cycles, for a method with more vectors. What the solve has counted and found so far carries over."""
        vectors, space, history = self.vectors, self.space, self.lookout.history.read()
        if rows <= len(vectors.array):
            return
        vectors.close()
        self.system.forget_vectors()
        self._allocate(rows)
        for name in ("products", "reductions", "flops"):
            setattr(self.vectors.header, name, getattr(vectors.header, name))
        self.vectors[RESIDUAL][:], self.lookout.history.read()[:] = vectors[RESIDUAL], history
        self.space.restarts, self.space.aim.scaled = space.restarts, space.aim.scaled
        self.space.refreshes.read()[:] = space.take_refreshes()
        self._use_operators()

    @property
    def residual_unit(self) -> float:
        """What the method's r has to be multiplied by."""
        return 2.0**self._residual_exponent

    def begin(self, method: Method, b: Array) -> float:
        """Returns ‖b‖, and leaves b in row RESIDUAL."""
        self.reduction.finish_abandoned()
        self.method, self.b, self.base = method, b, None
        header, space = self.vectors.header, self.space
        header.products = header.reductions = header.flops = space.restarts = 0
        space.aim.scaled, self._operator_exponent = False, 0
        self.system.ask_for_logging()
        self._use_operators()
        self._keeps_scale = space.operator.opaque
        self._convert_for(0)
        self.residual_of_zero()
        return space.norm(RESIDUAL, RESIDUAL)

    def end(self, iterations: int) -> None:
        """Let go of the caller's arrays."""
        for operator in self._unconverted:
            if operator.conversion:
                operator.conversion.note_solve(iterations)
        self.b = self.base = self.vectors[X]
        self.system.log(self.vectors.header.flops, self.vectors.header.reductions)

    def recover(self) -> None:
        """After an exception, which may have come in the middle of a product or a reduction."""
        self.system.recover()
        self.vectors.header.test = 0
        self.reduction.abandon(self.space)
        self.space.take_refreshes()

    # The operators

    def _use_operators(self) -> None:
        """Have the method's products follow the system's operators."""
        system = self.system
        self.side = side = system.side(self.transposed)
        A, M, exponent, _ = wanted = side.A, side.M, self._operator_exponent, system.is_logged
        if wanted != self._in_use:
            self._in_use, self._unconverted = None, [each for each in (A, M) if each and each.conversion]
            A, M = system.logged(A, M) if system.is_logged else (A, M)
            self.space.use(Scaled(A, 2.0**-exponent) if exponent else A, M)
            self._in_use = wanted

    def read_again(self) -> None:
        """Take up the caller's matrix as it is now, with the preconditioner that the system's ladder is at."""
        before = self.side.A.magnitude, self.system.preconditioner
        self.system.read_again()
        if (self.system.side(self.transposed).A.magnitude, self.system.preconditioner) != before:
            self.space.aim.scaled, self._operator_exponent = False, 0
        self._use_operators()

    def next_visit(self, iteration: int) -> int:
        """The iteration by which Python is wanted: for a forecast, or else for Ctrl-C."""
        latest = (
            iteration + 1 + WORK_BETWEEN_VISITS // (self.space.operator.flops + 10 * self.vectors.n + 100)
        )
        conversions = [each.conversion for each in self._unconverted if each.conversion]
        return (
            min(latest, max(self._next_forecast, earliest_forecast(conversions))) if conversions else latest
        )

    def convert_once_it_pays(self, history: list[float], threshold: float, maxiter: int) -> None:
        done = len(history) - 1
        if self._unconverted and done >= self._next_forecast:
            self._next_forecast = done + 1 + done // 4
            self._convert_for(forecast(history, threshold, maxiter))

    def _convert_for(self, iterations: float) -> None:
        """Convert each storage that a solve of this length will repay."""
        if any(each.conversion and each.conversion.pays(iterations) for each in self._unconverted):
            for operator in self._unconverted:
                if operator.conversion and operator.conversion.pays(1.5 * iterations):  # to bind only once
                    operator.convert()
            self._in_use = None
            self._use_operators()

    def scale_operator(self, residual_norm: float) -> None:
        """Find the size of A M, if need be from its product with row RESIDUAL."""
        side, aim = self.side, self.space.aim
        preconditioned = side.M or side.scale is not None
        size = None if preconditioned else side.A.magnitude
        if size is None:
            size = self._size_of_product(residual_norm)
            if aim.unit != 1 and not 1 / FAR_FROM_OVERFLOW < size < FAR_FROM_OVERFLOW:
                self._keeps_scale = False
                size = self._size_of_product(residual_norm)
            size /= aim.unit
            require_finite_norm(size, "A, or the preconditioner," if preconditioned else "A")
        aim.scaled = True
        if abs(_exponent(size)) > SAFE_EXPONENT:
            self._operator_exponent += _exponent(size)
            self._use_operators()

    def _size_of_product(self, residual_norm: float) -> float:
        self._take_residual(residual_norm)
        self.space.product(R, X)()
        return self.space.norm(X, X)

    # From the caller's problem to the method's, and back

    @_quietly
    def _take_residual(self, norm: float) -> None:
        """Scale row RESIDUAL into r and r*."""
        exponent, A, M, vectors = _exponent(norm), self.side.A, self.side.M, self.vectors
        kept = self._keeps_scale and abs(exponent) <= min(A.widest_scale, (M or A).widest_scale)
        self._residual_exponent, self.space.aim.unit = (0, 2.0**exponent) if kept else (exponent, 1.0)
        vectors.padding.fill(0)
        np.multiply(vectors[RESIDUAL], 2.0**-exponent, vectors[SHADOW])
        vectors[R][:] = vectors[RESIDUAL if kept else SHADOW]

    def start(
        self, method: Method, base: Array | None, norm: float, threshold: float, iteration: int
    ) -> None:
        """Set up the method's problem from the true residual of `base`, which is in row RESIDUAL."""
        vectors, space = self.vectors, self.space
        self._take_residual(norm)
        vectors.clear(X, method.zeroed or method.rows)
        if space.restarts:
            # A purely random r* cures a breakdown too, but often converges more slowly than one near r.
            generator = np.random.default_rng([space.restarts, self.reduction.rank])
            noise = generator.standard_normal(vectors[SHADOW].view(np.float64).size).view(vectors.dtype)
            vectors[SHADOW][:] += noise / math.sqrt(self.system.size)
        space.aim.target = min(space.aim.unit, threshold / self.residual_unit)
        self.method, self.base, space.first_iteration, self._next_forecast = method, base, iteration, 0

    def loop(self, settings: Settings) -> Loop:
        """That of the method that was started. The last is kept, which serves each solve that does not restart."""
        purpose = self.method.arguments, self.space.facts
        if self._loop is None or purpose != self._loop_is_for:
            self._loop, self._loop_is_for = Loop(self.method, self.space, settings), purpose
        return self._loop

    def preconditioned_b(self) -> Array:
        """M b, straight after `begin`."""
        if self.space.M:
            self.space.preconditioner(RESIDUAL, BETWEEN)()
        elif self.side.scale is None:
            return self.b
        else:
            jacobi.multiply(self.vectors[RESIDUAL], self.side.scale, self.vectors[BETWEEN])
        return self.vectors[BETWEEN]

    def trial(self, row: int = X) -> Array:
        """The solution that the method's correction in this row stands for, in row TRIAL."""
        if self.space.M and not self.method.flexible:
            self.space.preconditioner(row, BETWEEN)()
            row = BETWEEN
        return self._add_to_the_base(self.vectors[row])

    @_quietly
    def _add_to_the_base(self, correction: Array) -> Array:
        trial, exponent = self.vectors[TRIAL], self._residual_exponent - self._operator_exponent
        if self.side.scale is not None:
            jacobi.multiply(correction, self.side.scale, trial)
            correction = trial
        if abs(exponent) > 1022:  # the ratio of the units may be out of range where x is not
            correction = np.multiply(correction, 2.0 ** (exponent // 2), trial)
            exponent -= exponent // 2
        np.multiply(correction, 2.0**exponent, trial)
        return trial if self.base is None else np.add(trial, self.base, trial)

    # True residuals

    def _multiply_by_the_original(self, x: Array) -> Array:
        if x is not self.vectors[TRIAL]:
            self.vectors[TRIAL][:] = x
        if self._original is not self.side.original:
            self._multiply.fill(self.side.original.bind(self.vectors, TRIAL, RESIDUAL), products=1)
            self._original = self.side.original
        self._multiply()
        return self.vectors[RESIDUAL]

    def residual_of_zero(self) -> None:
        self.vectors[RESIDUAL][:] = self.b

    def true_residual(self, x: Array) -> float:
        """‖b − A x‖, with x left in row TRIAL and the residual in row RESIDUAL. NaN if x is not finite."""
        product = self._multiply_by_the_original(x)
        with np.errstate(all="ignore"):
            np.subtract(self.b, product, product)
        return self.space.norm(RESIDUAL, TRIAL)  # an empty column of A would hide a NaN in x

    def size_of_terms(self, x: Array) -> float:
        """About the norm of all the terms of A x: with random signs in x, they no longer cancel.

        It leaves the work vectors as they were.
        """
        rows, signs = (
            [TRIAL, RESIDUAL],
            np.random.default_rng(self.reduction.rank).choice((-1.0, 1.0), len(x)),
        )
        saved = self.vectors.array[rows]
        self._multiply_by_the_original(signs * x)
        size = self.space.norm(RESIDUAL, TRIAL)
        self.vectors.array[rows] = saved
        return size if size < math.inf else 0.0

    @_quietly
    def gap(self) -> float:
        """The distance between the recurrence residual and row RESIDUAL, which it uses up."""
        self.vectors[RESIDUAL][:] -= self.residual_unit * self.vectors[R]
        return self.space.norm(RESIDUAL, RESIDUAL)
