"""Solvers that the first release with pickles wrote, each with what it then made of a right-hand side."""

import pickle
from pathlib import Path

from numpy.testing import assert_allclose

PICKLED = Path(__file__).parent / "solvers-version-1.pickle"


def test_they_open_and_solve_as_they_did():
    solvers = pickle.loads(PICKLED.read_bytes())
    assert len(solvers) == 8
    for name, (solver, preconditioner, b, x) in solvers.items():
        for each in (pickle.loads(pickle.dumps(solver)), solver):
            result = each.solve(b)
            assert result.converged and result.preconditioner == preconditioner, name
            assert_allclose(result.x, x, rtol=1e-12, err_msg=name)
