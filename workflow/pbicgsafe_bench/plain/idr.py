"""IDR(s), in van Gijzen and Sonneveld's biorthogonal form. It is not in Huynh and Suito's paper.

Two products count as an iteration. Modified Gram-Schmidt makes a reduction for each inner product, so this has more
reductions than the compiled method, which has one for each product.

Every vector holds this rank's entries, and `reduce` starts a sum over the ranks. The function takes no M, so with a
preconditioner it is given A M in place of A. `dot` conjugates its first argument, so complex systems work too.
"""

from typing import Any

import numpy as np
from numpy import vdot as dot


def solve(
    A: Any, b: Any, *, rtol: float, maxiter: int, callback: Any, reduce: Any, s: int = 8
) -> tuple[Any, int]:
    parts = 2 if np.iscomplexobj(b) else 1
    P = np.array(
        [(np.random.default_rng([0, i]).random(parts * len(b)) - 0.5).view(b.dtype) for i in range(s)]
    )
    G, U, μ = np.zeros_like(P), np.zeros_like(P), np.eye(s, dtype=b.dtype)
    x, r, ω = np.zeros_like(b), b.copy(), 1
    rr_0 = reduce(dot(r, r)).wait()
    for products in range(1, 2 * maxiter + 1):
        k = (products - 1) % (s + 1)
        if k == 0:
            f = reduce(P.conj() @ r).wait()
        if k < s:  # a new vector in the same space
            c = np.linalg.solve(μ[k:, k:], f[k:])
            U[k] = ω * (r - c @ G[k:]) + c @ U[k:]
            G[k] = A @ U[k]
            for i in range(k):
                α = reduce(dot(P[i], G[k])).wait() / μ[i, i]
                G[k] = G[k] - α * G[i]
                U[k] = U[k] - α * U[i]
            μ[k:, k] = reduce(P[k:].conj() @ G[k]).wait()
            β = f[k] / μ[k, k]
            x = x + β * U[k]
            r = r - β * G[k]
            f = f - β * μ[:, k]
        else:  # the step into the next space
            t = A @ r
            tr, tt, rr = reduce([dot(t, r), dot(t, t), dot(r, r)]).wait()
            ω = tr / tt * max(1, 0.7 * np.sqrt(abs(tt * rr)) / abs(tr))
            x = x + ω * r
            r = r - ω * t

        residual = np.sqrt(abs(reduce(dot(r, r)).wait() / rr_0))
        if products % 2 == 0 or residual <= rtol:
            callback(x, residual)
        if residual <= rtol:
            return x, 0
        if np.isnan(residual):
            break
    return x, maxiter
