"""What holds for every system, however singular or badly scaled."""

import os

import numpy as np
import pytest
import scipy.sparse
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from library.systems import norm
from pbicgsafe import METHODS, Reason, solve

EXAMPLES = int(os.environ.get("PBICGSAFE_TEST_EXAMPLES", "60"))
ROUNDING = 1 + 1e-12
"""Two ways of summing a norm differ by less than this."""


@st.composite
def systems(draw):
    n = draw(st.integers(0, 11))
    generator = np.random.default_rng(draw(st.integers(0, 2**32)))
    whole, is_complex = draw(st.booleans()), draw(st.booleans())

    def numbers(*shape):
        """Small whole numbers make breakdowns exact."""
        parts = generator.integers(-2, 3, (2, *shape)) if whole else generator.standard_normal((2, *shape))
        return parts[0] + 1j * parts[1] if is_complex else parts[0].astype(float)

    A = numbers(n, n) * (generator.random((n, n)) < draw(st.sampled_from([0.15, 0.5, 1])))
    shapes = {
        "any": A,
        "dominant": A + 3 * n * np.eye(n),
        "skew": A - A.T,
        "nilpotent": np.triu(A, 1),
        "rank one": np.outer(numbers(n), numbers(n)),
        "permutation": np.eye(n)[generator.permutation(n)],
    }
    A = shapes[draw(st.sampled_from(list(shapes)))]
    spread = draw(st.sampled_from([0, 0, 4, 20, 60]))
    rows, columns = 10.0 ** generator.integers(-spread, spread + 1, (2, n))
    size_of_A, size_of_b = (10.0 ** draw(st.sampled_from([0, 0, -170, -9, 9, 170])) for _ in "Ab")
    A = scipy.sparse.csr_array(size_of_A * (rows[:, None] * A * columns))
    b = size_of_b * numbers(n)
    x0 = numbers(n) * min(size_of_b / size_of_A, 1.0) if draw(st.booleans()) else None
    M = scipy.sparse.diags_array(numbers(n)) if draw(st.booleans()) else None
    return A, b, x0, M


@pytest.mark.parametrize("name", METHODS)
@settings(
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=EXAMPLES,
    suppress_health_check=list(HealthCheck),
)
@given(
    system=systems(),
    rtol=st.sampled_from([1e-8, 1e-2, 1e-14, 0]),
    maxiter=st.sampled_from([200, 200, 3, 1, 0]),
    guarded=st.booleans(),
    pipeline=st.booleans(),
    product=st.sampled_from(["diagonals", "ell", "csr"]),
)
def test_every_result_is_honest(name, system, rtol, maxiter, guarded, pipeline, product):
    A, b, x0, M = system
    result = solve(
        A, b, name, x0, rtol, maxiter=maxiter, M=M, safeguards=guarded, product=product, pipeline=pipeline
    )
    assert isinstance(result.reason, Reason)
    assert np.isfinite(result.x).all() and not np.isnan(result.residuals).any()
    assert len(result.residuals) - 1 == result.iterations <= maxiter
    remaining = norm(b - A @ result.x)
    assert result.true_residual == pytest.approx(remaining / (norm(b) or 1), rel=1e-12, abs=1e-300)
    if result.converged:
        assert remaining <= ROUNDING * rtol * norm(b)
    else:
        assert ROUNDING * remaining > rtol * norm(b)
    if guarded:
        assert result.reason != "residual_gap"
        assert remaining <= ROUNDING * norm(b if x0 is None else b - A @ x0)
