"""SciPy's solvers, and a user's function of the same form."""

import inspect
import math
from typing import Any

import numpy as np
from scipy.sparse import linalg

from pbicgsafe import Reason
from pbicgsafe.errors import UserError
from pbicgsafe_bench.experiments.solvers import calling, users
from pbicgsafe_bench.experiments.solvers.trial import Answer, Trial
from pbicgsafe_bench.terms.methods import PYTHON


class _Counted(linalg.LinearOperator):
    def __init__(self, inner: Any, dtype: np.dtype, most: float = math.inf) -> None:
        super().__init__(dtype, inner.shape)
        self._inner, self._most, self.count = linalg.aslinearoperator(inner), most, 0
        self._multiply = getattr(
            inner, "matvec", inner.dot
        )  # a second wrapper would cost as much as a small product

    def _spend(self) -> None:
        if self.count == self._most:
            raise calling.Spent
        self.count += 1

    def _matvec(self, x: np.ndarray) -> np.ndarray:
        self._spend()
        return self._multiply(x)

    def _rmatvec(self, x: np.ndarray) -> np.ndarray:
        self._spend()
        return self._inner.rmatvec(x)


def solve(trial: Trial) -> Answer:
    """SciPy's solve A M y = b, which preconditions each on the right. A user's gets M itself, if it takes one.

    They do not show their recurrence residual, so the history is of the true one.
    """
    problem, limits = trial.problem, trial.protocol
    library, name, options = (trial.solver[key] for key in ("library", "name", "options"))
    function = users.function(name) if library == PYTHON else getattr(linalg, name)
    whose, b = name if library == PYTHON else f"SciPy's {name}", problem.b
    reduce = inspect.signature(function).parameters.get("reduce")
    if reduce and reduce.default is reduce.empty and "reduce" not in options:
        raise UserError(
            f"{whose} takes `reduce`, but its file does not show that. Call it from a `def` there"
        )
    # An iteration of a restarted solver is a whole cycle. It gets as many products as the others.
    most = limits.get("products", 2 * limits["maxiter"] + 2)
    A = _Counted(problem.A, b.dtype, most)
    M = None if trial.M is None else _Counted(trial.M, b.dtype)
    folded = None if library == PYTHON and calling.takes(function, "M") else trial.M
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
    offered |= {"M": M} if folded is None else {}
    offered |= {"callback_type": "x"} if function is linalg.gmres else {}
    given = calling.keywords(function, whose, offered, options)
    try:
        with np.errstate(all="ignore"):
            y, failure = calling.checked(function(A if folded is None else A @ folded, b.copy(), **given), b)
    except calling.Spent:
        y, failure = last, Reason.MAX_ITERATIONS
    except (TypeError, ValueError, IndexError) as error:
        if library == PYTHON or not options:
            raise
        raise UserError(f"{whose} does not take its options: {error}") from None
    if M and folded is None and A.count > 1 and not M.count:
        raise UserError(f"{whose} takes M, but never applied it")
    if len(norms) == 1 and library == PYTHON:  # it has no callback, so two products count as an iteration
        norms += [math.nan] * max(0, (A.count - 1) // 2)
    if (failure is None or not last.any()) and not np.array_equal(y, last):
        note(y)  # it stopped halfway through an iteration, with no callback
    return Answer(x_of(y), failure, len(norms) - 1, A.count, np.array(norms))
