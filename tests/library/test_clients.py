"""The solver inside other people's code. PETSc's clients are in programs/client_checks.py."""

import numpy as np
import pyamg
import pytest
import scipy.optimize
import skfem
from numpy.testing import assert_allclose
from scipy.sparse.linalg import LinearOperator, bicgstab, spilu, spsolve
from skfem.helpers import dot, grad
from skfem.models.poisson import mass, unit_load

from library.on_ranks import checks_of, outcome
from library.systems import convection, norm, random_vector, residual
from pbicgsafe import Solver, pbicgsafe


@pytest.mark.parametrize("dtype", [np.float64, np.float32, np.complex128])
def test_as_the_accelerator_of_pyamg(dtype):
    A, b = pyamg.gallery.poisson((40, 40), format="csr").astype(dtype), random_vector(1600).astype(dtype)
    hierarchy, ours, theirs = pyamg.smoothed_aggregation_solver(A), [], []
    tolerance = 1e-4 if dtype is np.float32 else 1e-9
    x = hierarchy.solve(b, tol=tolerance, accel=pbicgsafe, residuals=ours)
    hierarchy.solve(b, tol=tolerance, accel=bicgstab, residuals=theirs)
    assert x.dtype == dtype and residual(A, b, x) <= 1.1 * tolerance
    assert 2 < len(ours) <= len(theirs) + 1


@skfem.BilinearForm
def transport(u, v, w):
    return 0.01 * dot(grad(u), grad(v)) + (w.x[1] * grad(u)[0] - w.x[0] * grad(u)[1]) * v


@pytest.fixture(scope="module")
def basis():
    return skfem.Basis(skfem.MeshTri().refined(4), skfem.ElementTriP2())


def test_as_the_krylov_solver_of_scikit_fem(basis):
    system = skfem.condense(transport.assemble(basis), unit_load.assemble(basis), D=basis.get_dofs())
    u = skfem.solve(*system, solver=skfem.solver_iter_krylov(pbicgsafe, rtol=1e-10))
    assert_allclose(u, skfem.solve(*system), atol=1e-7)


def test_in_a_time_loop_of_scikit_fem_with_a_changing_step(basis):
    inside = basis.complement_dofs(basis.get_dofs())
    K, B = (form.assemble(basis)[inside][:, inside] for form in (transport, mass))
    M = LinearOperator(K.shape, spilu((B + 0.01 * K).tocsc()).solve)
    solver = Solver(B, M, rtol=1e-11)
    u = expected = np.ones(len(inside))
    for step in np.linspace(0.01, 0.05, 15):
        solver.update(B + step * K)
        result = solver.solve(B @ u, x0=u)
        assert result.converged
        u, expected = result.x, spsolve(B + step * K, B @ expected)
    assert_allclose(u, expected, atol=1e-8)


@pytest.mark.parametrize(
    "settings", [{}, {"inner_maxiter": 50, "inner_trust_recurrence": True}], ids=["plain", "trusting"]
)
def test_inside_newton_krylov(settings):
    A, calls = 41**2 * convection(40, wind=0.02), {}

    def newton(method, **settings):
        def F(u):
            calls[method] = calls.get(method, 0) + 1
            return A @ u - 5 * np.exp(u)

        u = scipy.optimize.newton_krylov(
            F, np.zeros(1600), method=method, f_tol=1e-7, maxiter=100, **settings
        )
        return norm(F(u))

    assert newton(pbicgsafe, **settings) < 1e-5
    newton("bicgstab", inner_maxiter=settings.get("inner_maxiter", 20))
    assert calls[pbicgsafe] <= 1.5 * calls["bicgstab"]


@pytest.mark.ranks
@pytest.mark.parametrize("check", checks_of("client_checks.py"))
@pytest.mark.parametrize("ranks", [1, 2])
def test_inside_petsc(ranks, check):
    outcome("client_checks.py", ranks, check)


@pytest.mark.ranks
@pytest.mark.parametrize("check", checks_of("memory_checks.py"))
def test_memory_is_flat_on_two_ranks(check):
    outcome("memory_checks.py", 2, check)
