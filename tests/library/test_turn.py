"""The default method's turn to IDR(s) when it is late."""

import tracemalloc

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_array_equal

from library.systems import convection, general, oscillators, random_vector, residual
from pbicgsafe import METHODS, Solver, solve

A = oscillators()
B = random_vector(A.shape[0])


@pytest.mark.parametrize("scale", [1, 2.0**-700, 1 + 0j])
@pytest.mark.parametrize("M", [None, scipy.sparse.diags_array(np.linspace(1, 2, len(B)))], ids=["no M", "M"])
def test_it_solves_what_stalls_or_crawls_without_it(M, scale, pipeline):
    plain, result = (
        solve(scale * A, B, M=M, maxiter=2500, pipeline=pipeline, safeguards=on) for on in (False, True)
    )
    assert not plain.idr_iterations and result.iterations < plain.iterations
    assert result.converged and residual(scale * A, B, result.x) <= 1e-8 and result.idr_iterations
    assert (result.method, result.cgs_iterations) == ("p-bicgsafe-auto", 0)
    assert result.pipelined_iterations == pipeline * (result.iterations - result.idr_iterations)
    assert len(result.residuals) == result.iterations + 1
    assert 2 * result.iterations <= result.matvecs <= 2.2 * result.iterations


def test_a_solve_that_goes_well_keeps_its_bits_and_gets_no_more_vectors(pipeline):
    A, b = convection(150, 0.01), random_vector(22_500)
    plain = solve(A, b, pipeline=pipeline, safeguards=False, product="csr")
    solve(A, b, pipeline=pipeline, product="csr")  # so that no kernel is loaded or compiled below
    tracemalloc.start()
    try:
        result = solve(A, b, pipeline=pipeline, product="csr")
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert_array_equal(result.x, plain.x)
    assert not result.idr_iterations and peak < 27 * b.nbytes


def test_the_next_solve_starts_afresh(pipeline):
    solver = Solver(A, pipeline=pipeline)
    first, second = solver.solve(B), solver.solve(B)
    assert first.idr_iterations
    assert_array_equal(first.residuals, second.residuals)
    assert (first.matvecs, first.reductions, first.refreshes) == (
        second.matvecs,
        second.reductions,
        second.refreshes,
    )


@pytest.mark.parametrize("method", [name for name in METHODS if name not in ("p-bicgsafe-auto", "idr")])
def test_the_other_methods_stay_themselves(method):
    assert not solve(A, B, method, maxiter=1500).idr_iterations


@pytest.mark.parametrize("s", [1, 2, 5, 8, 32])
@pytest.mark.parametrize("dtype", [float, complex])
def test_idr_ends_within_its_bound_with_a_reduction_for_each_product(s, dtype):
    A, b = general(dtype, side=5)
    result = solve(A, b, "idr", s=s, rtol=1e-10)
    assert result.converged and result.matvecs <= 25 + -(-25 // s) + 3
    assert result.matvecs <= result.reductions <= result.matvecs + 1


@pytest.mark.parametrize("s", [0, 33, 2.5, "8"])
def test_s_is_checked(s):
    with pytest.raises(ValueError, match="s must be"):
        solve(A, B, "idr", s=s)
