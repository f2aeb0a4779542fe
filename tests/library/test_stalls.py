"""The default method's turn to CGS when it stalls."""

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse.linalg import cgs as scipys_cgs

from library.systems import Counted, convection, general, oscillators, random_vector, residual, tridiagonal
from pbicgsafe import METHODS, Solver, solve
from pbicgsafe.methods import cgs, stall

A = oscillators()
B = random_vector(A.shape[0])


@pytest.mark.parametrize("M", [False, True])
@pytest.mark.parametrize("dtype", [float, complex])
def test_its_steps_are_those_of_cgs(dtype, M, monkeypatch):
    (A, b), ours, theirs = general(dtype), [], []
    monkeypatch.setattr("pbicgsafe.solver.first_form", lambda *_: cgs.FORM)
    inverse = scipy.sparse.diags_array(1 / A.diagonal()) if M else None
    solve(A, b, M=inverse, maxiter=8, callback=ours.append)
    scipys_cgs(A, b, M=inverse, maxiter=8, callback=lambda x: theirs.append(x.copy()))
    assert_allclose(ours, theirs, rtol=1e-7)


@pytest.mark.parametrize("scale", [1, 2.0**-700])
@pytest.mark.parametrize("M", [None, scipy.sparse.diags_array(np.linspace(1, 2, len(B)))], ids=["no M", "M"])
@pytest.mark.parametrize("seed", range(3))
def test_it_solves_what_stalls_without_it(seed, M, scale, pipeline):
    b = random_vector(len(B), seed)
    plain, result = (
        solve(scale * A, b, M=M, maxiter=2500, pipeline=pipeline, safeguards=on) for on in (False, True)
    )
    assert plain.true_residual > 1e-5 and not plain.cgs_iterations
    assert result.converged and residual(scale * A, b, result.x) <= 1e-8 and result.cgs_iterations
    assert result.pipelined_iterations == pipeline * (result.iterations - result.cgs_iterations)
    assert result.reductions <= 1.05 * result.iterations and result.matvecs <= 2.2 * result.iterations


def test_a_long_stall_counts_though_the_shadow_vector_is_only_fading(pipeline, monkeypatch):
    monkeypatch.setattr("pbicgsafe.methods.shadow.DIM_COSINE", 0)
    A, b = convection(20, 300), random_vector(400)
    assert solve(A, b, maxiter=3000, pipeline=pipeline, safeguards=False).true_residual > 1e-3
    assert solve(A, b, maxiter=3000, pipeline=pipeline).converged


def test_the_next_solve_starts_afresh(pipeline):
    solver = Solver(A, pipeline=pipeline)
    first, second = solver.solve(B), solver.solve(B)
    assert first.cgs_iterations
    assert_array_equal(first.residuals, second.residuals)


@pytest.mark.parametrize("method", [name for name in METHODS if name != "p-bicgsafe-auto"])
def test_the_other_methods_stay_themselves(method):
    assert not solve(A, B, method, maxiter=1500).cgs_iterations


def test_a_plateau_that_bicg_is_crossing_is_left_alone(pipeline, monkeypatch):
    A, b = tridiagonal(2000, -1.0, 2.0, -1.0), np.ones(2000)
    result = solve(A, b, pipeline=pipeline)
    assert result.converged and not result.cgs_iterations
    monkeypatch.setattr("pbicgsafe.methods.shadow.DIM_COSINE", np.inf)
    assert solve(A, b, pipeline=pipeline).cgs_iterations


def test_the_turns_alternate_and_lengthen(pipeline, monkeypatch):
    monkeypatch.setattr(stall, "LEAST_GAIN", np.inf)
    monkeypatch.setattr(stall, "WINDOW", 0.25)
    monkeypatch.setattr("pbicgsafe.methods.shadow.DIM_COSINE", np.inf)
    result = solve(convection(40), random_vector(1600), rtol=0, maxiter=80, pipeline=pipeline)
    # The windows are 10 iterations, 4 × 10, and half of the 50 so far.
    assert (result.restarts, result.cgs_iterations) == (3, 40 + 5)


def test_a_turn_that_breaks_down_is_handed_back():
    operator = Counted(len(B), lambda x: A @ x)
    first = solve(operator, B)
    start = operator.calls - 2 * first.cgs_iterations + 10
    ruined = Counted(len(B), lambda x: A @ x * (np.nan if ruined.calls == start else 1))
    result = solve(ruined, B)
    assert (
        result.converged
        and result.iterations - result.cgs_iterations > first.iterations - first.cgs_iterations
    )
