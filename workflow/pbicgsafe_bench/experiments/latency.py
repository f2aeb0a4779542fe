"""The task that sweeps an emulated latency, and measures with no delay the costs that the model needs."""

import gc
import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import breadth_first_order

from pbicgsafe.names import PIPELINED
from pbicgsafe_bench.analysis.sweeps import BASE, PART, POLLED, STENCIL, UNPOLLED, WHOLE, Sweep
from pbicgsafe_bench.experiments import bursts, posing, solvers
from pbicgsafe_bench.experiments import problem as problems
from pbicgsafe_bench.jobs.launch import settle
from pbicgsafe_bench.jobs.task import Obstacle, Task
from pbicgsafe_bench.matrices import store
from pbicgsafe_bench.terms.methods import OWN, OWN_FLEXIBLE

SIZES = (256, 1024, 4096, 16384, 65536)
"""Rows on a rank."""
MICROSECONDS = (0, 1, 3, 10, 30, 100, 300, 1000)
PROBE = "p-bicgstab"
"""It has a product that is fused with nothing, and so can be timed."""
ENDLESS = "endless"
"""Polling that never finds the reduction finished, which shows what a poll costs."""


@dataclass
class Sweeper:
    """Makes the turns of one sweep. The methods that are not `delayed` run only with no latency, for their costs."""

    family: str
    problem: problems.Problem
    protocol: dict[str, Any]
    levels: Sequence[float]
    methods: Sequence[str]
    delayed: Sequence[str]
    turns: list[dict[str, Any]] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.trial = bursts.shared(self.problem, self.protocol)
        self.order = np.random.default_rng(0)

    def stored(self, ranks: int) -> dict[str, Any]:
        n, nnz = self.problem.subject["n"], self.problem.subject["nnz"]
        sizes = {"rows": n / ranks, "entries": nnz / n}
        return {"family": self.family, **sizes, "levels": self.levels, "turns": self.turns}

    def _conditions(self, methods: Sequence[str]) -> list[tuple[str, int, list[str]]]:
        """Each mode and level, with the methods that run under it."""
        pipelined, levels = [each for each in methods if each in PIPELINED], range(len(self.levels))
        found = [(POLLED, at, [each for each in methods if not at or each in self.delayed]) for at in levels]
        found += [(UNPOLLED, at, pipelined) for at in levels if self.family == WHOLE]
        return [*found, (ENDLESS, 0, pipelined)]

    def add_turn(self, comm: Any, rounds: int) -> None:
        with bursts.runners(comm, self.trial, [*self.methods, PROBE], rounds) as kept:
            probed = kept[PROBE].burst() if PROBE in kept else None
            product = probed["product"] if probed else 0.0
            latencies = [level * (product if self.family == WHOLE else 1e-6) for level in self.levels]
            timed: dict[str, dict[str, Any]] = {each: {} for each in self.methods if each in kept and product}
            for mode, level, methods in bursts.shuffled(self._conditions(list(timed)), self.order):
                for method in bursts.shuffled(methods, self.order):
                    burst = kept[method].burst(latencies[level], mode != UNPOLLED, mode == ENDLESS)
                    timed[method].setdefault(mode, {})[level] = burst
        results = {method: _kept(modes, product) for method, modes in timed.items()}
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


def _ladders(task: Task, whole: problems.Problem, ranks: int) -> Iterator[Sweeper]:
    """The timed matrix cut down to each size, and a stencil of about that size."""
    most = min(whole.subject["n"] // ranks, SIZES[-1])
    sizes, name = [*(size for size in SIZES if 1.5 * size <= most), most], whole.subject["name"]
    folder = next(path for path, each in zip(task.inputs, task.sources, strict=True) if each["name"] == name)
    parts = _parts(store.load_rows(folder.parent), [size * ranks for size in sizes])
    forms = BASE, OWN, OWN_FLEXIBLE
    methods = list(dict.fromkeys([*task.settings["methods"], *forms]))
    for size, part in zip(sizes, parts, strict=True):
        problem = problems.from_rows(name, "part", part.shape[0], lambda *rows, A=part: A[slice(*rows)])
        problem.b.setRandom()  # its rows may sum to zero
        try:
            solvers.run(problem, BASE, task.settings["protocol"] | {"maxiter": 1})
            yield Sweeper(PART, problem, task.settings["protocol"], MICROSECONDS, methods, (BASE, OWN))
        except Obstacle:  # the preconditioner fails on this part
            pass
        side = max(2, 2 ** round(math.log2(size) / 3))
        stencil = problems.generated([-(-size // side**2) * ranks, side, side])
        yield Sweeper(STENCIL, stencil, solvers.AS_PRINTED, MICROSECONDS, forms, (BASE, OWN))


def sweep(comm: Any, sweepers: Sequence[Sweeper], settings: dict[str, Any]) -> None:
    def turn() -> bool:
        for sweeper in sweepers:
            sweeper.add_turn(comm, settings["rounds"])
        return all(Sweep(each.stored(comm.size), settings["rounds"]).is_tight() for each in sweepers)

    bursts.take_turns(comm, turn, settings["samples"], settings["seconds"])


def run(task: Task) -> None:
    settings = task.settings
    (comm, layout), methods = settle(settings["launch"]["ranks"]), settings["methods"]
    problem, multiples = posing.first_solvable(task, methods[0]), sorted({0.0, 1.0, *settings["products"]})
    groups = [[Sweeper(WHOLE, problem, settings["protocol"], multiples, methods, methods)]]
    groups += [list(_ladders(task, problem, comm.size))] if settings["ladders"] else []
    gc.freeze()
    for group in groups:
        sweep(comm, group, settings)
    if comm.rank == 0:
        swept = [each.stored(comm.size) for each in itertools.chain(*groups)]
        task.write("latency", matrix=problem.subject, **layout, rounds=settings["rounds"], sweeps=swept)
