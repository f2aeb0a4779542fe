"""The one way in: a solver that is set up once, and solves often."""

import contextlib
import copy
import dataclasses
import sys
import threading
from collections.abc import Callable
from typing import Any, Self

import numpy as np

from pbicgsafe import methods
from pbicgsafe.checks import require_count
from pbicgsafe.control.driver import Driver, Outcome
from pbicgsafe.control.pipelining import first_form
from pbicgsafe.control.stopping import Current, Observer, Tolerance
from pbicgsafe.control.system import KEPT, Side, System
from pbicgsafe.control.workspace import MakeSpace, Workspace
from pbicgsafe.engine.compiler import Array
from pbicgsafe.engine.reductions import Reduction
from pbicgsafe.methods.space import Space
from pbicgsafe.names import DEFAULT_METHOD
from pbicgsafe.result import Result
from pbicgsafe.settings import Settings

PICKLE_VERSION = 1
_OWN_ATTRIBUTES = (
    *("_settings", "_callback", "_monitor", "_instruments", "_threads", "_turn"),
    *("_work", "_matrices", "_system", "_method", "_shape"),
)
"""Any other is a subclass's or the caller's, and is copied as it is."""


@dataclasses.dataclass(frozen=True)
class Instruments:
    """For watching or delaying a solve without changing its arithmetic."""

    observe: Observer | None = None
    reduction: Reduction | None = None
    make_space: MakeSpace = Space
    convert_first: bool = False
    """Whether the storages are converted before the solve, so that all its iterations cost the same."""


def _is_petsc(A: Any) -> bool:
    """This never loads PETSc."""
    loaded = sys.modules.get("petsc4py.PETSc")
    return loaded is not None and isinstance(A, loaded.Mat)


class _Turn:
    """Held during each call of a solver. A second caller is refused, whether it is a callback or a thread."""

    def __init__(self) -> None:
        self._lock = threading.Lock()

    def __enter__(self) -> None:
        if not self._lock.acquire(blocking=False):
            raise RuntimeError("This Solver is in the middle of a solve. Another solve needs another Solver.")

    def __exit__(self, *unused: Any) -> None:
        self._lock.release()


class Solver:
    """Solves A x = b for one b after another. The arguments are those of `pbicgsafe.solve`.

    It keeps its work vectors, and its own copy of a sparse A, until `close`, the end of a `with` block, or
    until it is dropped. On several ranks every method is collective, but dropping it is not.
    It serves one thread at a time. On SciPy it can be copied and pickled.

    Example:
        >>> import pbicgsafe
        >>> solver = pbicgsafe.Solver([[4, 1], [2, 3]])
        >>> solver.solve([5, 5]).x.round(6).tolist()
        [1.0, 1.0]
        >>> solver.update([[8, 2], [4, 6]])
        >>> solver.solve([5, 5]).x.round(6).tolist()
        [0.5, 0.5]
    """

    _one_off = False

    def __init__(
        self,
        A: Any,
        M: Any = None,
        method: str = DEFAULT_METHOD,
        rtol: float = Settings.rtol,
        atol: float = Settings.atol,
        maxiter: int = Settings.maxiter,
        safeguards: bool = True,
        callback: Callable[[Any], object] | None = None,
        *,
        monitor: Callable[[int, float], object] | None = None,
        replace_every: int = Settings.replace_every,
        replace_until: int | None = None,
        product: str = "auto",
        threads: int | None = None,
        pipeline: bool | str = "auto",
        trust_recurrence: bool | str = "auto",
        keep_last: bool = False,
        s: int = Settings.s,
        instruments: Instruments = Instruments(),
    ) -> None:
        if on_petsc := _is_petsc(A):
            from pbicgsafe.frontends import petsc
        else:
            from pbicgsafe.frontends import scipy
        checking: Any = petsc.together(A) if on_petsc else contextlib.nullcontext({})
        with checking as agreed:
            self._settings = settings = Settings(
                *(method, rtol, atol, maxiter, safeguards, replace_every, replace_until),
                *(product, pipeline, trust_recurrence, keep_last, s),
            )
            threads = None if threads is None else require_count(threads, "threads", 1)
            for name, function in (("callback", callback), ("monitor", monitor)):
                if function is not None and not callable(function):
                    raise TypeError(f"{name} must be a function, not {function!r}")
            agreed.update(vars(settings), callback=callback is None)
        self._callback, self._monitor, self._instruments = callback, monitor, instruments
        self._threads, self._turn = threads, _Turn()
        self._work: Workspace | None = None
        self._matrices: tuple[Any, Any] | None = None
        """Of a copy, until its first use: they may refer to it, and so not be whole while it is being made."""
        self._system: System | None = (
            petsc.PetscSystem(A, product) if on_petsc else scipy.ScipySystem(product, threads)
        )
        self._system.borrows = (
            self._one_off and callback is None and monitor is None and (M is None or isinstance(M, str))
        )
        self.update(A, M)

    def __getstate__(self) -> dict[str, Any]:
        """What it was given. The rest holds addresses, and is made again."""
        return {
            "version": PICKLE_VERSION,
            "others": {name: value for name, value in vars(self).items() if name not in _OWN_ATTRIBUTES},
            "settings": vars(self._settings),
            "threads": self._threads,
            "ladder": self._system and copy.deepcopy(self._system.ladder),
            "hooks": (self._callback, self._monitor, self._instruments),
            "matrices": self._matrices or (self._system.for_a_copy() if self._system else None),
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        from pbicgsafe.frontends.scipy import ScipySystem

        if state["version"] > PICKLE_VERSION:
            raise ValueError("This Solver was pickled by a later release of pbicgsafe")
        vars(self).update(state["others"])
        self._settings, self._threads = Settings(**state["settings"]), state["threads"]
        self._callback, self._monitor, self._instruments = state["hooks"]
        self._matrices, self._work, self._turn = state["matrices"], None, _Turn()
        self._system = ScipySystem(self._settings.product, self._threads) if self._matrices else None
        if self._system and state.get("ladder"):
            self._system.ladder = state["ladder"]

    def _ready(self) -> System:
        if self._system is None:
            raise ValueError("This Solver has been closed")
        if self._matrices:
            self._update(self._system, *self._matrices)
        return self._system

    def update(self, A: Any, M: Any = KEPT) -> None:
        """Go on with this matrix, which may be the same one with new values, and if given, this M."""
        with self._turn:
            self._update(self._ready(), A, M)

    def _update(self, system: System, A: Any, M: Any) -> None:
        system.update(A, M)
        self._convert_first(system.plain)
        self._method = first_form(methods.find(self._settings), self._settings.pipeline, system)
        self._matrices = None

    def _convert_first(self, side: Side) -> None:
        for operator in (side.A, side.M) if self._instruments.convert_first else ():
            while operator and operator.conversion:
                operator.convert()

    def solve(self, b: Any, x0: Any = None, trans: str = "N") -> Result:
        """The result is the caller's own: later solves do not change it.

        With `trans` "T" the matrix is the transpose of A, and with "H" its conjugate transpose. So is M.
        """
        with self._turn:
            system, settings = self._ready(), self._settings
            trans = system.check(b, x0, trans)
            holder, (rhs, guess) = system.holder(b), system.entries(b, x0)
            if conjugated := trans == "H" and system.dtype.kind == "c":  # the conjugate of x solves with Aᵀ
                rhs, guess = rhs.conj(), guess.conj() if isinstance(guess, np.ndarray) else guess
            observer = self._observer(system, holder, np.conj if conjugated else np.copy)
            tolerance = Tolerance(settings.rtol, settings.atol, settings.maxiter, observer)
            result = self._solve(system, tolerance, rhs, guess, trans != "N").result
        if conjugated:
            np.conj(result.x, result.x)
        return result if holder is None else dataclasses.replace(result, x=system.hand_over(result.x, holder))

    def _observer(
        self, system: System, holder: Any, copy_of: Callable[[Array], Array]
    ) -> Callable[[int, float, float, Current], None] | None:
        """Whoever asks for x gets a copy, so that nobody can reach a work vector."""
        monitor, callback, watch = self._monitor, self._callback, self._instruments.observe
        if monitor is None and callback is None and watch is None:
            return None

        def observe(iteration: int, norm: float, b_norm: float, current: Current) -> None:
            if watch is not None:
                watch(iteration, norm, lambda: copy_of(current()))
            if monitor is not None:
                monitor(iteration, norm / (b_norm or 1.0))
            if callback is not None and iteration:
                callback(system.hand_over(copy_of(current()), holder))

        return observe

    def solve_under(self, tolerance: Tolerance, b: Any, x0: Any, transposed: bool = False) -> Outcome:
        """For the KSP, which has its own test and has checked b and x0."""
        with self._turn:
            system = self._ready()
            return self._solve(system, tolerance, *system.entries(b, x0), transposed)

    def _solve(
        self, system: System, tolerance: Tolerance, rhs: Array, guess: Any, transposed: bool
    ) -> Outcome:
        work, side, iterations = self._workspace(system), system.side(transposed), 0
        self._convert_first(side)
        work.transposed, system.may_be_stale = transposed, not (system.borrows or side.A is side.original)
        try:
            outcome = Driver(work, self._method, tolerance, self._settings, rhs).run(guess)
            iterations = outcome.result.iterations
            return outcome
        except BaseException as error:
            work.recover()
            if transposed:
                system.blame_the_transpose(error)
            raise
        finally:
            work.end(iterations)

    def _workspace(self, system: System) -> Workspace:
        shape = system.layout, system.dtype, self._method.rows
        if self._work is None or shape != self._shape:
            self._free_vectors(system)
            reduction = self._instruments.reduction or system.reduction
            self._work = Workspace(system, self._method.rows, reduction, self._instruments.make_space)
            self._shape: tuple[Any, ...] = shape
        return self._work

    def _free_vectors(self, system: System) -> None:
        if self._work:
            self._work.vectors.close()
            self._work = None
            system.forget_vectors()

    def close(self) -> None:
        """Free the work vectors, the copy of A and our PETSc objects now. Results stay valid."""
        with self._turn:
            if self._system is not None:
                self._free_vectors(self._system)
                self._system.close()
                self._system = self._matrices = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, error: Any, *unused: Any) -> None:
        if error is None:
            self.close()
        else:  # perhaps on this rank alone, so nothing collective may follow
            self._work = self._system = self._matrices = None
