"""BiCGStab (van der Vorst): Algorithm 2.1 of Huynh and Suito. It has three reductions, and hides none.

Every vector holds this rank's entries, and `reduce` starts a sum over the ranks. The function takes no M, so with a
preconditioner it is given A M in place of A. `dot` conjugates its first argument, so complex systems work too.
"""

from typing import Any

import numpy as np
from numpy import vdot as dot


def solve(A: Any, b: Any, *, rtol: float, maxiter: int, callback: Any, reduce: Any) -> tuple[Any, int]:
    x, p, Ap = (np.zeros_like(b) for _ in range(3))
    r, r_star = b.copy(), b
    β = ω = 0
    ρ, rr_0 = reduce([dot(r_star, r), dot(r, r)]).wait()
    for _ in range(maxiter):
        p = r + β * (p - ω * Ap)
        Ap = A @ p
        α = ρ / reduce(dot(r_star, Ap)).wait()
        t = r - α * Ap
        At = A @ t
        At_t, At_At = reduce([dot(At, t), dot(At, At)]).wait()
        ω = At_t / At_At if At_At else At_At  # if t is zero, this step reaches the solution
        x = x + α * p + ω * t
        r = t - ω * At
        ρ_next, rr = reduce([dot(r_star, r), dot(r, r)]).wait()
        β = (α / ω) * (ρ_next / ρ)
        ρ = ρ_next

        residual = np.sqrt(abs(rr / rr_0))
        callback(x, residual)
        if residual <= rtol:
            return x, 0
        if np.isnan(residual):
            break
    return x, maxiter
