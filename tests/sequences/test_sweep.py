"""A share of the sweep. `sequences.sweep` says how to run the whole of it."""

import json

from mpi_support import run_python


def sweep(ranks, *arguments):
    finished = run_python(ranks, "-m", "sequences.sweep", *arguments, many_messages=True)
    last = finished.stdout.splitlines()[-1:]
    # One launcher's status is 0 even if a rank was killed for hanging, though it says so.
    has_hung = "signaled with" in finished.stderr
    assert finished.returncode == 0 and not has_hung, f"{last}\n{finished.stderr}"
    return json.loads(*last)


def test_an_error_in_any_step_of_a_set_up():
    tally = sweep(3, 59, "0,1,2")
    assert all(counts["injected"] for counts in tally.values())
    assert all(
        tally[name]["restarts"] for name in ("changed_during_the_solve", "next_preconditioner", "turn_to_idr")
    )


def test_a_solve_survives_an_error_in_a_conversion():
    """The stride is well below the 70 or so calls of the conversion, so that some errors fall within it."""
    assert sweep(2, 23, "0,1", "conversion")["conversion"]["survived"]
