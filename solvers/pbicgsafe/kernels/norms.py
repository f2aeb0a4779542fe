"""The 2-norm of a distributed vector of any scale, in one reduction, and an array's largest entry."""

import math
from typing import Any

import numpy as np

from pbicgsafe.kernels.compiler import Array, Compiled, kernel
from pbicgsafe.kernels.packs import dot, packed, packs, total, zero
from pbicgsafe.kernels.sweeps import clear_padding

_UP, _DOWN = 2.0**600, 2.0**-600
_SMALL, _LARGE = 1e-250, 1e300


@kernel(sums=3)
def squares(A: None, V: Array, lo: int, hi: int, sums: Array, row: int, witness: int, n: int) -> None:
    """The sum of squares of a row at three scales, one of which neither overflows nor underflows.

    The norm is NaN if the row `witness` is not finite.
    """
    if hi >= n:  # a breakdown can leave NaN after the n entries
        clear_padding(V, row, n)
        clear_padding(V, witness, n)
    v = packed(V)
    enlarged = plain = shrunk = zero(v)
    for k in packs(v, lo, hi):
        x = v[row, k] + 0.0 * v[witness, k]
        plain += dot(x, x)
    sums[1] = square = total(plain)
    if _SMALL <= square.real < _LARGE:  # the first is then never read, and the last needs no pass
        sums[0], sums[2] = 0.0, square * _DOWN * _DOWN
        return
    for k in packs(v, lo, hi):
        x = v[row, k] + 0.0 * v[witness, k]
        enlarged += dot(_UP * x, _UP * x)
        shrunk += dot(_DOWN * x, _DOWN * x)
    sums[0], sums[2] = total(enlarged), total(shrunk)


def norm(enlarged: float, plain: float, shrunk: float) -> float:
    if plain < _SMALL:
        return math.sqrt(enlarged) * _DOWN
    return math.sqrt(plain) if plain < _LARGE else math.sqrt(shrunk) * _UP


@Compiled
def largest(values: Array) -> float:
    """In size, or NaN. The bits are compared as integers, which the compiler vectorises, and NaN's come last."""
    top: Any = 0
    for j in range(np.uint64(len(values))):
        size = np.float64(values[j]).view(np.int64) & (2**63 - 1)
        top = size if size > top else top
    return np.int64(top).view(np.float64)
