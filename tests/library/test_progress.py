"""The reduction is driven on from inside the product. The checks are in programs/progress_checks.py."""

import pytest

from library.on_ranks import outcome

pytestmark = pytest.mark.ranks
PROGRAM, RANKS = "progress_checks.py", 4
FUNNELED = (("PETSC_STARTS_MPI", "1"),)


def test_it_finishes_during_the_product():
    outcome(PROGRAM, RANKS, "every_method_and_storage_finishes_it_during_the_product")
    outcome(PROGRAM, RANKS, "our_preconditioners_finish_it_too")


def test_without_polling_it_does_not():
    finished_by_itself = outcome(PROGRAM, RANKS, "without_polling_it_stands_still_and_no_bit_differs")
    assert not finished_by_itself


@pytest.mark.parametrize(
    ("env", "progress"), [((), "thread"), (FUNNELED, "partial")], ids=["multiple", "funneled"]
)
def test_code_that_is_not_ours(env, progress):
    assert (
        outcome(PROGRAM, RANKS, "a_thread_drives_it_during_a_preconditioner_if_mpi_allows", env) == progress
    )
    assert outcome(PROGRAM, RANKS, "the_thread_beside_petscs_own_messages", env) == [progress, "none"]
