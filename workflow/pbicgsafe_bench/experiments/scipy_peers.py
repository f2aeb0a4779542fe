"""SciPy's solvers, preconditioned on the right."""

import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import linalg

from pbicgsafe import Reason
from pbicgsafe.errors import UserError
from pbicgsafe_bench.methods import Peer

_FAILURES = {0: None, -10: Reason.BREAKDOWN_RHO, -11: Reason.BREAKDOWN_OMEGA}


class Outcome(NamedTuple):
    x: np.ndarray
    failure: Reason | None
    iterations: int
    products: int


class _Spent(Exception):
    """No product is left."""


def solve(
    A: Any,
    b: np.ndarray,
    peer: Peer,
    rtol: float,
    maxiter: int,
    products: int,
    M: Any = None,
    each: Callable[..., object] = id,
) -> Outcome:
    """M is a LinearOperator. `each` is given a function that returns x, after each of SciPy's own iterations."""
    function, last, iterations, spent = getattr(linalg, peer["name"]), np.zeros_like(b), 0, 0
    if unknown := peer["options"].keys() - (
        inspect.signature(function).parameters.keys() - {"A", "b", "M", "callback"}
    ):
        raise UserError(f"SciPy's {peer['name']} has no option {min(unknown)}")

    def x_of(y: np.ndarray) -> np.ndarray:
        return y if M is None else M.matvec(y)

    def counted(multiply: Callable[[np.ndarray], np.ndarray]) -> Callable[[np.ndarray], np.ndarray]:
        def product(y: np.ndarray) -> np.ndarray:
            nonlocal spent
            if spent == products:
                raise _Spent
            spent += 1
            return multiply(y)

        return product

    def adjoint(y: np.ndarray) -> np.ndarray:
        z = (y.conj() @ A).conj()
        return z if M is None else M.rmatvec(z)

    def note(y: np.ndarray) -> None:
        nonlocal iterations
        iterations, last[:] = iterations + 1, y
        each(lambda: x_of(y))

    operator = linalg.LinearOperator(A.shape, counted(lambda y: A @ x_of(y)), counted(adjoint), dtype=A.dtype)
    options = {"rtol": rtol, "maxiter": maxiter} | ({"callback_type": "x"} if peer["name"] == "gmres" else {})
    try:
        with np.errstate(all="ignore"):
            y, info = function(operator, b, callback=note, **options | peer["options"])
    except _Spent:
        y, info = last, maxiter
    except (TypeError, ValueError, IndexError) as error:
        if not peer["options"]:
            raise
        raise UserError(f"SciPy's {peer['name']} does not take its options: {error}") from None
    if info == 0 and not np.array_equal(y, last):  # it stopped halfway through an iteration, with no callback
        note(y)
    return Outcome(x_of(y), _FAILURES.get(info, Reason.MAX_ITERATIONS), iterations, spent)
