"""The work vectors that a solver keeps, and the passes over them that belong to no method.

A method solves for a correction to the best x known. The correction's right-hand side, and the operator if
need be, are scaled by powers of two. That changes no digit, and keeps the inner products within range
whatever the scale of A and b. But code that is not ours may have an absolute tolerance, so for that the
right-hand side keeps the caller's scale wherever that is in range.
"""

import contextvars
import math
from collections.abc import Callable

import numpy as np

from pbicgsafe.checks import require_finite_norm
from pbicgsafe.kernels.compiler import Array
from pbicgsafe.kernels.polling import TEST
from pbicgsafe.methods.base import Method
from pbicgsafe.operators import Operator, Product, Scaled
from pbicgsafe.reductions import Reduction
from pbicgsafe.space import FIRST_OWN, SAFE_EXPONENT, SHADOW, TRIAL, R, Space, X
from pbicgsafe.system import System
from pbicgsafe.vectors import Vectors

MakeSpace = Callable[[Vectors, Reduction, int], Space]
FAR_FROM_OVERFLOW = 2.0**800
_QUIET = contextvars.Context()
"""In it NumPy does not warn of overflow. Entering it takes a twentieth of the time of `np.errstate`."""
_QUIET.run(np.seterr, all="ignore")


def _exponent(size: float) -> int:
    """Of a power of two near the size, whose reciprocal is finite too."""
    return max(-1022, min(1022, math.frexp(size)[1]))


class Workspace:
    method: Method
    b: Array
    base: Array | None
    """The x that the method corrects. None is zero."""

    def __init__(self, system: System, rows: int, reduction: Reduction, make_space: MakeSpace) -> None:
        self.system, self.reduction, self.rank = system, reduction, reduction.rank
        self.vectors = Vectors(rows, system.n, system.dtype, system.threads)
        self.space = make_space(self.vectors, reduction, system.size)
        self._in_use: tuple[Operator, Operator | None, int, bool] | None = None
        self._originals: dict[int, tuple[Operator, Product]] = {}
        self._residual_exponent = self._operator_exponent = 0
        self._used = self._keeps_scale = False
        self._quietly: Callable[..., Array] = _QUIET.copy().run
        self.unconverted: list[Operator] = []
        self.spare_vectors: list[Array] = []
        """Room for earlier rows X."""

    @property
    def residual_unit(self) -> float:
        """What the method's r has to be multiplied by."""
        return 2.0**self._residual_exponent

    def begin(self, method: Method, b: Array) -> float:
        """Returns ‖b‖, and leaves b in the free row as the residual of x = 0."""
        self.method, self.b, self.base = method, b, None
        self.space.counts.reset()
        self.space.scaled, self._operator_exponent = False, 0
        self.system.ask_for_logging()
        self.use_operators()
        self._keeps_scale = self.space.operator.opaque
        if self.unconverted:
            self.convert_for(0)
        self.vectors[method.free][:] = b
        return self.space.norm(method.free, method.free)

    def convert_for(self, iterations: float) -> None:
        """Convert each storage that a solve of this length will repay."""
        for operator in self.unconverted:
            if operator.conversion and operator.conversion.pays(iterations):
                break
        else:
            return
        for operator in self.unconverted:
            if operator.conversion and operator.conversion.pays(1.5 * iterations):  # to bind only once
                operator.convert()
        self._in_use = None
        self.use_operators()

    def end(self, iterations: int) -> None:
        """Let go of the caller's arrays, and of a reduction that an exception has left unfinished."""
        for operator in self.unconverted:
            if operator.conversion:
                operator.conversion.note_solve(iterations)
        self.b = self.base = self.vectors[X]
        self.vectors.words[TEST] = 0
        self.reduction.abandon()
        self.system.log(self.space.counts)

    def use_operators(self) -> None:
        """Have the method's products follow the system's operators."""
        system = self.system
        A, M, exponent, _ = wanted = system.A, system.M, self._operator_exponent, system.is_logged
        if wanted != self._in_use:
            self._in_use, self.unconverted = wanted, [each for each in (A, M) if each and each.conversion]
            A, M = system.logged(A, M) if system.is_logged else (A, M)
            self.space.use(Scaled(A, 2.0**-exponent) if exponent else A, M)

    def read_again(self) -> None:
        """Take up the caller's matrix as it is now."""
        magnitude = self.system.A.magnitude
        self.system.read_again()
        if self.system.A.magnitude != magnitude:
            self.space.scaled, self._operator_exponent = False, 0
        self.use_operators()

    def scale_operator(self, residual_norm: float) -> None:
        """Find the size of A M, if need be from its product with the residual in the free row."""
        system = self.system
        preconditioned = system.M or system.scale is not None
        size = None if preconditioned else system.A.magnitude
        if size is None:
            size = self._size_of_product(residual_norm)
            if self.space.unit != 1 and not 1 / FAR_FROM_OVERFLOW < size < FAR_FROM_OVERFLOW:
                self._keeps_scale = False
                size = self._size_of_product(residual_norm)
            size /= self.space.unit
            require_finite_norm(size, "A, or the preconditioner," if preconditioned else "A")
        self.space.scaled = True
        if abs(_exponent(size)) > SAFE_EXPONENT:
            self._operator_exponent += _exponent(size)
            self.use_operators()

    def _size_of_product(self, residual_norm: float) -> float:
        self._take_residual(residual_norm)
        self.space.product(R, SHADOW)()
        return self.space.norm(SHADOW, SHADOW)

    def _take_residual(self, norm: float) -> None:
        """Scale the true residual, from the free row into row R."""
        exponent, A, M = _exponent(norm), self.system.A, self.system.M
        kept = self._keeps_scale and abs(exponent) <= min(A.widest_scale, (M or A).widest_scale)
        self._residual_exponent, self.space.unit = (0, 2.0**exponent) if kept else (exponent, 1.0)
        self.vectors.padding.fill(0)
        self._quietly(
            np.multiply, self.vectors[self.method.free], 2.0**-self._residual_exponent, self.vectors[R]
        )

    def start(self, method: Method, base: Array | None, residual_norm: float) -> None:
        """Set up the method's problem from the true residual of `base`, which is in the free row."""
        vectors, restarts = self.vectors, self.space.counts.restarts
        self._take_residual(residual_norm)
        if self._used:
            vectors.bytes[X].fill(0)
            vectors.bytes[FIRST_OWN : method.zeroed].fill(0)
        else:  # pages that are never touched cost nothing
            vectors.bytes[self.method.free].fill(0)
        self._quietly(np.multiply, vectors[R], 1 / self.space.unit, vectors[SHADOW])
        if restarts:
            # A purely random r* cures a breakdown too, but often converges more slowly than one near r.
            generator = np.random.default_rng([restarts, self.rank])
            noise = generator.standard_normal(vectors[SHADOW].view(np.float64).size).view(vectors.dtype)
            vectors[SHADOW][:] += noise / math.sqrt(self.system.size)
        self.method, self.base, self._used = method, base, True

    def preconditioned_b(self) -> Array:
        """M b, straight after `begin`."""
        if not self.space.M:
            return (
                self.b if self.system.scale is None else self._quietly(np.multiply, self.b, self.system.scale)
            )
        self.space.preconditioner(self.method.free, TRIAL)()
        return self.vectors[TRIAL].copy()

    def trial(self, row: int = X) -> Array:
        """The solution that the method's correction in this row stands for, in row TRIAL."""
        trial, correction = self.vectors[TRIAL], self.vectors[row]
        if self.space.M and not self.method.flexible:
            self.space.preconditioner(row, TRIAL)()
            correction = trial
        exponent, quietly = self._residual_exponent - self._operator_exponent, self._quietly
        if self.system.scale is not None:
            correction = quietly(np.multiply, correction, self.system.scale, trial)
        if abs(exponent) > 1022:  # the ratio of the units may be out of range where x is not
            correction = quietly(np.multiply, correction, 2.0 ** (exponent // 2), trial)
            exponent -= exponent // 2
        quietly(np.multiply, correction, 2.0**exponent, trial)
        return trial if self.base is None else quietly(np.add, trial, self.base, trial)

    def _multiply_by_the_original(self, x: Array) -> Array:
        """From row TRIAL into the free row."""
        free, original, trial = self.method.free, self.system.original, self.vectors[TRIAL]
        if x is not trial:
            trial[:] = x
        if self._originals.get(free, (None,))[0] is not original:
            self._originals[free] = original, original.bind(self.vectors, TRIAL, free)
        self.space.counts.products += 1
        self._originals[free][1]()
        return self.vectors[free]

    def true_residual(self, x: Array) -> float:
        """‖b − A x‖, with x left in row TRIAL and the residual in the free row. NaN if x is not finite."""
        product = self._multiply_by_the_original(x)
        self._quietly(np.subtract, self.b, product, product)
        return self.space.norm(self.method.free, TRIAL)  # an empty column of A would hide a NaN in x

    def size_of_terms(self, x: Array) -> float:
        """About the norm of all the terms of A x: with random signs in x, they no longer cancel.

        It leaves the work vectors as they were.
        """
        rows = [TRIAL, self.method.free]
        saved = self.vectors.array[rows]
        self._multiply_by_the_original(x * np.random.default_rng(self.rank).choice((-1.0, 1.0), len(x)))
        size = self.space.norm(self.method.free, TRIAL)
        self.vectors.array[rows] = saved
        return size if size < math.inf else 0.0

    def gap(self) -> float:
        """The distance between the recurrence residual and the true one. It uses up the free row."""
        residual = self.vectors[self.method.free]
        with np.errstate(all="ignore"):
            residual -= self.residual_unit * self.vectors[R]
        return self.space.norm(self.method.free, self.method.free)
