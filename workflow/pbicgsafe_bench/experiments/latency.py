"""The job that sweeps an emulated latency, and, in separate runs, measures the costs that the model needs."""

import gc
from collections import defaultdict
from statistics import median
from time import perf_counter
from typing import Any

import numpy as np

from pbicgsafe.instruments import DelayedReduction, Trace, windows
from pbicgsafe.names import PIPELINED
from pbicgsafe_bench.experiments import problem as problems
from pbicgsafe_bench.experiments import solvers
from pbicgsafe_bench.experiments.launch import settle
from pbicgsafe_bench.job import Job, progress

ITERATIONS = 60
"""In each solve: few enough that the residual stays far above underflow."""
ENDLESS = {"rtol": 0.0, "maxiter": ITERATIONS}
PROBE_ITERATIONS = 20
TINY_GRID = (6, 6, 6)
"""For each rank. Its iterations cost little but the calls themselves."""
Samples = dict[str, list[float]]


def _trace(problem: problems.Problem, method: str, protocol: dict, reduction: Any, then: Any = id) -> Trace:
    trace = Trace()

    def observe(iteration: int, *unused: Any) -> None:
        then(iteration)
        trace.observe()

    solvers.run(problem, method, protocol, observe=observe, make_space=trace.make_space, reduction=reduction)
    return trace


def _add_costs(samples: Samples, comm: Any, problem: problems.Problem, method: str, protocol: dict) -> None:
    """Trace a run with no delay. Every other iteration is polled without end, which shows what a poll costs."""
    reduction, polls = DelayedReduction(comm), []

    def alternate(iteration: int) -> None:
        polls.append(reduction.polls)
        reduction.endless = iteration % 2 == 0

    plain: list[float] = []
    trace = _trace(problem, method, protocol, reduction, alternate)
    for i, (events, seconds) in enumerate(trace.iterations, 1):
        reductions = windows(events)
        hiding = [sum(event.ended - event.began for event in window) for window in reductions if window]
        if i % 2:
            reducing = sum(event.ended - event.began for event in events if event.kind in ("start", "wait"))
            samples["iteration"].append(seconds)
            samples["reduction"].append(reducing / len(reductions))
            samples["reductions"].append(len(reductions))
            samples["overlapped"].append(len(hiding))
            for place, window in enumerate(plain := hiding):
                samples[f"window {place}"].append(window)
        elif plain and (count := polls[i + 1] - polls[i]):
            samples["poll"].append((sum(hiding) - sum(plain)) / count)
            samples["poll_interval"].append(sum(hiding) / count)


class Sweep:
    """One method's iterations under each latency, and if it is pipelined, with and without polling.

    A shared machine's speed wanders by more than the effect sought. So the condition changes with each
    iteration, and an iteration counts by how much longer it took than those of its solve with no latency.
    """

    def __init__(self, multiples: list[float], rounds: int, pipelined: bool) -> None:
        self.rounds, self.order = rounds, np.random.default_rng(0)
        self.conditions = [(multiple, True) for multiple in multiples]
        self.conditions += [(multiple, False) for multiple in multiples if pipelined]
        self.undelayed: list[float] = []
        """The median of each solve, in seconds."""
        self.excess: list[list[float]] = [[] for _ in self.conditions]
        """For each condition, in products."""

    def add(self, comm: Any, problem: problems.Problem, method: str, protocol: dict, product: float) -> None:
        reduction, times = DelayedReduction(comm, self.rounds), []
        turns = self.order.permutation(ITERATIONS + 1) % len(self.conditions)

        def observe(iteration: int, *unused: Any) -> None:
            times.append(perf_counter())
            multiple, reduction.polled = self.conditions[turns[iteration]]
            reduction.latency = multiple * product

        solvers.run(problem, method, protocol, observe=observe, reduction=reduction)
        # The first iteration holds the method's set-up.
        timed = list(zip(turns, np.diff(times).tolist(), strict=False))[1:]
        if product and (undelayed := [seconds for turn, seconds in timed if not self.conditions[turn][0]]):
            self.undelayed.append(median(undelayed))
            for turn, seconds in timed:
                self.excess[turn].append((seconds - self.undelayed[-1]) / product)

    def quartiles(self, comm: Any, product: float, polled: bool) -> list[list[float]]:
        """Of the seconds per iteration, over all ranks, for each latency."""
        undelayed = median(comm.allreduce(self.undelayed))
        pairs = zip(self.excess, self.conditions, strict=True)
        wanted = [comm.allreduce(each) for each, (_, mode) in pairs if mode == polled]
        return [(undelayed + product * np.percentile(each, [25, 50, 75])).tolist() for each in wanted]


def _medians(comm: Any, samples: Samples) -> dict[str, Any]:
    """Over the iterations of all ranks."""
    keys = sorted({*comm.allreduce(list(samples))})
    medians = {key: median(comm.allreduce(samples[key])) for key in keys}
    hiding = [medians.pop(key) for key in keys if key.startswith("window")]
    return medians | {"windows": hiding}


def _product_seconds(comm: Any, problem: problems.Problem, protocol: dict[str, Any]) -> float:
    """Timed within p-BiCGStab's iterations, which have one that is not fused. 0 if it takes none."""
    trace = _trace(problem, "p-bicgstab", protocol | {"maxiter": PROBE_ITERATIONS}, None)
    products = [e.ended - e.began for events, _ in trace.iterations for e in events if e.kind == "product"]
    return median(comm.allreduce(products) or [0.0])


def run(job: Job) -> None:
    comm, layout = settle(job.settings["launch"]["ranks"])
    methods = job.settings["methods"]
    problem, protocol = solvers.first_solvable(job, methods[0]), job.settings["protocol"] | ENDLESS
    tiny = problems.generated([TINY_GRID[0] * comm.size, *TINY_GRID[1:]])
    for method in (*methods, "p-bicgstab"):  # warming up
        _trace(problem, method, protocol | {"maxiter": PROBE_ITERATIONS}, DelayedReduction(comm))
    gc.freeze()
    multiples, rounds = sorted({0.0, 1.0, *job.settings["products"]}), job.settings["rounds"]
    products, tiny_products = [], []
    costs: dict[str, Samples] = {method: defaultdict(list) for method in methods}
    overheads: dict[str, Samples] = {method: defaultdict(list) for method in methods}
    sweeps = {method: Sweep(multiples, rounds, method in PIPELINED) for method in methods}
    for turn in range(turns := -(-job.settings["samples"] * len(multiples) // ITERATIONS)):
        progress(f"round {turn + 1} of {turns}")
        tiny_products.append(_product_seconds(comm, tiny, solvers.AS_PRINTED | ENDLESS))
        for method in methods:
            # Timed afresh for each solve, as a shared machine's speed wanders from second to second.
            products.append(_product_seconds(comm, problem, protocol))
            for _ in range(len(sweeps[method].conditions) // len(multiples)):
                sweeps[method].add(comm, problem, method, protocol, products[-1])
            _add_costs(costs[method], comm, problem, method, protocol)
            _add_costs(overheads[method], comm, tiny, method, solvers.AS_PRINTED | ENDLESS)
    product = median(products)
    results = {
        method: {
            "quartiles": sweeps[method].quartiles(comm, product, polled=True),
            "unpolled_quartiles": sweeps[method].quartiles(comm, product, polled=False),
            "costs": _medians(comm, costs[method]) | {"product": product},
            "overheads": _medians(comm, overheads[method]) | {"product": median(tiny_products)},
        }
        for method in methods
        # A method that converges or breaks down at once has no iterations to time.
        if all(sweeps[method].excess) and costs[method]
    }
    if comm.rank == 0:
        latencies = [multiple * product for multiple in multiples]
        sweep = {"product_seconds": product, "multiples": multiples, "latencies": latencies, "rounds": rounds}
        job.write("latency", matrix=problem.subject, **layout, **sweep, methods=results)
