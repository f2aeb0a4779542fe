"""Modelled times on a large machine, and the node counts at which each method is the fastest."""

from itertools import groupby
from typing import Any

import numpy as np

from pbicgsafe_bench.analysis import cost_model, intervals
from pbicgsafe_bench.analysis.sweeps import PART, ladder
from pbicgsafe_bench.jobs.task import Task
from pbicgsafe_bench.tables.table import Row, Table, column
from pbicgsafe_bench.terms.methods import compared_with, label

_PAIR = ("p-bicgsafe", "ssbicgsafe2")


class _Machine:
    """That of the config, with the costs of the timed matrix."""

    def __init__(self, task: Task) -> None:
        self.rows, self.per_node, self.most, microseconds = (
            task.settings[key] for key in ("rows", "ranks_per_node", "most_ranks", "network_latency_us")
        )
        self.latency, self.assumptions = 1e-6 * microseconds, "There is no measurement to model from."
        self.methods: list[str] = []
        if found := ladder(task.records("latency"), PART):
            record, self.ladder = found
            self.methods = [each for each in self.ladder.methods if each in record["settings"]["methods"]]
            self.assumptions = (
                f"Modelled, not measured: {self.rows:,} rows like those of {record['matrix']['name']}, "
                f"{self.per_node} ranks to a node, and a network latency of {microseconds:g} µs."
            )

    def nodes(self, ranks: int) -> int:
        return -(-ranks // self.per_node)

    def rank_counts(self, count: int) -> list[int]:
        """In whole nodes, evenly spaced in their logarithm."""
        nodes = np.unique(np.geomspace(1, self.nodes(self.most), count).round().astype(int)).tolist()
        return [min(each * self.per_node, self.most) for each in nodes] if self.methods else []

    def seconds(self, ranks: int) -> dict[str, Any]:
        """Of each method's iteration, from each turn's costs."""
        machine = self.rows, ranks, self.per_node, self.latency
        return {method: cost_model.at_scale(self.ladder.costs[method], *machine) for method in self.methods}

    def ratio(self, ranks: int, seconds: dict[str, Any], method: str, base: str) -> intervals.Estimate:
        calm = self.ladder.calm(self.rows / ranks, method, base)
        return intervals.ratio(seconds[method], seconds[base], calm)

    def fastest(self, ranks: int, rivals: list[str]) -> str | None:
        """None if none is surely faster than all the others."""
        seconds = self.seconds(ranks)
        for method in rivals:
            if all(self.ratio(ranks, seconds, method, other).high < 1 for other in rivals if other != method):
                return method
        return None


def model(task: Task) -> Table:
    machine, rows, shown = _Machine(task), [], []
    base = compared_with(machine.methods)
    for ranks in machine.rank_counts(49):
        seconds, line = machine.seconds(ranks), {"ranks": ranks, "nodes": machine.nodes(ranks)}
        times: Row = {}
        for method, turns in seconds.items():
            times[method] = intervals.mean(turns, machine.ladder.calm(machine.rows / ranks, method)).value
            ratio = machine.ratio(ranks, seconds, method, base).fields("ratio")
            rows.append(line | {"method": method, "modelled": times[method], "over": base} | ratio)
        shown.append(line | times)
    return Table(
        "Time per iteration at scale",
        f"{machine.assumptions} In µs.",
        "ranks nodes method modelled over ratio ratio_low ratio_high",
        rows,
        {"Ranks": column("ranks", ",")}
        | {label(each): column(each, ".0f", 1e-6) for each in machine.methods},
        shown[::-4][::-1],
        folded=True,
        notes={"assumptions": machine.assumptions},
    )


def model_ranges(task: Task) -> Table:
    machine, rows = _Machine(task), []
    methods = machine.methods
    # The variants of p-BiCGSafe take the same typical iteration, so only noise would tell them apart.
    distinct = [each for each in methods if not each.startswith("p-bicgsafe-") or _PAIR[0] not in methods]
    contests = {"all methods": distinct} if distinct else {}
    if set(_PAIR) <= set(methods):
        contests["p-BiCGSafe and ssBiCGSafe2"] = list(_PAIR)
    for among, rivals in contests.items():
        winners, last = {ranks: machine.fastest(ranks, rivals) for ranks in machine.rank_counts(150)}, 0
        for method, group in groupby(winners, key=winners.__getitem__):
            first, last = min(last + machine.per_node, machine.most), max(group)
            ends = {"first_ranks": first, "last_ranks": last}
            nodes = {"first_nodes": machine.nodes(first), "last_nodes": machine.nodes(last)}
            rows.append({"among": among, "method": method or intervals.UNDECIDED, **ends, **nodes})
    return Table(
        "Where each method has the fastest iteration",
        f"{machine.assumptions} A range is undecided where no method leads at {intervals.CONFIDENCE:.0%} confidence, "
        "so a crossing lies within it. This leaves out that the methods need different numbers of iterations.",
        "among method first_nodes last_nodes first_ranks last_ranks",
        rows,
        {
            "Among": column("among"),
            "Fastest": lambda row: label(row["method"]),
            "Nodes": lambda row: f"{row['first_nodes']:,} to {row['last_nodes']:,}",
            "Ranks": lambda row: f"{row['first_ranks']:,} to {row['last_ranks']:,}",
        },
    )
