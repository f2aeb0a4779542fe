"""The sequences on real ranks, with every index of every kernel checked."""

import json

import pytest

from mpi_support import run_python

SEEDS = 12
STEPS = (
    *(
        "new_values",
        "new_nonzeros",
        "zero_rows",
        "zero_rows_columns",
        "eliminate_zeros",
        "scale",
        "shift",
        "axpy",
    ),
    *("change_type", "new_matrix", "new_pc", "null_space", "reset", "update", "solve"),
    *("mistake", "singular_block", "failed_update"),
)


@pytest.mark.parametrize("ranks", [1, 2, 3])
def test_sequences(ranks):
    finished = run_python(
        ranks, "-m", "sequences.run", 0, SEEDS, env={"NUMBA_BOUNDSCHECK": "1"}, many_messages=True
    )
    assert finished.returncode == 0 and finished.stdout.endswith("}\n"), (
        f"{finished.stdout[-20:]}\n{finished.stderr}"
    )
    tally = json.loads(finished.stdout.splitlines()[-1])
    assert tally["sequences"] == SEEDS and set(STEPS) <= {name.partition(".")[2] for name in tally}
    assert tally["injected"] > 5 * SEEDS and tally["raised"] > SEEDS
