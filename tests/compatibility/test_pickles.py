"""Solvers in each version of the pickles, each with what it then made of a right-hand side."""

import pickle
from pathlib import Path

import pytest
from numpy.testing import assert_allclose


@pytest.mark.parametrize(
    ("version", "count", "rtol"), [("1", 8, 1e-12), ("1-on-ilut", 1, 1e-9), ("2", 6, 1e-9)]
)
def test_they_open_and_solve_as_they_did(version, count, rtol):
    """SuperLU's factors, which the last two are made with again, may round otherwise on another processor."""
    solvers = pickle.loads(Path(__file__).with_name(f"solvers-version-{version}.pickle").read_bytes())
    assert len(solvers) == count
    for name, (solver, preconditioner, b, x) in solvers.items():
        for each in (pickle.loads(pickle.dumps(solver)), solver):
            result = each.solve(b)
            assert result.converged and result.preconditioner == preconditioner, name
            assert_allclose(result.x, x, rtol=rtol, err_msg=name)
