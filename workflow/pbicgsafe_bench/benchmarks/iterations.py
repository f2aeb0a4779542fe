"""One iteration over another, in kept solvers. Each is the difference between a long solve and a short one."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import pbicgsafe
from pbicgsafe.errors import UnfitPreconditioner, UserError
from pbicgsafe.instruments import Instruments
from pbicgsafe_bench.benchmarks import peers, rounds, solves, systems
from pbicgsafe_bench.benchmarks.common import Case, as_cell

SHIFT = -1.0
"""It makes the small stencil indefinite, so that no solve ends early."""
SHORT, LONG, UNREFRESHED, SOLVES = 4, 80, 24, 10
"""On that stencil: iterations, in the last of which the default's budget allows no refresh; and solves in a call."""
LENGTHS = (14, 2)
"""The iterations on the other systems."""


def _of_differences(*times: rounds.Samples) -> rounds.Samples:
    """The times are of a long and a short solve for the numerator, and then for the denominator."""
    return rounds.over(rounds.less(*times[:2]), rounds.less(*times[2:]))


def _kept(problem: Any, way: str, iterations: int, **settings: Any) -> Callable[[], None]:
    """`way` is Solver, KSP, or the type of a peer."""
    A, b = problem.A, problem.b
    if way == "Solver":
        solver = pbicgsafe.Solver(A, rtol=0.0, maxiter=iterations, **settings)
    else:
        context = pbicgsafe.KSP(**settings) if way == "KSP" else way
        ksp, x = peers.make_ksp(A, "none", context, rtol=0.0, max_it=iterations), b.duplicate()

    def solve() -> int:
        if way != "Solver":
            return ksp.solve(b, x) or ksp.getIterationNumber()
        if (result := solver.solve(b)).restarts or (iterations <= UNREFRESHED and result.refreshes):
            raise UserError("a timed solve restarted, or refreshed too soon")
        return result.iterations

    def repeat() -> None:
        if any(solve() < iterations for _ in range(SOLVES)):
            raise UserError("a timed solve ended early")

    for _ in range(3):
        repeat()  # compiles, and converts the storages
    return repeat


def few_rows(comm: Any, case: Case) -> dict[str, rounds.Cell]:
    """The default over bcgs on one rank. On several, over pipebcgs, and between its refreshes over p-BiCGSafe."""
    side, way = math.isqrt(case["rows"]), case["way"]
    problem = systems.load({"name": "small", "grid": [side * comm.size, side], "peclet": 0.3, "varied": True})
    problem.A.shift(SHIFT)

    def over(long: int, other: str, **settings: Any) -> rounds.Samples:
        ours = [_kept(problem, way, length, pipeline=comm.size > 1) for length in (long, SHORT)]
        theirs = [_kept(problem, other, length, **settings) for length in (long, SHORT)]
        return rounds.ratio(comm, ours + theirs, 31, _of_differences)

    if comm.size == 1:
        return {"bcgs": over(LONG, "bcgs")}
    plain = partial(over, UNREFRESHED, way, method="p-bicgsafe")
    return {"pipebcgs": as_cell("peer", over, LONG, "pipebcgs"), "p-bicgsafe": as_cell("plain", plain)}


def _first_over_second(comm: Any, M: str | None, *two: tuple[Any, Any, str]) -> rounds.Cell:
    """Each is A, b and `trans`."""
    calls: list[Callable[[], Any]] = []
    for A, b, trans in two:
        for length in LENGTHS:
            instruments = Instruments(convert_first=True)
            try:
                solver = pbicgsafe.Solver(A, M, rtol=0, maxiter=length, threads=1, instruments=instruments)
            except UnfitPreconditioner:
                return "no ILU"
            calls.append(partial(solver.solve, b, trans=trans))
            if (result := calls[-1]()).iterations < length or result.restarts:
                return "it ends or restarts sooner"
    return rounds.ratio(comm, calls, 27, _of_differences)


def complex_over_real(comm: Any, case: Case) -> dict[str, rounds.Cell]:
    """The real twin's entries are the sums of the two parts. The complex system is also solved to the end."""
    A = systems.matrix(case)
    two = [(each, each @ systems.random_solution(A.shape[0]), "N") for each in (A, A.real + A.imag)]
    found = {M or "none": as_cell(M or "none", _first_over_second, comm, M, *two) for M in (None, "ilu")}
    return found | {"scipy": as_cell("scipy", solves.over_scipy, comm, A, two[0][1])}


def transposed_over_plain(comm: Any, case: Case) -> dict[str, rounds.Cell]:
    A = systems.matrix(case)
    problem = systems.with_random_solution(systems.on_petsc(A))
    forms = {"scipy": (A, A @ systems.random_solution(A.shape[0]))} if comm.size == 1 else {}
    forms["petsc"] = problem.A, problem.b
    return {
        name: as_cell(name, _first_over_second, comm, "ilu", (*system, "T"), (*system, "N"))
        for name, system in forms.items()
    }
