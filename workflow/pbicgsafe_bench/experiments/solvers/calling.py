"""Calling a function that has the form of SciPy's solvers: what it is offered, and what it must return."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np

from pbicgsafe import Reason
from pbicgsafe.errors import UserError

_FAILURES = {0: None, -10: Reason.BREAKDOWN_RHO, -11: Reason.BREAKDOWN_OMEGA}


class Spent(BaseException):
    """Its budget is used up. A solver that catches `Exception` does not catch this."""


def takes(function: Callable[..., Any], name: str) -> bool:
    parameters = inspect.signature(function).parameters
    return name in parameters or any(each.kind is each.VAR_KEYWORD for each in parameters.values())


def keywords(
    function: Callable[..., Any], whose: str, offered: dict[str, Any], options: dict[str, Any]
) -> dict[str, Any]:
    """Those of the `offered` that it takes, and the config's options, all of which it must take."""
    ours_to_give = {"A", "b", "M", "callback"} | offered.keys() & {"reduce"}
    if unknown := [key for key in options if key in ours_to_give or not takes(function, key)]:
        raise UserError(f"{whose} has no option {min(unknown)}")
    if not takes(function, "rtol"):  # as SciPy had it before 1.12
        offered = offered | {"tol": offered["rtol"]}
    return {key: value for key, value in offered.items() if takes(function, key)} | options


def checked(returned: Any, b: np.ndarray) -> tuple[np.ndarray, Reason | None]:
    """Its x, and why it has failed. None means that it claims to have converged."""
    if not (isinstance(returned, tuple) and len(returned) == 2):
        raise TypeError(f"it must return (x, info), but returned {type(returned).__name__}")
    x = np.asarray(returned[0])
    if x.size != b.size or not np.can_cast(x.dtype, b.dtype, "same_kind"):
        found = f"shape {x.shape} and type {x.dtype}"
        raise TypeError(f"its x must be {b.size} numbers of {b.dtype}, but has {found}")
    return x.astype(b.dtype).ravel(), _FAILURES.get(int(returned[1]), Reason.MAX_ITERATIONS)
