"""GPBi-CG (Zhang): Algorithm 2.2 of Huynh and Suito. It has three reductions, and hides none.

Every vector holds this rank's entries, and `reduce` starts a sum over the ranks. The function takes no M, so with a
preconditioner it is given A M in place of A. `dot` conjugates its first argument, so complex systems work too.
"""

from typing import Any

import numpy as np
from numpy import vdot as dot


def solve(A: Any, b: Any, *, rtol: float, maxiter: int, callback: Any, reduce: Any) -> tuple[Any, int]:
    x, p, u, t, w, z = (np.zeros_like(b) for _ in range(6))
    r, r_star = b.copy(), b
    β = 0
    ρ, rr_0 = reduce([dot(r_star, r), dot(r, r)]).wait()
    for i in range(maxiter):
        p = r + β * (p - u)
        Ap = A @ p
        α = ρ / reduce(dot(r_star, Ap)).wait()
        y = t - r - α * w + α * Ap
        t_before, t = t, r - α * Ap
        At = A @ t
        a_i, b_i, c_i, d_i, e_i = reduce([dot(y, y), dot(At, t), dot(y, t), dot(At, y), dot(At, At)]).wait()
        if i == 0:
            ζ = b_i / e_i if e_i else e_i  # if t is zero, this step reaches the solution
            η = 0
        else:
            ζ = (a_i * b_i - c_i * d_i) / (e_i * a_i - abs(d_i) ** 2)
            η = (e_i * c_i - d_i.conjugate() * b_i) / (e_i * a_i - abs(d_i) ** 2)
        u = ζ * Ap + η * (t_before - r + β * u)
        z = ζ * r + η * z - α * u
        x = x + α * p + z
        r = t - η * y - ζ * At
        ρ_next, rr = reduce([dot(r_star, r), dot(r, r)]).wait()
        β = (α / ζ) * (ρ_next / ρ)
        ρ = ρ_next
        w = At + β * Ap

        residual = np.sqrt(abs(rr / rr_0))
        callback(x, residual)
        if residual <= rtol:
            return x, 0
        if np.isnan(residual):
            break
    return x, maxiter
