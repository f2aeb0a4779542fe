"""Run under mpiexec by test_instruments.py."""

from time import sleep

import numba
import numpy as np
from mpi4py import MPI

from pbicgsafe.engine.foreign import python_step
from pbicgsafe.engine.header import poll
from pbicgsafe.engine.reductions import MPIReduction
from pbicgsafe.engine.vectors import Vectors
from pbicgsafe.instruments import DelayedReduction, Trace
from pbicgsafe_bench.experiments import problem as problems
from pbicgsafe_bench.experiments import solvers
from pbicgsafe_bench.experiments.costs import count
from pbicgsafe_bench.experiments.solvers.timeline import Timeline, of_a_trace
from pbicgsafe_bench.terms.methods import PETSC_PEERS, PLAIN_METHODS

# Products, inner products, reductions, and those of them with a product inside.
EXPECTED = {
    "bicgstab": (2, 5, 3, 0),
    "p-bicgstab": (2, 7, 2, 2),
    "gpbicg": (2, 8, 3, 0),
    "ssbicgsafe2": (2, 9, 1, 0),
    "p-bicgsafe": (2, 9, 1, 1),
    "p-bicgsafe-rr": (2, 9, 1, 1),
    "p-bicgsafe-auto": (2, 10, 1, 1),
}
MORE_PRODUCTS = {"p-bicgsafe-rr": 4, "p-bicgsafe-auto": 2}
poll_once = numba.njit(lambda V: poll(V, 0))


class Spy(MPIReduction):
    calls = 0

    def note(self):
        self.calls += 1

    def bind(self, *arguments):
        reducing = super().bind(*arguments)
        return reducing._replace(start=python_step(self.note) + reducing.start)


problem = problems.generated([50, 50], 0.05)
for preconditioner in ("none", "jacobi"):
    protocol = solvers.AS_PRINTED | {"preconditioner": preconditioner, "replace_every": 20}
    for method, (products, *others) in EXPECTED.items():
        trace, spy = Trace(), Spy(MPI.COMM_WORLD)
        hooks = {"observe": trace.observe, "make_space": trace.make_space, "reduction": spy}
        result = solvers.run(problem, method, protocol, **hooks)
        assert result.converged and spy.calls == result.reductions, method
        assert bool(result.refreshes) == (method in MORE_PRODUCTS), method
        assert len(trace.iterations) == result.iterations - 1
        for i, iteration in enumerate(of_a_trace(trace), start=1):
            extra = MORE_PRODUCTS[method] if i in result.refreshes else 0
            assert tuple(count(iteration).values()) == (products + extra, *others), (method, i)
        if f"plain-{method}" in PLAIN_METHODS:
            timeline = Timeline()
            solvers.run(problem, f"plain-{method}", protocol | {"maxiter": 22}, timeline=lambda: timeline)  # noqa: B023
            extra = [MORE_PRODUCTS.get(method, 0) * (i == 20) for i in range(1, 22)]
            counts = [tuple(count(each).values()) for each in timeline.iterations]
            assert counts == [(products + each, *others) for each in extra], method

expected = solvers.run(problem, "p-bicgsafe", solvers.AS_PRINTED).residuals
for polled in (True, False):
    delayed, trace = DelayedReduction(MPI.COMM_WORLD, rounds=4), Trace()
    delayed.latency, delayed.polled = 4e-4, polled
    result = solvers.run(
        problem, "p-bicgsafe", solvers.AS_PRINTED, reduction=delayed, make_space=trace.make_space
    )
    starts, waits = ([event for event in trace.events if event.kind == kind] for kind in ("start", "wait"))
    assert len(starts) >= result.iterations > 0
    assert all(wait.ended - start.began >= delayed.latency for start, wait in zip(starts, waits, strict=True))
    assert delayed.polls >= result.iterations if polled else not delayed.polls
    assert np.array_equal(result.residuals, expected)

# However long the window, a round follows only on a poll. A round takes a nanosecond here.
vectors, delayed = Vectors(1, 8, np.dtype(float)), DelayedReduction(MPI.COMM_WORLD, rounds=5)
delayed.latency, (start, wait, sums) = 5e-9, delayed.bind(np.ones(1), 1, vectors.header)
start()
sleep(0.01)
for left in (5, 4, 3):
    assert delayed.rounds_left == left
    poll_once(vectors.array)
wait()
assert sums.tolist() == [MPI.COMM_WORLD.size] and not delayed.rounds_left

for peer in (*PETSC_PEERS, *(["scipy-bicgstab"] if MPI.COMM_WORLD.size == 1 else [])):
    result = solvers.run(problem, peer, solvers.AS_PRINTED)
    assert result.converged and result.true_residual <= 1e-8, peer
    assert len(result.residuals) == result.iterations + 1 and abs(result.residuals[0] - 1) < 1e-12, peer
    assert 2 <= result.matvecs / result.iterations < 2.1, peer
    assert solvers.run(problem, peer, solvers.AS_PRINTED | {"maxiter": 4}).reason == "max_iterations", peer
print("checked")
