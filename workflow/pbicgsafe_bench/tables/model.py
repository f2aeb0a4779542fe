"""Modelled times on a large machine, and the node counts at which each method is the fastest."""

from itertools import groupby
from typing import Any

from pbicgsafe_bench import cost_model
from pbicgsafe_bench.job import Job
from pbicgsafe_bench.methods import label
from pbicgsafe_bench.tables.table import Table, column, method_label

_PAIR = ("p-bicgsafe", "ssbicgsafe2")


def _predictions(job: Job) -> tuple[dict[int, dict[str, float]], str]:
    """Seconds per iteration for each rank count, in whole nodes, and method; and the assumptions in words."""
    machine: dict[str, Any] = job.settings
    # The most ranks, since only then do the measured products include the calls of a halo exchange.
    swept = [each for each in job.records("latency") if each["methods"]]
    record = max(swept, key=lambda each: each["ranks"], default=None)
    if record is None:
        return {}, "There is no measurement to model from."
    per_node, most, latency = machine["ranks_per_node"], machine["most_ranks"], machine["network_latency_us"]
    times = {
        ranks: {
            method: cost_model.at_scale(record, method, machine["rows"], ranks, per_node, latency * 1e-6)
            for method in record["methods"]
        }
        for ranks in [*range(per_node, most, per_node), most]
    }
    return times, (
        f"Modelled, not measured: {machine['rows']:,} rows like those of {record['matrix']['name']}, "
        f"{per_node} ranks to a node, and a network latency of {latency:g} µs."
    )


def _nodes(job: Job, ranks: int) -> int:
    return -(-ranks // job.settings["ranks_per_node"])


def model(job: Job) -> Table:
    times, assumptions = _predictions(job)
    counts = list(times)
    kept = sorted({counts[round(len(counts) ** (step / 48)) - 1] for step in range(49)}) if counts else []
    rows = [
        {"ranks": ranks, "nodes": _nodes(job, ranks), "method": method, "modelled": seconds}
        for ranks in kept
        for method, seconds in times[ranks].items()
    ]
    columns = {"Ranks": column("ranks", ",")} | {
        label(method): column(method, ".0f", 1e-6) for method in dict.fromkeys(row["method"] for row in rows)
    }
    shown = [{"ranks": ranks, **times[ranks]} for ranks in kept[::-4][::-1]]
    caption = f"{assumptions} In µs."
    fields, notes = "ranks nodes method modelled", {"assumptions": assumptions}
    return Table(
        "Time per iteration at scale", caption, fields, rows, columns, shown, folded=True, notes=notes
    )


def model_ranges(job: Job) -> Table:
    times, assumptions = _predictions(job)
    methods = list(next(iter(times.values()), {}))
    # The variants of p-BiCGSafe take the same typical iteration, so only noise would tell them apart.
    distinct = [
        method for method in methods if not method.startswith("p-bicgsafe-") or _PAIR[0] not in methods
    ]
    contests = {"all methods": distinct} if distinct else {}
    if set(_PAIR) <= set(methods):
        contests["p-BiCGSafe and ssBiCGSafe2"] = list(_PAIR)
    rows = []
    for among, rivals in contests.items():
        winners = {ranks: min(rivals, key=seconds.__getitem__) for ranks, seconds in times.items()}
        for method, group in groupby(winners, key=winners.__getitem__):
            span = list(group)
            ends = {"first_ranks": span[0], "last_ranks": span[-1]}
            nodes = {"first_nodes": _nodes(job, span[0]), "last_nodes": _nodes(job, span[-1])}
            rows.append({"among": among, "method": method, **ends, **nodes})
    return Table(
        "Where each method has the fastest iteration",
        f"{assumptions} The methods also differ in how many iterations they need, which this leaves out.",
        "among method first_nodes last_nodes first_ranks last_ranks",
        rows,
        {
            "Among": column("among"),
            "Fastest": method_label,
            "Nodes": lambda row: f"{row['first_nodes']:,} to {row['last_nodes']:,}",
            "Ranks": lambda row: f"{row['first_ranks']:,} to {row['last_ranks']:,}",
        },
    )
