"""Tells PETSc's other precisions from double, where the values take up the same room.

A complex number in single precision is as long as a real one in double, and a real one in quadruple precision
as a complex one in double. Only the values can tell: read wrongly, they have wild exponents or needless digits.
Double precision is by far the most common, and gets the benefit of the doubt.
"""

import math

import numpy as np

_SAMPLE = 256


def other_precision(data: bytes, size: int) -> str | None:
    """The precision that values of `size` bytes seem to have, if it is not double."""
    items = np.frombuffer(data, f"V{size}")
    sample = np.unique(items[:: len(items) // (16 * _SAMPLE) | 1])
    distinct = b"".join(item for item in sample[:: len(sample) // _SAMPLE + 1].tolist() if any(item))
    with np.errstate(all="ignore"):
        if distinct and size == 8 and _is_single(distinct):
            return "complex single"
        return "quadruple" if distinct and size == 16 and _is_quadruple(distinct) else None


def _is_single(data: bytes) -> bool:
    doubles, pairs = np.frombuffer(data, ">f8"), np.frombuffer(data, ">f4")
    if not (np.isfinite(pairs).all() and np.isfinite(doubles).all()):
        return False
    real, imaginary = np.abs(pairs.reshape(-1, 2).T.astype(float))
    saved = sum(map(_bits, doubles)) - sum(map(_bits, pairs))
    if imaginary.any():
        alike = (real == 0) | (np.abs(np.log2(imaginary / real)) < 30)
        return bool(alike[imaginary > 0].mean() > 0.9 and saved > max(24, 3 * len(doubles)))
    sizes = np.abs(doubles[doubles != 0])
    spread = sizes.size and sizes.max() >= 256 * sizes.min() and (doubles * 64 % 1).any()
    return bool(spread and saved >= 2 * len(doubles))


def _is_quadruple(data: bytes) -> bool:
    real, imaginary = np.frombuffer(data, ">f8").reshape(-1, 2).T
    high = np.frombuffer(data, ">u8")[::2][real != 0]
    exponents = (high >> 48 & 0x7FFF).astype(int) - 16383
    if not high.size or np.abs(exponents).max() > 500 or imaginary[real == 0].any():
        return False
    if (tails := imaginary[imaginary != 0]).size and (~(np.abs(np.log2(np.abs(tails))) < 200)).mean() > 1 / 3:
        return True
    # What is left are short numbers, such as 4 and -1, which would be read as 2.125 and -1.9375.
    values = np.ldexp(1 + (high & (1 << 48) - 1) / 2**48, exponents)
    short = not tails.size and not (high & 0xFFFFFF).any()
    return short and sum(_bits(value, 1.5) for value in values) < sum(_bits(x, 1.5) for x in real)


def _bits(value: np.floating, exponent_weight: float = 2) -> float:
    """About how many bits it takes to write the number down, in binary or in decimal."""
    if not value:
        return 0
    fraction, exponent = math.frexp(abs(value))
    binary = fraction.as_integer_ratio()[0].bit_length() - 1
    decimal = len(np.format_float_scientific(abs(value)).partition("e")[0]) - 1
    return min(binary, 3.3 * decimal) + exponent_weight * math.log2(1 + abs(exponent - 1))
