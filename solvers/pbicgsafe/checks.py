"""Checks of the input that all front ends share."""

import contextlib
import math
import numbers
import sys
from typing import Any

import numpy as np

from pbicgsafe.engine.compiler import Array
from pbicgsafe.errors import NotFinite


def is_petsc(A: Any) -> bool:
    """This never loads PETSc."""
    loaded = sys.modules.get("petsc4py.PETSc")
    return loaded is not None and isinstance(A, loaded.Mat)


def largest_entry(values: Array) -> float:
    """The largest real or imaginary part in size. Infinity if any entry is not finite."""
    if not values.size:
        return 0.0
    if values.dtype.kind == "c":
        values = values.ravel("K").view(values.real.dtype)
    largest = float(max(np.maximum.reduce(values, None), -np.minimum.reduce(values, None)))
    return largest if largest < math.inf else math.inf


def require_finite(magnitude: float, name: str) -> None:
    if not math.isfinite(magnitude):
        raise NotFinite(f"{name} contains NaN or infinity")


def require_finite_norm(norm: float, name: str) -> None:
    if not math.isfinite(norm):
        raise NotFinite(f"{name} contains NaN or infinity, or is too large for double precision")


def _real(value: Any) -> Any:
    """The number that it is, or that an array with no dimensions holds. NaN for anything else."""
    if isinstance(value, np.ndarray) and not value.ndim:
        value = value.item()
    return value if isinstance(value, float | int | numbers.Real) else math.nan


def require_count(value: Any, name: str, least: int) -> int:
    number = value if type(value) is int else _real(value)
    if not least <= number < math.inf or number % 1:
        raise ValueError(f"{name} must be a whole number, {least} or more, not {value!r}")
    return math.floor(number)


def require_tolerance(value: Any, name: str, most: float = sys.float_info.max) -> float:
    if type(value) is float and 0 <= value <= most:
        return value
    with contextlib.suppress(OverflowError):  # an int may be too large to become a float
        if 0 <= (number := float(_real(value))) <= most:
            return number
    raise ValueError(f"{name} must be a {'finite ' * (most < math.inf)}number, 0 or more, not {value!r}")


def require_budget(value: Any) -> float | None:
    """Bytes, or None for the default."""
    return None if value is None else require_tolerance(value, "memory_budget, in bytes,", most=math.inf)


def require_switch(value: Any, name: str) -> bool | str:
    if isinstance(value, str) and value == "auto":
        return value
    if isinstance(value, bool | np.bool_ | int) and value in (0, 1):
        return bool(value)
    raise ValueError(f"{name} must be 'auto', True or False, not {value!r}")


def require_trans(value: Any) -> str:
    if isinstance(value, str) and value.upper() in ("N", "T", "H"):
        return value.upper()
    raise ValueError(f"trans must be 'N', 'T' or 'H', not {value!r}")


def numeric(values: Any, name: str) -> Array:
    """The values as an array of double precision, real or complex, with no copy if they are one already."""
    if type(values) is not np.ndarray and np.ma.is_masked(values):
        raise ValueError(f"{name} has masked entries. Give them values first, as with its `filled`.")
    try:
        array = np.asarray(values)
    except ValueError as error:
        raise ValueError(f"{name} is not a regular array of numbers: {error}") from None
    if array.dtype.kind not in "biufc":
        raise TypeError(f"{name} must hold numbers, but is a {type(values).__name__} of {array.dtype}")
    return array.astype(np.complex128 if array.dtype.kind == "c" else np.float64, copy=False)
