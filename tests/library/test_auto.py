"""p-BiCGSafe-auto where p-BiCGSafe fails, and its estimate of the drift."""

import numpy as np
import pytest
from scipy.sparse.linalg import LinearOperator

from library.systems import convection, norm, random_vector, residual
from pbicgsafe import solve
from pbicgsafe.methods import shadow
from pbicgsafe.methods.p_bicgsafe_auto import Refresh
from pbicgsafe.methods.space import R
from pbicgsafe.methods.ssbicgsafe2 import S
from pbicgsafe_bench import read_matrix


@pytest.mark.parametrize(("name", "most_products"), [("sherman3.mat", 2.6), ("utm5940.mtx", 2.1)])
def test_converges_where_the_plain_method_does_not(name, most_products, real_matrix):
    A = read_matrix(real_matrix(name))
    b = A @ np.ones(A.shape[0])
    plain, result = (
        solve(A, b, method, safeguards=False, pipeline=True) for method in ("p-bicgsafe", "p-bicgsafe-auto")
    )
    assert not plain.converged
    assert result.converged and residual(A, b, result.x) <= 1e-8
    assert result.refreshes and result.matvecs <= most_products * result.iterations
    assert result.reductions <= 1.01 * result.iterations
    assert result.pipelined_iterations == result.iterations
    assert solve(A, b, pipeline=True).converged and solve(A, b, pipeline=False).converged


@pytest.mark.parametrize("name", ["generated", "generated complex", "sherman3.mat", "utm5940.mtx"])
def test_the_estimate_follows_the_true_drift(name, real_matrix, monkeypatch):
    A = convection(60, wind=0.05) if name.startswith("generated") else read_matrix(real_matrix(name))
    b = A @ random_vector(A.shape[0], dtype=complex if "complex" in name else float)
    ratios, made, make = [], [], Refresh.__init__

    def noting(refresh, space, settings):
        make(refresh, space, settings)
        made[:] = refresh.drift, space.vectors

    def compare(iteration, _):
        if iteration and (drift := made[0]).measured and drift.ss > 0:
            ratios.append((drift.κκ * drift.ss) ** 0.5 / norm(made[1][S] - A @ made[1][R]))

    monkeypatch.setattr(Refresh, "__init__", noting)
    solve(A, b, rtol=1e-12, maxiter=1000, pipeline=True, monitor=compare)
    assert len(ratios) > 50
    low, middle, high = np.quantile(ratios, [0.05, 0.5, 0.95])
    assert low > 1 / 30 and 1 / 3 < middle < 3 and high < 30


def test_a_finite_difference_operator():
    """Its products have eight digits, which the first refresh finds out."""
    matrix = convection(40, wind=0.1)
    u, b = random_vector(1600, 1), random_vector(1600)

    def F(u):
        return matrix @ u + 1e-3 * u**3

    def difference(v):
        h = 1e-8 * norm(u) / (norm(v) or 1)
        return (F(u + h * v) - F(u)) / h

    A = LinearOperator(matrix.shape, difference, dtype=float)
    result, unpipelined = (
        solve(A, b, method, rtol=1e-6, pipeline=True) for method in ("p-bicgsafe-auto", "ssbicgsafe2")
    )
    assert result.converged and result.pipelined_iterations == 1
    assert norm(b - matrix @ result.x - 3e-3 * u**2 * result.x) < 2e-6 * norm(b)
    assert result.iterations <= 1.5 * unpipelined.iterations
    assert result.matvecs <= 2.3 * result.iterations


def test_it_goes_on_where_strong_convection_leaves_a_residual_gap(pipeline):
    A = convection(100, wind=0.5)
    b = A @ np.ones(A.shape[0])
    plain, result = (
        solve(A, b, method, safeguards=False, pipeline=pipeline)
        for method in ("ssbicgsafe2", "p-bicgsafe-auto")
    )
    assert plain.reason == "residual_gap"
    assert result.converged and residual(A, b, result.x) <= 1e-8


def test_a_blind_shadow_vector_is_given_up(real_matrix, monkeypatch, pipeline):
    A = read_matrix(real_matrix("sherman3.mat"))
    b = A @ np.ones(A.shape[0])
    assert solve(A, b, maxiter=3000, safeguards=False, pipeline=pipeline).restarts == 1
    monkeypatch.setattr(shadow, "BLIND_PATIENCE", np.inf)
    assert solve(A, b, maxiter=3000, safeguards=False, pipeline=pipeline).restarts == 0
