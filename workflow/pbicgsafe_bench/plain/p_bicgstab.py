"""p-BiCGStab (Cools and Vanroose). It has two reductions, and hides each behind a product.

Every vector holds this rank's entries, and `reduce` starts a sum over the ranks. The function takes no M, so with a
preconditioner it is given A M in place of A. `dot` conjugates its first argument, so complex systems work too.
"""

from typing import Any

import numpy as np
from numpy import vdot as dot


def solve(A: Any, b: Any, *, rtol: float, maxiter: int, callback: Any, reduce: Any) -> tuple[Any, int]:
    x, p, s, z, v = (np.zeros_like(b) for _ in range(5))
    r, r_star = b.copy(), b
    w = A @ r
    sums = reduce([dot(r_star, r), dot(r_star, w), dot(r, r)])
    t = A @ w
    ρ, star_w, rr_0 = sums.wait()
    α, β, ω = ρ / star_w, 0, 0
    for _ in range(maxiter):
        p = r + β * (p - ω * s)
        s = w + β * (s - ω * z)  # = A p
        z = t + β * (z - ω * v)  # = A s
        q = r - α * s
        y = w - α * z  # = A q
        sums = reduce([dot(y, q), dot(y, y)])
        v = A @ z
        yq, yy = sums.wait()
        ω = yq / yy if yy else yy  # if q is zero, this step reaches the solution
        x = x + α * p + ω * q
        r = q - ω * y
        w = y - ω * (t - α * v)  # = A r
        sums = reduce([dot(r_star, r), dot(r_star, w), dot(r_star, s), dot(r_star, z), dot(r, r)])
        t = A @ w
        ρ_next, star_w, star_s, star_z, rr = sums.wait()
        β = (α / ω) * (ρ_next / ρ)
        α = ρ_next / (star_w + β * star_s - β * ω * star_z)
        ρ = ρ_next

        residual = np.sqrt(abs(rr / rr_0))
        callback(x, residual)
        if residual <= rtol:
            return x, 0
        if np.isnan(residual):
            break
    return x, maxiter
