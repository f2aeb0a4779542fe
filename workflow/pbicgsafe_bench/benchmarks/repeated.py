"""Short solves that are repeated in a kept solver, on one rank."""

import itertools
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import LinearOperator, bicgstab, spilu

import pbicgsafe
from pbicgsafe.errors import UserError
from pbicgsafe_bench.benchmarks import rounds, systems
from pbicgsafe_bench.benchmarks.common import Case
from pbicgsafe_bench.benchmarks.peers import RTOL, make_ksp
from pbicgsafe_bench.matrices.generate import convection_diffusion

BLOCK = 25
"""Steps. The two loops take turns after so many, as a shared machine's speed wanders."""
CALM_BLOCKS = 0.9
"""A whole loop counts as calm if this share of its blocks is."""


def _time_loop(comm: Any, grid: list[int], steps: int) -> rounds.Samples:
    """Implicit Euler with a source that varies. Each step starts from the last one's solution."""
    A = convection_diffusion(grid, 0.3)
    n = A.shape[0]
    A = scipy.sparse.csr_array(scipy.sparse.eye_array(n) + A)
    M = LinearOperator(A.shape, spilu(A.tocsc()).solve, dtype=A.dtype)
    source = np.random.default_rng(0).random(n)

    def march(step: Callable[[Any, Any], tuple[Any, bool]]) -> Iterator[None]:
        x = np.zeros(n)
        for i in itertools.count(1):
            x, converged = step(x + np.sin(0.1 * i) * source, x)
            if not converged:
                raise UserError("a step of the time loop did not converge")
            if i % BLOCK == 0:
                yield

    def ours() -> Iterator[None]:
        solver = pbicgsafe.Solver(A, M, rtol=RTOL)
        yield from march(lambda b, x: ((result := solver.solve(b, x)).x, result.converged))

    def whole(blocks: int) -> tuple[float, bool]:
        """Of the sums, so that the making of the Solver counts."""
        scipys = march(lambda b, x: ((found := bicgstab(A, b, x, rtol=RTOL, M=M))[0], not found[1]))
        one, other = rounds.interleaved(comm, {0: ours().__next__, 1: scipys.__next__}, blocks, None).values()
        is_calm = bool(np.mean(one["calm"] + other["calm"]) >= CALM_BLOCKS)
        return sum(one["values"]) / sum(other["values"]), is_calm

    whole(4)  # loads the kernels
    values, calm = map(list, zip(*(whole(steps // BLOCK) for _ in range(rounds.FEWEST)), strict=True))
    return {"values": values, "calm": calm}


def _two_iterations(comm: Any, grid: list[int], pc: str) -> rounds.Samples:
    problem = systems.load({"name": "varied", "grid": grid, "peclet": 0.3, "varied": True})
    x = problem.b.duplicate()

    def solves(ksp: Any) -> None:
        for _ in range(100):
            ksp.solve(problem.b, x)
        if ksp.getIterationNumber() != 2:
            raise UserError("a solve of two iterations took another number")

    ksps = (make_ksp(problem.A, pc, solver, rtol=RTOL, max_it=2) for solver in (pbicgsafe.KSP(), "bcgs"))
    return rounds.ratio(comm, [partial(solves, ksp) for ksp in ksps], 21, warm_up=True)


def kept(comm: Any, case: Case) -> dict[str, rounds.Samples]:
    if "steps" in case:
        return {"ratio": _time_loop(comm, case["grid"], case["steps"])}
    return {"ratio": _two_iterations(comm, case["grid"], case["pc"])}
