"""p-BiCGSafe: Algorithm 3.1 of Huynh and Suito. Its one reduction is hidden behind the product A s.

Every vector holds this rank's entries, and `reduce` starts a sum over the ranks. The function takes no M, so with a
preconditioner it is given A M in place of A. `dot` conjugates its first argument, so complex systems work too.
"""

from typing import Any

import numpy as np
from numpy import vdot as dot


def solve(A: Any, b: Any, *, rtol: float, maxiter: int, callback: Any, reduce: Any) -> tuple[Any, int]:
    x, p, u, t, z, y, w, l, g = (np.zeros_like(b) for _ in range(9))
    r, r_star = b.copy(), b
    s = A @ r
    α = ζ = f_before = 0
    for i in range(maxiter + 1):
        shares = [dot(s, s), dot(y, y), dot(s, y), dot(s, r), dot(y, r)]
        shares += [dot(r_star, r), dot(r_star, s), dot(r_star, t), dot(r, r)]
        sums = reduce(shares)
        As = A @ s  # the reduction is under way during this product
        a_i, b_i, c_i, d_i, e_i, f_i, g_i, h_i, r_i = sums.wait()

        if i == 0:
            r_0 = r_i
        residual = np.sqrt(abs(r_i / r_0))
        if i > 0:
            callback(x, residual)
        if residual <= rtol:
            return x, 0
        if i == maxiter or np.isnan(residual):
            break

        if i == 0:
            β = 0
            α = f_i / g_i
            ζ = d_i / a_i
            η = 0
        else:
            β = (α * f_i) / (ζ * f_before)
            α = f_i / (g_i + β * h_i)
            ζ = (b_i * d_i - c_i * e_i) / (a_i * b_i - abs(c_i) ** 2)
            η = (a_i * e_i - c_i.conjugate() * d_i) / (a_i * b_i - abs(c_i) ** 2)
        f_before = f_i

        p = r + β * (p - u)
        o = s + β * t
        u = ζ * o + η * (y + β * u)
        q = As + β * l  # = A o
        w = ζ * q + η * (g + β * w)  # = A u
        t = o - w
        z = ζ * r + η * z - α * u
        y = ζ * s + η * y - α * w
        x = x + α * p + z
        r = r - α * o - y
        Aw = A @ w
        l = q - Aw  # = A t
        g = ζ * As + η * g - α * Aw  # = A y
        s = s - α * q - g  # = A r
    return x, maxiter
