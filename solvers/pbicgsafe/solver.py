"""The one way in: a solver that is set up once, and solves often."""

import threading
from collections.abc import Callable
from functools import partial
from typing import Any, Self

import numpy as np

from pbicgsafe import _pickles
from pbicgsafe.checks import is_petsc, require_count, require_trans
from pbicgsafe.control.columns import solve_all
from pbicgsafe.control.criterion import Criterion, Current
from pbicgsafe.control.driver import NO_INSTRUMENTS, Driver
from pbicgsafe.control.driver import Instruments as Instruments
from pbicgsafe.control.ranks import ALONE
from pbicgsafe.control.solve import Solve
from pbicgsafe.control.system import System
from pbicgsafe.engine.compiler import Array
from pbicgsafe.names import DEFAULT_METHOD
from pbicgsafe.result import Result, of_columns
from pbicgsafe.settings import Settings

KEPT: Any = type("Kept", (), {"__repr__": lambda _: "KEPT"})()
"""As M in an update: the preconditioner stays the one that was given before."""
PICKLE_VERSION = _pickles.VERSION
_OWN_ATTRIBUTES = "_settings", "_threads", "_hooks", "_is_observed", "_turn", "_driver", "_unpickled"
"""Any other is a subclass's or the caller's, and is copied as it is."""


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
    _driver: Driver | None = None
    _unpickled: tuple[Any, ...] | None = None
    """A, M and the plan of a copy, until its first use: they may refer to it, and so not be whole while it is made."""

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
        memory_budget: float | None = None,
        instruments: Instruments = NO_INSTRUMENTS,
    ) -> None:
        if on_petsc := is_petsc(A):
            from pbicgsafe.frontends.petsc_checks import ranks_of
        with (ranks := ranks_of(A) if on_petsc else ALONE).together:
            self._settings = settings = Settings(
                *(method, rtol, atol, maxiter, safeguards, replace_every, replace_until),
                *(product, pipeline, trust_recurrence, keep_last, s, memory_budget),
            )
            self._threads = None if threads is None else require_count(threads, "threads", 1)
            for name, function in (("callback", callback), ("monitor", monitor)):
                if function is not None and not callable(function):
                    raise TypeError(f"{name} must be a function, not {function!r}")
            self._hooks, self._turn = (callback, monitor, instruments), _Turn()
            self._is_observed, has_own_M = ranks.largest(
                not (callback is monitor is instruments.observe is None),
                not (M is None or isinstance(M, str)),
                **vars(settings),
                callback=callback is None,
            )
            lends = self._one_off and not (self._is_observed or has_own_M)
            if on_petsc:
                from pbicgsafe.frontends.petsc import PetscSystem

                system: System = PetscSystem(A, ranks, product, lends)
            else:
                from pbicgsafe.frontends.scipy import ScipySystem

                system = ScipySystem(product, self._threads, lends)
            self._driver = Driver(system, settings, instruments)
            self._driver.update(A, M)

    def __getstate__(self) -> dict[str, Any]:
        """What it was given. The rest holds addresses, and is made again."""
        driver = self._driver
        if driver and is_petsc(driver.operators.given[0]):
            raise TypeError(
                "A Solver on PETSc cannot be copied or pickled, as its matrices belong to these ranks. "
                "Make another Solver."
            )
        A, M, plan = self._unpickled or (*driver.operators.given, driver.plan) if driver else (None,) * 3
        return {
            "version": PICKLE_VERSION,
            "others": {name: value for name, value in vars(self).items() if name not in _OWN_ATTRIBUTES},
            "settings": vars(self._settings),
            "threads": self._threads,
            "choice": driver and _pickles.stored(plan, driver.choice),
            "hooks": self._hooks,
            "matrices": driver and (A, M),
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        from pbicgsafe.frontends.scipy import ScipySystem

        if state["version"] > PICKLE_VERSION:
            raise ValueError("This Solver was pickled by a later release of pbicgsafe")
        vars(self).update(state["others"])
        self._settings, self._threads, self._turn = Settings(**state["settings"]), state["threads"], _Turn()
        self._hooks = callback, monitor, instruments = state["hooks"]
        self._is_observed = not (callback is monitor is instruments.observe is None)
        if state["matrices"]:
            self._driver = Driver(
                ScipySystem(self._settings.product, self._threads), self._settings, instruments
            )
            self._unpickled = *state["matrices"], _pickles.restored(state, self._driver.choice)

    def _ready(self) -> Driver:
        if self._driver is None:
            raise ValueError("This Solver has been closed")
        if self._unpickled:
            self._driver.update(*self._unpickled)
            self._unpickled = None
        return self._driver

    def update(self, A: Any, M: Any = KEPT) -> None:
        """Go on with this matrix, which may be the same one with new values, and if given, this M."""
        with self._turn:
            driver = self._ready()
            driver.update(A, driver.operators.given[1] if M is KEPT else M)

    def solve(self, b: Any, x0: Any = None, trans: str = "N") -> Result:
        """The result is the caller's own: later solves do not change it.

        b may be a matrix with a right-hand side in each column. x0 and x then have its shape, and `Result.columns`
        has the result of each. With `trans` "T" the matrix is the transpose of A, and with "H" its conjugate
        transpose. So is M.
        """
        with self._turn:
            return self._solve(self._ready(), b, x0, trans, 1)

    def _solve(self, driver: Driver, b: Any, x0: Any, trans: str, new_solves: int) -> Result:
        """`new_solves` is 0 for a column of a matrix, as those are counted together."""
        settings, system = self._settings, driver.system
        try:
            with driver.ranks.together:
                trans, columns = require_trans(trans), system.columns(driver.operators, b, x0)
                b = b if columns else system.check(driver.operators, b, x0)
                lacks = driver.is_out_of_date(), driver.work is None
                same = {
                    "x0": x0 is None,
                    "trans": trans,
                    "the number of right-hand sides": columns and columns.count,
                }
                lacks_update, lacks_vectors = driver.ranks.largest(*lacks, **same)
                if lacks_vectors:  # a solve has failed, perhaps while other ranks made another call
                    driver.drop_vectors()
                if lacks_update:
                    driver.update(*driver.operators.given)
                driver.choice.solves += columns.count if columns else new_solves
                if columns:
                    driver.ranks.call(columns.open)
                else:
                    holder = system.holder(b)
                    observer = self._observer(system, holder, trans) if self._is_observed else None
                    criterion = Criterion(settings.rtol, settings.atol, settings.maxiter, observer)
                    solve = Solve(driver, criterion, b, x0, trans, bool(self._is_observed))
            if not columns:
                return solve.result(solve.run(), system.hand_over(solve.x, holder))
        except BaseException as error:
            driver.recover(error, trans)
            raise
        is_watched = bool(self._is_observed) or driver.instruments != NO_INSTRUMENTS
        results = solve_all(driver, partial(self._solve, trans=trans, new_solves=0), columns, is_watched)
        columns.close()
        return of_columns(columns.x, results, driver.method.name, driver.operators.preconditioner)

    def _observer(self, system: System, holder: Any, trans: str) -> Callable[..., None]:
        """Whoever asks for x gets a copy, so that nobody can reach a work vector."""
        (callback, monitor, instruments), copy_of = self._hooks, np.conj if trans == "H" else np.copy

        def observe(iteration: int, norm: float, b_norm: float, current: Current) -> None:
            # Forming x is collective, so it comes before anything that may raise on one rank.
            x: Array | None = copy_of(current()) if callback is not None and iteration else None
            if instruments.observe is not None:
                instruments.observe(iteration, norm, lambda: copy_of(current()))
            if monitor is not None:
                monitor(iteration, norm / (b_norm or 1.0))
            if callback is not None and x is not None:
                callback(system.hand_over(x, holder))

        return observe

    def close(self) -> None:
        """Free the work vectors, the copy of A and our PETSc objects now. Results stay valid."""
        with self._turn:
            if self._driver is not None:
                self._driver.close()
                self._driver = self._unpickled = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, error: Any, *unused: Any) -> None:
        if error is None:
            self.close()
        else:  # perhaps on this rank alone, so nothing collective may follow
            self._driver = self._unpickled = None
