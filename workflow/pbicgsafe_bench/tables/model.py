"""Modelled times on a large machine, and the node counts at which each method is the fastest."""

from itertools import groupby
from typing import Any

import numpy as np

from pbicgsafe_bench.analysis import cost_model, intervals
from pbicgsafe_bench.analysis.sweeps import PART
from pbicgsafe_bench.analysis.trust import screened_ladder
from pbicgsafe_bench.jobs.task import Task
from pbicgsafe_bench.tables import payoff, wording
from pbicgsafe_bench.tables.table import Row, Table, column, solvers_in
from pbicgsafe_bench.terms.methods import Peer, compared_with, kind_of, label

_PAIR = ("p-bicgsafe", "ssbicgsafe2")


class _Machine:
    """That of the config, with the costs of the timed matrix."""

    def __init__(self, task: Task) -> None:
        self.rows, self.per_node, self.most, microseconds = (
            task.settings[key] for key in ("rows", "ranks_per_node", "most_ranks", "network_latency_us")
        )
        self.latency, self.assumptions = 1e-6 * microseconds, "There is no measurement to model from."
        self.methods: dict[str, Peer] = {}
        self.doubt = self.warning = ""
        if found := screened_ladder(task.records("latency"), PART):
            record, self.ladder, self.doubt = found
            self.methods = {
                name: each for name, each in solvers_in([record]).items() if name in self.ladder.methods
            }
            self.warning = payoff.warning([(f"parts of {record['matrix']['name']}", self.doubt)])
            self.assumptions = (
                f"Modelled, not measured: a matrix like {record['matrix']['name']} with {self.rows:,} rows, "
                f"{self.per_node} ranks per node, and {microseconds:g} µs for a message between nodes."
            )

    def contests(self) -> dict[str, list[str]]:
        """The methods that can be ranked: those of one kind, with one preconditioner."""
        found: dict[str, list[str]] = {}
        for method, solver in self.methods.items():
            own = solver.get("preconditioner")
            among = f"the {kind_of(solver)} methods" + (f" with {own['label']}" if own else "")
            found.setdefault(among, []).append(method)
        return {"all methods": list(self.methods)} if len(found) == 1 else found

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

    def time(self, ranks: int, seconds: dict[str, Any], method: str) -> float:
        return intervals.mean(seconds[method], self.ladder.calm(self.rows / ranks, method)).value

    def fastest(self, ranks: int, rivals: list[str]) -> tuple[str, ...]:
        """The method that is surely faster than all the others; or else p-BiCGSafe with its variants, if they are.

        The variants take the same typical iteration, so as a rule only noise would tell them apart.
        """
        seconds = self.seconds(ranks)
        first = min(rivals, key=lambda method: self.time(ranks, seconds, method))
        variants = tuple(each for each in rivals if each.startswith(_PAIR[0]))
        for group in [(first,), *[variants] * (first in variants and len(variants) < len(rivals))]:
            pairs = ((one, other) for one in group for other in rivals if other not in group)
            if not self.doubt and all(self.ratio(ranks, seconds, *pair).high < 1 for pair in pairs):
                return group
        return ()


def model(task: Task) -> Table:
    machine, rows, shown = _Machine(task), [], []
    for ranks in machine.rank_counts(49):
        seconds, line = (
            machine.seconds(ranks),
            {"ranks": ranks, "nodes": machine.nodes(ranks), "doubt": machine.doubt},
        )
        times: Row = {}
        for method in seconds:
            times[method], base = machine.time(ranks, seconds, method), compared_with(method, machine.methods)
            ratio = machine.ratio(ranks, seconds, method, base).fields("ratio")
            rows.append(line | {"method": method, "modelled": times[method], "over": base} | ratio)
        shown.append(line | times)
    return Table(
        "The modelled time of an iteration on a large machine",
        f"{machine.assumptions} Times are in µs.",
        "ranks nodes method modelled over ratio ratio_low ratio_high doubt",
        rows,
        {"Ranks": column("ranks", ",")}
        | {label(each): wording.trusted(column(each, ",.0f", 1e-6)) for each in machine.methods},
        shown[::-4][::-1],
        notes={"assumptions": machine.assumptions},
        names_kinds=True,
        omitted=payoff.left_out_of_parts(task),
        warning=machine.warning,
    )


def _leaders(row: Row) -> str:
    are_tied = row["leaders"] and row["method"] == intervals.UNDECIDED
    return row["leaders"] + ", too close to rank" * bool(are_tied)


def model_ranges(task: Task) -> Table:
    machine, rows = _Machine(task), []
    methods, contests = machine.methods, machine.contests()
    if set(_PAIR) <= set(methods):
        contests["p-BiCGSafe and ssBiCGSafe2"] = list(_PAIR)
    for among, rivals in contests.items():
        winners, last = {ranks: machine.fastest(ranks, rivals) for ranks in machine.rank_counts(150)}, 0
        for leaders, group in groupby(winners, key=winners.__getitem__):
            first, last = min(last + machine.per_node, machine.most), max(group)
            ends = {"first_ranks": first, "last_ranks": last}
            nodes = {"first_nodes": machine.nodes(first), "last_nodes": machine.nodes(last)}
            row = {"among": among, "method": leaders[0] if len(leaders) == 1 else intervals.UNDECIDED}
            row |= {"leaders": wording.listed(map(label, leaders)), "doubt": machine.doubt}
            rows.append(row | ends | nodes)
    return Table(
        "Which method has the fastest iteration on a large machine",
        f"{machine.assumptions} A method is named only if it leads at {intervals.CONFIDENCE:.0%} confidence. "
        "The model ignores how many iterations each method needs.",
        "among method first_nodes last_nodes first_ranks last_ranks leaders doubt",
        rows,
        {
            "Methods compared": column("among"),
            "Fastest": wording.trusted(lambda row: _leaders(row) or wording.CANNOT_TELL),
            "Nodes": lambda row: f"{row['first_nodes']:,} to {row['last_nodes']:,}",
            "Ranks": lambda row: f"{row['first_ranks']:,} to {row['last_ranks']:,}",
        },
        warning=machine.warning,
        omitted=payoff.left_out_of_parts(task),
    )
