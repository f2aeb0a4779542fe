"""A user's functions that take `reduce`, some of them faulty."""

import contextlib
import ctypes

import numpy as np
from numpy import vdot as dot

from pbicgsafe_bench.plain import p_bicgsafe


def with_M(A, b, *, rtol, maxiter, M=None, callback=None, reduce):
    """BiCGStab, preconditioned on the right. It gives its callback only x."""
    x, p, v, r, ρ, α, ω = 0 * b, 0 * b, 0 * b, b, 1, 1, 1
    for _ in range(maxiter):
        ρ_before, (ρ, rr, bb) = ρ, reduce([dot(b, r), dot(r, r), dot(b, b)]).wait()
        if abs(rr) <= rtol**2 * abs(bb):
            return x, 0
        p = r + ρ / ρ_before * α / ω * (p - ω * v)
        v = A @ (Mp := p if M is None else M @ p)
        α = ρ / reduce(dot(b, v)).wait()
        t = A @ (Ms := r - α * v if M is None else M @ (r - α * v))
        ω = np.divide(*reduce([dot(t, r - α * v), dot(t, t)]).wait())
        x, r = x + α * Mp + ω * Ms, r - α * v - ω * t
        callback(x)
    return x, maxiter


def two_at_once(A, b, reduce):
    first, second = reduce([1, 2]), reduce(np.ones((2, 2)))
    A @ b
    ranks, table = first.wait()[0], second.wait()
    assert first.wait().tolist() == [ranks, 2 * ranks] and table.tolist() == [[ranks] * 2] * 2
    return b, 0


def deep(A, b, maxiter, callback, reduce):
    """Richardson's method, whose residual norm arrives an iteration late."""
    x, late = 0 * b, reduce(dot(b, b))
    for _ in range(maxiter):
        r = b - A @ x
        norm = reduce(dot(r, r))
        x = x + 0.1 * r
        late.wait()
        late = norm
        callback(x)
    late.wait()
    return x, maxiter


def faulty(A, b, callback, reduce, fault, is_odd=None):
    """The fault comes in the second iteration. By default the odd rank is the one with the least b."""
    if is_odd is None:
        is_odd = b.sum() * reduce(1).wait() < reduce(b.sum()).wait()
    for i in range(3):
        now = fault if is_odd and i == 1 else None
        if now in ("returns", "swallows"):
            break
        if now == "raises":
            raise KeyError("only here")
        if now == "crashes":
            ctypes.string_at(0)
        with contextlib.suppress(BaseException if fault == "swallows" else ()):
            if now != "skips a product":
                A @ b
        sums = reduce([1.0] * (1 + (now == "sums more")))
        if now != "forgets":
            sums.wait()
        callback(b)
    return b, 0


def stops_alone(A, b, reduce, is_odd):
    for _ in range(6 if is_odd else 7):
        A @ b
    return b, 0


def never_waits(A, b, reduce):
    while True:
        reduce(dot(b, b))


def unpacks(A, b, reduce):
    (_,) = reduce([dot(b, b)])


def never_ends(A, b, reduce):
    while True:
        A @ b


def lies(A, b, callback, reduce):
    b[:] = 0
    callback(b, 0.0)
    return b, 0


def copied(A, b, *, rtol, maxiter, callback, reduce):
    return p_bicgsafe.solve(A, b, rtol=rtol, maxiter=maxiter, callback=callback, reduce=reduce)
