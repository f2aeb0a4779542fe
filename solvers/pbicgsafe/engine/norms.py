"""The 2-norm of a distributed vector of any scale, in one reduction."""

import math

import numpy as np

from pbicgsafe.engine.compiler import Array, Scalar, helper
from pbicgsafe.engine.packs import packed, packs, squared, total, zero
from pbicgsafe.engine.steps import kernel
from pbicgsafe.engine.sweeps import clear_padding

_UP, _DOWN = 2.0**600, 2.0**-600
_SCALES = 1.0, _UP, _DOWN
_SMALL, _LARGE = 1e-250, 1e300


@kernel(sums=3, flops=2)
def squares(A: None, V: Array, lo: int, hi: int, sums: Array, n: int, of: Scalar, beside: Scalar) -> None:
    """The sum of squares `of` a row at three scales, one of which neither overflows nor underflows.

    The norm is NaN if the row `beside` it is not finite.
    """
    row, witness = np.int64(of.real), np.int64(beside.real)
    if hi >= n:  # a breakdown can leave NaN after the n entries
        clear_padding(V, row, n)
        clear_padding(V, witness, n)
    v = packed(V)
    for place in range(3):
        scale, square = _SCALES[place], zero(v)
        for k in packs(lo, hi):
            x = scale * (v[row, k] + 0.0 * v[witness, k])
            square += squared(x)
        sums[place] = found = total(square)
        if not place and _SMALL <= found.real < _LARGE:  # the second is then never read, and the third known
            sums[1], sums[2] = 0.0, found * _DOWN * _DOWN
            break


@helper
def norm(plain: float, enlarged: float, shrunk: float) -> float:
    if plain < _SMALL:
        return math.sqrt(enlarged) * _DOWN
    return math.sqrt(plain) if plain < _LARGE else math.sqrt(shrunk) * _UP
