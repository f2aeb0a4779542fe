"""`solve` on PETSc's matrices, on real ranks. The checks are in programs/solve_checks.py."""

import pytest
from numpy.testing import assert_allclose

from library.on_ranks import checks_of, outcome

pytestmark = pytest.mark.ranks
PROGRAM = "solve_checks.py"


@pytest.mark.parametrize("check", checks_of(PROGRAM))
@pytest.mark.parametrize("ranks", [1, 2, 3])
def test_on_ranks(ranks, check):
    outcome(PROGRAM, ranks, check)


def test_rank_counts_agree(method):
    one, *others = (outcome(PROGRAM, ranks, "every_method_and_product")[method] for ranks in (1, 2, 3))
    for other in others:
        assert_allclose(other["residuals"][:12], one["residuals"][:12], rtol=1e-7)
        assert abs(len(other["residuals"]) - len(one["residuals"])) <= 2
        assert_allclose(other["x"], one["x"], rtol=0, atol=1e-6)
