"""IDR(s) in the biorthogonal form (van Gijzen and Sonneveld), with one reduction for each product.

As Collignon and van Gijzen showed, the inner products of a new g with the shadow vectors follow from those that it
had before it was made biorthogonal, so all come from one pass. Each u is stored with g = A u, so M may be anything.
Two products count as an iteration, as in the other methods.
"""

import math
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from pbicgsafe.engine.compiler import Array, Scalar, helper, inlined
from pbicgsafe.engine.foreign import python_step
from pbicgsafe.engine.packs import Rows, dot, packed, packs, squared, total, zero
from pbicgsafe.engine.steps import Kernel, Routine, Slot, kernel
from pbicgsafe.methods.base import Method
from pbicgsafe.methods.coefficients import RESCUED_COSINE
from pbicgsafe.methods.space import BETWEEN, FIRST_OWN, SAFE_GAIN, Aim, R, Space, X
from pbicgsafe.methods.status import OVERFLOW, RUNNING, STOPPED, UNSCALED, ZERO_OMEGA, ZERO_SIGMA
from pbicgsafe.settings import Settings
from pbicgsafe.storage.diagonals import product

V_, NEW_U, T, FIRST_G = range(FIRST_OWN, FIRST_OWN + 4)
"""v, the u before it is made biorthogonal, and its product. Then come s each of g, u and the shadow vectors p."""
RR, TT, TR, PT = range(4)
"""Among the sums. (p, t) for each p starts at the last, and may be followed by (p, r)."""
TOGETHER = 4
"""Shadow vectors in one pass. There are rows for a whole number of passes."""


@inlined
def _project(v: Rows, lo: int, hi: int, row: int, s: int, sums: Array, place: int) -> None:
    for first in range(0, s, TOGETHER):
        p = FIRST_G + 2 * s + first
        a = b = c = d = zero(v)
        for k in packs(lo, hi):
            y = v[row, k]
            a += dot(v[p, k], y)
            b += dot(v[p + 1, k], y)
            c += dot(v[p + 2, k], y)
            d += dot(v[p + 3, k], y)
        at = place + first
        sums[at], sums[at + 1], sums[at + 2], sums[at + 3] = total(a), total(b), total(c), total(d)


@kernel()
def inner_products(A: Any, V: Array, lo: int, hi: int, sums: Array, s: int, projected: int) -> None:
    """It projects t, and if `projected` is 2, r as well."""
    v = packed(V)
    rr = tt = tr = zero(v)
    for k in packs(lo, hi):
        t, r = product(A, v, T, k, True), v[R, k]
        rr += squared(r)
        tt += squared(t)
        tr += dot(t, r)
    sums[RR], sums[TT], sums[TR] = total(rr), total(tt), total(tr)
    for which in range(projected):
        _project(v, lo, hi, R if which else T, s, sums, PT + which * s)


@kernel()
def combine(
    A: None,
    V: Array,
    lo: int,
    hi: int,
    sums: Array,
    rows: tuple[int, ...],
    c: Array,
    j: Scalar,
    a: Scalar,
    b: Scalar,
) -> None:
    """One row becomes a times another, plus b times the sum over i ≥ j of c[i] times the ith of s rows."""
    (target, source, first), v = rows, packed(V)
    for k in packs(lo, hi):
        y = zero(v)
        for i in range(np.int64(j.real), len(c)):
            y += c[i] * v[first + i, k]
        v[target, k] = a * v[source, k] + b * y


@kernel()
def step(A: None, V: Array, lo: int, hi: int, sums: Array, α: Array, j: Scalar, β: Scalar) -> None:
    """The jth g and u, made orthogonal to the shadow vectors before the jth, and the step along them."""
    v, first_u, last = packed(V), FIRST_G + len(α), np.int64(j.real)
    for k in packs(lo, hi):
        g, u = v[T, k], v[NEW_U, k]
        for i in range(last):
            g -= α[i] * v[FIRST_G + i, k]
            u -= α[i] * v[first_u + i, k]
        v[FIRST_G + last, k], v[first_u + last, k] = g, u
        v[R, k] = v[R, k] - β * g
        v[X, k] = v[X, k] + β * u


@kernel(flops=4)
def next_space(A: None, V: Array, lo: int, hi: int, sums: Array, Mr: int, ω: Scalar) -> None:
    v = packed(V)
    for k in packs(lo, hi):
        v[X, k] = v[X, k] + ω * v[Mr, k]
        v[R, k] = v[R, k] - ω * v[T, k]


@helper
def _substitute(μ: Array, right: Array, offset: int, first: int, end: int, result: Array) -> None:
    """Solve with these rows and columns of the lower triangle μ."""
    for i in range(first, end):
        y = right[offset + i]
        for j in range(first, i):
            y -= μ[i, j] * result[j]
        result[i] = y / μ[i, i]


@helper
def _omega(rr: float, tt: float, tr: Scalar) -> Scalar:
    """That of the least residual, made longer where t and r are at a wide angle."""
    if abs(tr) >= RESCUED_COSINE * math.sqrt(tt) * math.sqrt(rr):
        return tr / tt
    return (tr / abs(tr) if tr else 1.0) * RESCUED_COSINE * math.sqrt(rr / tt)


@helper
def _stops(products: int, rr: Scalar, aim: Aim, report: Slot, offer: Slot) -> int:
    if not products % 2:
        return report(rr)
    return offer(rr, X) if rr.real <= aim.target * aim.target else RUNNING


@helper
def _breaks_down(products: int, rr: Scalar, report: Slot, breakdown: int) -> int:
    """Half an iteration may have solved the system, and so caused this. So it is reported as a whole one."""
    return STOPPED if not products % 2 and report(rr) else breakdown


@Routine
def iterate(
    aim: Aim,
    report: Slot,
    offer: Slot,
    draw_shadows: Slot,
    compute_Mr: Slot,
    compute_t: Slot,
    reduce_all: Slot,
    all_dots: Array,
    enter_next_space: Slot,
    compute_v: Slot,
    compute_Mv: Slot,
    compute_u: Slot,
    compute_first_g: Slot,
    compute_g: Slot,
    reduce: Slot,
    dots: Array,
    take_step: Slot,
    μ: Array,
    f: Array,
    c: Array,
) -> int:
    """μ holds (p, g) for each pair, and f holds (p, r). Until there are any g, μ is the identity."""
    s, products = len(f), 0
    ω: Scalar = 1.0
    draw_shadows()
    for i in range(s):
        f[i] = 0
        for j in range(s):
            μ[i, j] = 1 if i == j else 0
    while True:
        for k in range(s):
            _substitute(μ, f, 0, k, s, c)
            compute_v(k, 1, -1)
            compute_Mv()
            compute_u(k, ω, 1)
            if products:
                compute_g()
                reduce()
            else:  # it also finds f, and the size of A M
                compute_first_g()
                reduce_all()
                for i in range(s):
                    dots[PT + i], f[i] = all_dots[PT + i], all_dots[PT + s + i]
                if not (aim.scaled or 1 / SAFE_GAIN < all_dots[TT].real / (aim.unit * aim.unit) < SAFE_GAIN):
                    return UNSCALED
                aim.scaled, dots[RR] = True, all_dots[RR]
            if _stops(products, dots[RR], aim, report, offer):
                return STOPPED
            products += 1
            _substitute(μ, dots, PT, 0, k, c)
            for i in range(k, s):
                y = dots[PT + i]
                for j in range(k):
                    y -= c[j] * μ[i, j]
                μ[i, k] = y
            β = f[k] / μ[k, k] if μ[k, k] else math.inf
            if not abs(β) < math.inf:
                return _breaks_down(products, dots[RR], report, OVERFLOW if μ[k, k] else ZERO_SIGMA)
            take_step(k, β)
            for i in range(k + 1, s):
                f[i] -= β * μ[i, k]
        compute_Mr()
        compute_t()
        reduce_all()
        if _stops(products, all_dots[RR], aim, report, offer):
            return STOPPED
        products += 1
        if not all_dots[TT].real > 0:
            return _breaks_down(products, all_dots[RR], report, ZERO_OMEGA)
        ω = _omega(all_dots[RR].real, all_dots[TT].real, all_dots[TR])
        enter_next_space(ω)
        for i in range(s):
            f[i] = all_dots[PT + s + i] - ω * all_dots[PT + i]


@cache
def _counted(function: Kernel, sums: int, flops: int) -> Kernel:
    """For one s. The flops are the mean over the steps."""
    return function.counting(sums, flops)


def _rows(s: int) -> int:
    return FIRST_G + 3 * s + -s % TOGETHER


def _shadows(space: Space, s: int) -> Slot:
    """Random, with norms near 1. They depend on the restart and on a row's number, but not on the ranks."""
    rows = [space.vectors[FIRST_G + 2 * s + i].view(np.float64) for i in range(s)]
    seed, parts = space.restarts, space.vectors.dtype.itemsize // 8
    skipped, scale = parts * space.first_row, math.sqrt(12 / parts / max(1, space.size))

    def draw() -> None:
        for i, row in enumerate(rows):
            np.random.Generator(np.random.PCG64([seed, i]).advance(skipped)).random(out=row)
            row -= 0.5
            row *= scale

    return space.vectors.slot(python_step(draw))


def arguments(space: Space, settings: Settings) -> dict[str, Any]:
    s, dtype = max(1, min(settings.s, space.size)), space.vectors.dtype
    (Mr, Mv), (f, c) = (BETWEEN, BETWEEN) if space.M else (R, V_), np.zeros((2, s), dtype)
    few, many = (_counted(inner_products, PT + count, 2 * (PT + count)) for count in (s, 2 * s))
    (reduce, dots), (reduce_all, all_dots) = space.reduction_into(few.sums), space.reduction_into(many.sums)
    combining = _counted(combine, 0, s + 4)
    return {
        "aim": space.aim,
        "report": space.report,
        "offer": space.offer,
        "draw_shadows": _shadows(space, s),
        "compute_Mr": space.preconditioner(R, BETWEEN),
        "compute_t": space.product_with(Mr, T, many, (s, 2), plain=True),
        "reduce_all": reduce_all,
        "all_dots": all_dots,
        "enter_next_space": space.sweep(next_space, (Mr,)),
        "compute_v": space.sweep_with(combining, (V_, R, FIRST_G), c),
        "compute_Mv": space.preconditioner(V_, BETWEEN),
        "compute_u": space.sweep_with(combining, (NEW_U, Mv, FIRST_G + s), c),
        "compute_first_g": space.product_with(NEW_U, T, many, (s, 2), plain=True),
        "compute_g": space.product_with(NEW_U, T, few, (s, 1), plain=True),
        "reduce": reduce,
        "dots": dots,
        "take_step": space.sweep_with(_counted(step, 0, 2 * s + 2), c),
        "μ": np.zeros((s, s), dtype),
        "f": f,
        "c": c,
    }


def _for(settings: Settings) -> Method:
    return replace(METHOD, rows=_rows(settings.s))


METHOD = Method("idr", iterate, arguments, _rows(Settings.s), flexible=True, sized=_for)
