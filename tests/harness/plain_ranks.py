"""Plain methods on three ranks of unequal sizes. Run under mpiexec by test_plain.py."""

from pathlib import Path

import numpy as np
import pytest
from mpi4py import MPI

from harness import unruly_methods as unruly
from pbicgsafe.instruments import DelayedReduction
from pbicgsafe_bench.experiments import problem as problems
from pbicgsafe_bench.experiments import solvers
from pbicgsafe_bench.experiments.solvers import lockstep
from pbicgsafe_bench.experiments.solvers.timeline import Timeline
from pbicgsafe_bench.jobs.task import Obstacle
from pbicgsafe_bench.terms.methods import PLAIN, PLAIN_METHODS

WORLD, small = MPI.COMM_WORLD, problems.generated([20, 20], 0.3)
assert len(set(WORLD.allgather(small.b.getLocalSize()))) > 1


def users(name, problem=small, options=None, hooks=None, **protocol):
    peer = {
        "library": PLAIN,
        "name": f"{Path(unruly.__file__)}:{name}",
        "options": options or {},
        "sha256": "0",
    }
    return solvers.run(problem, name, solvers.AS_PRINTED | protocol, peer=peer, **hooks or {})


# Each follows its compiled twin. On ranks, plain IDR(s) has other shadow vectors.
for method, twin in PLAIN_METHODS.items():
    protocol = solvers.AS_PRINTED | {"preconditioner": "own-ilu", "replace_every": 3}
    plain, compiled = (solvers.run(small, each, protocol) for each in (method, twin))
    assert plain.converged and plain.true_residual <= 1e-8, method
    assert twin == "idr" or np.allclose(plain.residuals[:8], compiled.residuals[:8], rtol=1e-6, atol=0), (
        method
    )

# A function that applies M itself gets the same M as the compiled method, and A without it.
for kind in ("own-jacobi", "own-ilu", "own-amg", "ilu", "gamg"):
    protocol = {"preconditioner": kind, "maxiter": 3}
    compiled = solvers.run(small, "bicgstab", solvers.AS_PRINTED | protocol)
    for result in (
        users("with_M", **protocol),
        solvers.run(small, "plain-bicgstab", solvers.AS_PRINTED | protocol),
    ):
        assert np.allclose(result.x, compiled.x, rtol=0, atol=1e-8), kind
        assert np.allclose(result.residuals, compiled.residuals, rtol=1e-5, atol=1e-13), kind


class Rounds(Timeline):
    """Notes how many rounds of an emulated reduction are still to go when a method begins to wait for it."""

    def __init__(self, reduction):
        super().__init__()
        self.reduction, self.left = reduction, []

    def begin(self, kind):
        self.left += [self.reduction.rounds_left] * (kind == "wait")
        return super().begin(kind)


def delayed(polled=True):
    """A round takes a nanosecond, so only the number of polls decides how many rounds are left."""
    reduction = DelayedReduction(WORLD, rounds=8)
    reduction.latency, reduction.polled = 8e-9, polled
    rounds = Rounds(reduction)
    return rounds, {"reduction": reduction, "timeline": lambda: rounds}


large, short = problems.generated([150, 150]), solvers.AS_PRINTED | {"maxiter": 3}
for method, polled, left in (("p-bicgsafe", True, 0), ("p-bicgsafe", False, 8), ("ssbicgsafe2", True, 8)):
    rounds, hooks = delayed(polled)
    result = solvers.run(large, f"plain-{method}", short, **hooks)
    assert rounds.left == [left] * 4 and result.reductions == 4, (method, rounds.left)
    assert result.progress == ("polled" if method == "p-bicgsafe" else "none")

# One product drives on both of two sums: each is polled for all its eight rounds.
rounds, hooks = delayed()
users("two_at_once", large, hooks=hooks)
assert rounds.left[0] == 0 and hooks["reduction"].polls >= 16, (rounds.left, hooks["reduction"].polls)

# Every rank gets the same cause, and the next solve finds MPI in order.
for fault, cause in {
    "returns": "after 1 iteration: rank 0 multiplied by A, but rank 2 returned. Only a result of `reduce`",
    "sums more": "rank 0 started a sum of 1 of float64, but rank 2 started a sum of 2 of float64",
    "skips a product": "rank 0 multiplied by A, but rank 2 started a sum",
    "swallows": "rank 0 multiplied by A, but rank 2 returned",
    "forgets": "it returned with a sum that it never waited for (on rank 2)",
    "raises": "KeyError: 'only here' (on rank 2)",
}.items():
    with pytest.raises(Obstacle) as caught:
        users("faulty", options={"fault": fault, "is_odd": WORLD.rank == 2})
    assert cause in str(caught.value) and len(set(WORLD.allgather(str(caught.value)))) == 1, caught.value
    assert users("with_M", maxiter=1).iterations == 1

with pytest.raises(Obstacle, match="parted ways after 3 iterations"):  # it calls no callback
    users("stops_alone", options={"is_odd": WORLD.rank == 2})

# A timed solve compares nothing until its end, where a rank waits only so long.
lockstep.PATIENCE, timed = 0.02, lockstep.Lockstep(WORLD.size, is_timed=True)
if WORLD.rank == 0:
    with pytest.raises(RuntimeError, match="rank 0 returned after 0 collective calls, but others went on"):
        timed.end("returned", "", 0)
    for other in (1, 2):
        WORLD.send(None, other)
else:
    WORLD.recv(source=0)
    lockstep.PATIENCE = 600
    timed.end("returned", "", 0)
WORLD.Barrier()
print("checked")
