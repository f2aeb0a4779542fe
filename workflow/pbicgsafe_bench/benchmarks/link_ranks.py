"""What the ranks of the link benchmark do: time the links, and the methods over them."""

import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from pbicgsafe.errors import UserError
from pbicgsafe_bench.benchmarks import rounds
from pbicgsafe_bench.benchmarks.link_network import Wire
from pbicgsafe_bench.experiments import problem as problems
from pbicgsafe_bench.experiments import solvers

CALLS = 20
LEAD = 2
"""Untimed iterations before each block, in which the ranks fall into step."""


class Links:
    """Its methods are collective. Each timing is a pair: with the delay off, and on."""

    def __init__(self, comm: Any, delay_ms: int) -> None:
        self.comm, self.wire, self.delay_ms = comm, Wire(comm.rank), delay_ms

    def delay(self, on: bool) -> None:
        self.comm.Barrier()  # so that no message of the last block meets the new delay
        self.wire.delay(self.delay_ms if on else 0)

    def mean(self, seconds: list[float]) -> list[float]:
        """Over the ranks, which may take turns to wait."""
        return (self.comm.allreduce(np.array(seconds)) / self.comm.size).tolist()

    def _times(self, call: Callable[[], object]) -> list[np.ndarray]:
        blocks = []
        for on in (False, True):
            self.delay(on)
            times = []
            for _ in range(LEAD + CALLS + 1):
                call()
                times.append(time.perf_counter())
            blocks.append(np.diff(times[LEAD:]))
        self.delay(False)
        return blocks

    def seconds(self, call: Callable[[], object]) -> list[float]:
        return self.mean([times.mean() for times in self._times(call)])

    def one_way(self) -> list[float]:
        """Half the median round trip of one number, with all ranks at it in pairs."""
        comm, message = self.comm, np.zeros(1)

        def round_trip() -> None:
            for call in (comm.Recv, comm.Send) if comm.rank % 2 else (comm.Send, comm.Recv):
                call(message, comm.rank ^ 1)

        off, on = self.mean([median(times) / 2 for times in self._times(round_trip)])
        if on < 1e-3 * self.delay_ms:
            raise UserError(
                f"A message took {on * 1e3:.3f} ms over two links delayed by {self.delay_ms} ms, so this MPI "
                "goes round them. The benchmark is written for the MPICH wheel."
            )
        return [off, on]


class _Working:
    """A shell matrix that sleeps before each product, as if it applied a preconditioner. That takes no core."""

    def __init__(self, A: Any, seconds: float) -> None:
        self.A, self.seconds = A, seconds

    def mult(self, shell: Any, x: Any, y: Any) -> None:
        time.sleep(self.seconds)
        self.A.mult(x, y)

    def multTranspose(self, shell: Any, x: Any, y: Any) -> None:
        self.A.multTranspose(x, y)


def _with_work(problem: problems.Problem, milliseconds: float) -> problems.Problem:
    if not milliseconds:
        return problem
    A = problem.A
    shell = PETSc.Mat().createPython(A.getSizes(), _Working(A, milliseconds / 1e3), A.getComm())
    return replace(problem, A=shell)


def _iteration_seconds(links: Links, problem: problems.Problem, method: str, block: int) -> list[float]:
    """One solve, which has a block of iterations with the delay off, and then one with it on."""
    times, last = {}, 2 * (LEAD + block)

    def tick(iteration: int, *unused: Any) -> None:
        times[iteration] = time.perf_counter()
        if iteration in (LEAD + block, last):
            links.delay(iteration < last)

    # One iteration more, as a solver may take a short cut through its last.
    protocol = solvers.AS_PRINTED | {"rtol": 0.0, "maxiter": last + 1}
    result = solvers.run(problem, method, protocol, observe=tick, timed=True)
    if last not in times:
        raise UserError(f"{method} stopped after {result.iterations} iterations: {result.reason}")
    if any(LEAD <= iteration <= last for iteration in result.refreshes):
        raise UserError(f"{method} refreshed its recurrences, so its two blocks did not do the same work.")
    return links.mean([(times[end] - times[end - block]) / block for end in (LEAD + block, last)])


def _bare(links: Links, problem: problems.Problem) -> dict[str, list[float]]:
    """The parts of an iteration, each by itself."""
    comm, (shares, sums), product = links.comm, np.zeros((2, 9)), problem.b.duplicate()
    return {
        "halo": links.seconds(lambda: problem.A.mult(problem.b, product)),
        "allreduce": links.seconds(lambda: comm.Allreduce(shares, sums)),
        "iallreduce": links.seconds(lambda: comm.Iallreduce(shares, sums).Wait()),
    }


def measure(unpinned: None, settings: dict[str, Any]) -> dict[str, Any]:
    # MPICH sleeps for a nanosecond between polls. The kernel's timer slack makes that a nap.
    Path("/proc/self/timerslack_ns").write_text(str(settings["nap_us"] * 1000))
    comm, methods = MPI.COMM_WORLD, settings["methods"]
    links, problem = Links(comm, settings["delay_ms"]), problems.generated([settings["rows"] * comm.size])
    cases = [_with_work(problem, milliseconds) for milliseconds in settings["work_ms"]]
    for case in cases:
        for method in methods:
            solvers.run(case, method, solvers.AS_PRINTED | {"maxiter": 2})
    began, used = time.perf_counter(), time.process_time()
    one_way, bare = links.one_way(), _bare(links, problem)
    calls = {
        (place, method): partial(_iteration_seconds, links, case, method, settings["block"])
        for place, case in enumerate(cases)
        for method in methods
    }
    timed = rounds.interleaved(None, calls, settings["repeats"], None, clocked=True)  # the ranks sleep
    seconds = [{method: timed[place, method]["values"] for method in methods} for place in range(len(cases))]
    return {
        "ranks": comm.size,
        "matrix": problem.subject,
        "one_way_seconds": one_way,
        "bare_seconds": bare,
        "seconds_per_iteration": seconds,
        "busy_cores": comm.allreduce((time.process_time() - used) / (time.perf_counter() - began)),
    }
