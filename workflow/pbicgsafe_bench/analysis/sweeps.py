"""Reading the sweeps of a latency record.

A sweep is of one problem, over `levels` of latency, and is made in turns. In a turn every method runs one burst of a
few iterations at each level, so that the bursts of one turn and level are a matched set.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from pbicgsafe_bench.analysis import cost_model, intervals
from pbicgsafe_bench.analysis.cost_model import PRODUCTS, Costs
from pbicgsafe_bench.analysis.intervals import Estimate
from pbicgsafe_bench.jobs.records import Record
from pbicgsafe_bench.terms.methods import BASELINE

WHOLE, PART, STENCIL = "whole", "part", "stencil"
"""The timed matrix, with levels in products; and a part of it or a stencil, with levels in microseconds."""
POLLED, UNPOLLED = "polled", "unpolled"
BASE = BASELINE


class Sweep:
    def __init__(self, stored: dict[str, Any], rounds: int) -> None:
        self.stored, self.rounds, self.turns, self.levels = stored, rounds, stored["turns"], stored["levels"]
        self.family, self.rows, self.entries = stored["family"], stored["rows"], stored["entries"]
        first = self.turns[0]["methods"] if self.turns else ()
        self.methods = [each for each in first if all(each in turn["methods"] for turn in self.turns)]

    def base(self, method: str) -> str | None:
        """The ssBiCGSafe2 of its kind and preconditioner, if that ran and is another method. Old records have one."""
        base = self.stored["over"].get(method) if "over" in self.stored else BASE
        return base if base in self.methods and base != method else None

    def has(self, method: str, level: int, mode: str = POLLED) -> bool:
        return method in self.methods and level < len(self.turns[0]["methods"][method].get(mode, ()))

    def _of(self, method: str, level: int, mode: str, key: str) -> np.ndarray:
        return np.array([turn["methods"][method][mode][level][key] for turn in self.turns])

    def seconds(self, method: str, level: int, mode: str = POLLED) -> np.ndarray:
        """Of an iteration, in each turn."""
        return self._of(method, level, mode, "seconds")

    def calm(self, level: int, *methods: str, mode: str = POLLED) -> np.ndarray:
        return np.all([self._of(method, level, mode, "calm") for method in methods], axis=0)

    def latencies(self, level: int) -> np.ndarray:
        return np.array([turn["latencies"][level] for turn in self.turns])

    def latency(self, level: int) -> float:
        return intervals.mean(self.latencies(level)).value

    def ratio(self, method: str, level: int, base: str = BASE) -> Estimate:
        ours, theirs = (self.seconds(each, level) for each in (method, base))
        return intervals.ratio(ours, theirs, self.calm(level, method, base))

    def hidden(self, method: str, level: int, mode: str = POLLED) -> Estimate:
        """The share of its reductions' latency that it did not wait for."""
        waited = self._of(method, level, mode, "reducing") - self._of(method, 0, POLLED, "reducing")
        calm = self.calm(level, method, mode=mode) & self.calm(0, method)
        shares = 1 - waited / self.latencies(level) / self.costs(method).reductions
        return intervals.mean(shares, calm, intervals.RESOLUTION)

    def costs(self, method: str) -> Costs:
        """In each turn, from its bursts with no delay."""
        traced = [turn["methods"][method]["costs"] for turn in self.turns]
        iteration, product, reduction, poll, interval = (
            np.array([each[key] for each in traced], float)
            for key in ("iteration", "product", "reduction", "poll", "poll_interval")
        )
        reductions, windows = traced[0]["reductions"], tuple(np.array([each["windows"] for each in traced]).T)
        vectors = iteration - PRODUCTS * product - reductions * reduction
        # A poll's cost is a small difference of long times, so the turns share one value.
        polling = max(0.0, float(np.median(poll))), float(np.median(interval))
        return Costs(product, vectors, reduction, reductions - len(windows), windows, *polling)

    def is_tight(self) -> bool:
        pairs = [(method, self.base(method) or self.methods[0]) for method in self.methods]
        return all(
            self.ratio(method, level, base).is_tight
            for method, base in pairs
            for level in range(len(self.levels))
            if self.has(method, level) and self.has(base, level)
        )


class Ladder:
    """The sweeps of one family, from few rows to many. They have the same turns."""

    def __init__(self, sweeps: Sequence[Sweep]) -> None:
        self.sweeps = sorted(sweeps, key=lambda sweep: sweep.rows)
        self.sizes = [sweep.rows for sweep in self.sweeps]
        self.methods = [each for each in sweeps[0].methods if all(each in sweep.methods for sweep in sweeps)]
        self.costs = {each: [(step.rows, step.costs(each)) for step in self.sweeps] for each in self.methods}
        self._calm = {each: [sweep.calm(0, each) for sweep in self.sweeps] for each in self.methods}

    def calm(self, rows: float, *methods: str) -> np.ndarray:
        """The turns in which the costs that stand for these rows were measured undisturbed."""
        places = [place for _, place in cost_model.neighbours(self.sizes, rows)]
        return np.all([self._calm[method][place] for method in methods for place in places], axis=0)

    def modelled_ratio(self, method: str, base: str, rows: float, latency: float) -> Estimate:
        """Of the emulation: its rounds, and no delay in the halo."""
        ours, theirs = (
            cost_model.at_size(self.costs[each], rows).iteration(latency, self.sweeps[0].rounds)
            for each in (method, base)
        )
        return intervals.ratio(ours, theirs, self.calm(rows, method, base))


def _earlier_costs(record: Record, method: str, source: str) -> dict[str, Any]:
    traced = record["methods"][method][source]
    # With no `windows`, a method that overlaps nothing has no time for its products either.
    others = (entry[source]["product"] for entry in record["methods"].values())
    product = traced["product"] or next(filter(None, others), record["product_seconds"] * (source == "costs"))
    unsaid = {"windows": [product] * round(traced["overlapped"]), "poll": 0.0, "poll_interval": 0.0}
    return unsaid | traced | {"product": product, "reductions": round(traced["reductions"])}


def _from_medians(record: Record) -> list[dict[str, Any]]:
    """A record with no `sweeps` has quartiles, and costs for its matrix and for a tiny one. They make one turn."""
    methods, rows = record["methods"], record["matrix"]["n"] / record["ranks"]

    def bursts(quartiles: list[list[float]]) -> list[dict[str, Any]]:
        return [
            {"seconds": each[1], "reducing": each[1], "calm": True, "quartiles": each} for each in quartiles
        ]

    def sweep(family: str, rows: float, source: str, levels: int) -> dict[str, Any]:
        timed = {
            method: {
                "costs": _earlier_costs(record, method, source),
                POLLED: bursts(entry["quartiles"][:levels]),
                UNPOLLED: bursts(entry.get("unpolled_quartiles", [])[:levels]),
            }
            for method, entry in methods.items()
        }
        turn = {"latencies": record["latencies"], "methods": timed}
        described = {"family": family, "rows": rows, "entries": math.nan}
        return described | {"levels": record["multiples"][:levels], "turns": [turn]}

    whole = sweep(WHOLE, rows, "costs", len(record["multiples"]))
    return [whole, sweep(PART, 0, "overheads", 1), sweep(PART, rows, "costs", 1)]


def sweeps(record: Record, family: str) -> list[Sweep]:
    """Those in which some method ran. A record that does not say emulated one round, which needs no polling."""
    stored = record["sweeps"] if "sweeps" in record else _from_medians(record)
    found = (Sweep(each, record.get("rounds", 1)) for each in stored if each["family"] == family)
    return [sweep for sweep in found if sweep.methods]


def ladder(records: Sequence[Record], family: str) -> tuple[Record, Ladder] | None:
    """Of the record with the most ranks, since only on several do the products include a halo exchange."""
    for record in sorted(records, key=lambda record: -record["ranks"]):
        if found := sweeps(record, family):
            return record, Ladder(found)
    return None
