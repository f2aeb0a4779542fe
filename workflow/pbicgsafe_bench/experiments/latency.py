"""The task that sweeps an emulated latency, and measures with no delay the costs that the model needs."""

import gc
import math
from collections.abc import Container, Iterator, Sequence
from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import breadth_first_order

from pbicgsafe.names import METHODS
from pbicgsafe_bench.analysis.sweeps import BASE, PART, POLLED, STENCIL, UNPOLLED, WHOLE, Sweep
from pbicgsafe_bench.experiments import bursts, posing, solvers
from pbicgsafe_bench.experiments import problem as problems
from pbicgsafe_bench.jobs.launch import settle
from pbicgsafe_bench.jobs.task import Obstacle, Task
from pbicgsafe_bench.matrices import store
from pbicgsafe_bench.terms.methods import (
    OURS,
    OWN,
    OWN_FLEXIBLE,
    PLAIN,
    Peer,
    baselines,
    solvers_of,
    why_not_on_ranks,
)

SIZES = (256, 1024, 4096, 16384, 65536)
"""Rows on a rank."""
MICROSECONDS = (0, 1, 3, 10, 30, 100, 300, 1000)
PROBE = "p-bicgstab"
"""It has a product that is fused with nothing, and so can be timed."""
ENDLESS = "endless"
"""Polling that never finds the reduction finished, which shows what a poll costs."""


class Sweeper:
    """Makes the turns of one sweep. The methods that are not `delayed` run only with no latency, for their costs."""

    def __init__(
        self,
        comm: Any,
        family: str,
        problem: problems.Problem,
        settings: dict[str, Any],
        methods: dict[str, Peer],
        delayed: Container[str],
    ) -> None:
        self.family, self.problem, self.methods, self.delayed = family, problem, methods, delayed
        self.levels = sorted({0.0, 1.0, *settings["products"]}) if family == WHOLE else MICROSECONDS
        protocol = solvers.AS_PRINTED if family == STENCIL else settings["protocol"]
        self.field = bursts.Field(
            comm, problem, protocol, methods | solvers_of([PROBE], {}), settings["limit"]
        )
        self.order, self.rounds, self.turns = np.random.default_rng(0), settings["rounds"], list[Any]()

    def stored(self) -> dict[str, Any]:
        n, nnz = self.problem.subject["n"], self.problem.subject["nnz"]
        sizes = {"rows": n / self.field.comm.size, "entries": nnz / n, "over": baselines(self.methods)}
        return {"family": self.family, **sizes, "levels": self.levels, "turns": self.turns}

    def left_out(self) -> dict[str, str]:
        return {method: why for method, why in self.field.left_out.items() if method in self.methods}

    def _remaining(self) -> list[str]:
        return [method for method in self.methods if method in self.field.trials]

    def _conditions(self, methods: Sequence[str]) -> list[tuple[str, int, list[str]]]:
        """Each mode and level, with the methods that run under it."""
        pipelined, levels = [each for each in methods if self.field.shapes[each][1]], range(len(self.levels))
        found = [(POLLED, at, [each for each in methods if not at or each in self.delayed]) for at in levels]
        found += [(UNPOLLED, at, pipelined) for at in levels if self.family == WHOLE]
        return [*found, (ENDLESS, 0, pipelined)]

    def add_turn(self) -> None:
        with self.field.turn(self.rounds):
            product = probed["product"] if (probed := self.field.burst(PROBE)) else 0.0
            for method in self._remaining():
                if not product:
                    self.field.drop(method, "the solve ends too soon for a product to be timed")
                elif not self.field.shapes[method][0]:
                    self.field.drop(method, "most of its iterations have no reduction to delay")
            latencies = [level * (product if self.family == WHOLE else 1e-6) for level in self.levels]
            timed: dict[str, dict[str, Any]] = {each: {} for each in self._remaining()}
            for mode, level, methods in bursts.shuffled(self._conditions(list(timed)), self.order):
                for method in bursts.shuffled(methods, self.order):
                    burst = self.field.burst(method, latencies[level], mode != UNPOLLED, mode == ENDLESS)
                    timed[method].setdefault(mode, {})[level] = burst
        results = {method: _kept(timed[method], product) for method in self._remaining()}
        self.turns.append({"latencies": latencies, "methods": results})


def _kept(modes: dict[str, dict[int, Any]], product: float) -> dict[str, Any]:
    """What the record keeps of a method's turn."""
    plain, endless = modes[POLLED][0], modes.pop(ENDLESS, {0: {"polls": 0}})[0]
    costs = {"iteration": plain["seconds"], "product": product, "poll": 0.0, "poll_interval": 0.0}
    costs |= {key: plain[key] for key in ("reductions", "windows")}
    costs["reduction"] = plain["reducing"] / plain["reductions"]
    if plain["windows"] and (polls := endless["polls"] * len(plain["windows"])):
        costs["poll"] = (sum(endless["windows"]) - sum(plain["windows"])) / polls
        costs["poll_interval"] = sum(plain["windows"]) / polls
    return {"costs": costs} | {
        mode: [{key: levels[at][key] for key in ("seconds", "reducing", "calm")} for at in sorted(levels)]
        for mode, levels in modes.items()
    }


def _parts(A: scipy.sparse.csr_array, counts: Sequence[int]) -> Iterator[scipy.sparse.csr_array]:
    """Principal submatrices in A's own order: the rows nearest to the middle one, in the matrix's graph."""
    nearest = breadth_first_order(A, A.shape[0] // 2, directed=False, return_predecessors=False)
    nearest = np.r_[nearest, np.setdiff1d(np.arange(A.shape[0]), nearest)]
    for count in counts:
        rows = np.sort(nearest[:count])
        yield A[rows][:, rows].sorted_indices()


def _ladders(task: Task, comm: Any, whole: problems.Problem, methods: dict[str, Peer]) -> Iterator[Sweeper]:
    """The timed matrix cut down to each size, and a stencil of about that size.

    Each plain method is delayed on the parts. The forms of our own method stand for the compiled ones, on both.
    """
    ranks, settings = comm.size, task.settings
    most = min(whole.subject["n"] // ranks, SIZES[-1])
    sizes, name = [*(size for size in SIZES if 1.5 * size <= most), most], whole.subject["name"]
    folder = next(path for path, each in zip(task.inputs, task.sources, strict=True) if each["name"] == name)
    parts = _parts(store.load_rows(folder.parent), [size * ranks for size in sizes])
    has_compiled = any(each["library"] == OURS for each in methods.values())
    forms = solvers_of([BASE, OWN, OWN_FLEXIBLE] * has_compiled, {})
    delayed = [BASE, OWN, *(method for method, each in methods.items() if each["library"] == PLAIN)]
    for size, part in zip(sizes, parts, strict=True):
        problem = problems.from_rows(name, "part", part.shape[0], lambda *rows, A=part: A[slice(*rows)])
        problem.b.setRandom()  # its rows may sum to zero
        try:
            solvers.run(problem, BASE, settings["protocol"] | {"maxiter": 1})
            yield Sweeper(comm, PART, problem, settings, methods | forms, delayed)
        except Obstacle:  # the preconditioner fails on this part
            pass
        if forms:
            side = max(2, 2 ** round(math.log2(size) / 3))
            stencil = problems.generated([-(-size // side**2) * ranks, side, side])
            yield Sweeper(comm, STENCIL, stencil, settings, forms, delayed)


def sweep(comm: Any, sweepers: Sequence[Sweeper], settings: dict[str, Any]) -> None:
    def turn() -> bool:
        for sweeper in sweepers:
            sweeper.add_turn()
        return all(Sweep(each.stored(), settings["rounds"]).is_tight() for each in sweepers)

    gc.freeze()
    bursts.take_turns(comm, turn, settings["samples"], settings["seconds"])


def run(task: Task) -> None:
    settings = task.settings
    (comm, layout), methods = (
        settle(settings["launch"]["ranks"]),
        solvers_of(settings["methods"], settings["peers"]),
    )
    left_out = {
        method: why for method, each in methods.items() if comm.size > 1 and (why := why_not_on_ranks(each))
    }
    problem = posing.first_solvable(task, next((each for each in methods if each in METHODS), BASE))

    def remaining() -> dict[str, Peer]:
        return {method: each for method, each in methods.items() if method not in left_out}

    sweep(comm, [whole := Sweeper(comm, WHOLE, problem, settings, remaining(), methods)], settings)
    left_out |= whole.left_out()
    steps = list(_ladders(task, comm, problem, remaining())) if settings["ladders"] else []
    if steps:
        sweep(comm, steps, settings)
    if comm.rank == 0:
        on_parts = {
            method: why for each in steps for method, why in each.left_out().items() if method in methods
        }
        contents = {"rounds": settings["rounds"], "left_out": left_out, "left_out_of_parts": on_parts}
        swept = [each.stored() for each in (whole, *steps)]
        task.write("latency", matrix=problem.subject, **layout, **contents, sweeps=swept)
