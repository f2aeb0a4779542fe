"""SciPy's solvers, and a user's function of the same form."""

import inspect
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.sparse import linalg

from pbicgsafe import Reason
from pbicgsafe.errors import UserError
from pbicgsafe_bench.experiments.solvers import users
from pbicgsafe_bench.experiments.solvers.trial import Answer, Trial
from pbicgsafe_bench.terms.methods import PYTHON

_FAILURES = {0: None, -10: Reason.BREAKDOWN_RHO, -11: Reason.BREAKDOWN_OMEGA}
_OURS_TO_GIVE = {"A", "b", "M", "callback"}


class _Spent(BaseException):
    """No product is left. A solver that catches `Exception` does not catch this."""


class _Counted(linalg.LinearOperator):
    def __init__(self, inner: Any, dtype: np.dtype, most: float = math.inf) -> None:
        super().__init__(dtype, inner.shape)
        self._inner, self._most, self.count = linalg.aslinearoperator(inner), most, 0
        self._multiply = getattr(
            inner, "matvec", inner.dot
        )  # a second wrapper would cost as much as a small product

    def _spend(self) -> None:
        if self.count == self._most:
            raise _Spent
        self.count += 1

    def _matvec(self, x: np.ndarray) -> np.ndarray:
        self._spend()
        return self._multiply(x)

    def _rmatvec(self, x: np.ndarray) -> np.ndarray:
        self._spend()
        return self._inner.rmatvec(x)


def _takes(function: Callable[..., Any]) -> Callable[[str], bool]:
    parameters = inspect.signature(function).parameters
    takes_any = any(each.kind is each.VAR_KEYWORD for each in parameters.values())
    return lambda name: takes_any or name in parameters


def _checked(returned: Any, b: np.ndarray) -> tuple[np.ndarray, int]:
    if not (isinstance(returned, tuple) and len(returned) == 2):
        raise TypeError(f"it must return (x, info), but returned {type(returned).__name__}")
    x = np.asarray(returned[0])
    if x.size != b.size or not np.can_cast(x.dtype, b.dtype, "same_kind"):
        found = f"shape {x.shape} and type {x.dtype}"
        raise TypeError(f"its x must be {b.size} numbers of {b.dtype}, but has {found}")
    return x.astype(b.dtype).ravel(), int(returned[1])


def solve(trial: Trial) -> Answer:
    """SciPy's solve A M y = b, which preconditions each on the right. A user's gets M itself, if it takes one.

    They do not show their recurrence residual, so the history is of the true one.
    """
    problem, limits = trial.problem, trial.protocol
    library, name, options = (trial.solver[key] for key in ("library", "name", "options"))
    function = users.function(name) if library == PYTHON else getattr(linalg, name)
    takes, whose, b = _takes(function), name if library == PYTHON else f"SciPy's {name}", problem.b
    if unknown := [key for key in options if key in _OURS_TO_GIVE or not takes(key)]:
        raise UserError(f"{whose} has no option {min(unknown)}")
    # An iteration of a restarted solver is a whole cycle. It gets as many products as the others.
    most = limits.get("products", 2 * limits["maxiter"] + 2)
    A = _Counted(problem.A, b.dtype, most)
    M = None if trial.M is None else _Counted(trial.M, b.dtype)
    folded = None if library == PYTHON and takes("M") else trial.M
    last, norms, observe = np.zeros_like(b), [1.0], trial.hooks.get("observe")

    def x_of(y: np.ndarray) -> np.ndarray:
        return y if folded is None else folded.matvec(y)

    def note(y: np.ndarray) -> None:
        if np.ndim(y):
            last[:] = np.reshape(y, b.shape)
            norms.append(problem.true_residual(x_of(last)) if trial.keeps_history else math.nan)
        else:  # a wrapper of SciPy's gmres gives the relative residual
            norms.append(float(y))
        if observe:
            observe(len(norms) - 1, norms[-1], None)

    offered = {"rtol": limits["rtol"], "maxiter": limits["maxiter"], "callback": note}
    offered |= {"atol": 0.0} if library == PYTHON else {}
    offered |= {} if takes("rtol") else {"tol": limits["rtol"]}  # as SciPy had it before 1.12
    offered |= {"M": M} if folded is None else {}
    given = {key: value for key, value in offered.items() if takes(key)}
    given |= {"callback_type": "x"} if function is linalg.gmres else {}
    try:
        with np.errstate(all="ignore"):
            y, info = _checked(function(A if folded is None else A @ folded, b.copy(), **given | options), b)
    except _Spent:
        y, info = last, limits["maxiter"]
    except (TypeError, ValueError, IndexError) as error:
        if library == PYTHON or not options:
            raise
        raise UserError(f"{whose} does not take its options: {error}") from None
    if M and folded is None and A.count > 1 and not M.count:
        raise UserError(f"{whose} takes M, but never applied it")
    if len(norms) == 1 and library == PYTHON:  # it has no callback, so two products count as an iteration
        norms += [math.nan] * max(0, (A.count - 1) // 2)
    if (info == 0 or not last.any()) and not np.array_equal(y, last):
        note(y)  # it stopped halfway through an iteration, with no callback
    failure = _FAILURES.get(info, Reason.MAX_ITERATIONS)
    return Answer(x_of(y), failure, len(norms) - 1, A.count, np.array(norms))
