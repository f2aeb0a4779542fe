"""The sweep of the timed matrix over an emulated latency, beside the model's prediction of it."""

from collections.abc import Iterator

import numpy as np

from pbicgsafe_bench.analysis import intervals
from pbicgsafe_bench.analysis.sweeps import BASE, POLLED, UNPOLLED, WHOLE, Sweep, sweeps
from pbicgsafe_bench.jobs.records import Record
from pbicgsafe_bench.jobs.task import Task
from pbicgsafe_bench.tables.table import Row, Table, about, bracketed, column, method_label, timed_on


def _swept(task: Task) -> Iterator[tuple[Record, Sweep, str]]:
    for record in task.records("latency"):
        for sweep in sweeps(record, WHOLE):
            yield from ((record, sweep, method) for method in sweep.methods)


def _point(record: Record, sweep: Sweep, method: str, level: int) -> Row:
    row: Row = about(record) | timed_on(record) | {"ranks": record["ranks"], "method": method}
    row |= {"rounds": sweep.rounds, "latency_in_products": sweep.levels[level]}
    row["latency"] = sweep.latency(level)
    for mode, ending in ((POLLED, ""), (UNPOLLED, "_unpolled")):
        if sweep.has(method, level, mode):
            emulated, calm = sweep.seconds(method, level, mode), sweep.calm(level, method, mode=mode)
            modelled = sweep.costs(method).iteration(
                sweep.latencies(level), sweep.rounds, polled=mode == POLLED
            )
            row[f"emulated{ending}"] = intervals.mean(emulated, calm).value
            row[f"modelled{ending}"] = intervals.mean(modelled, sweep.calm(0, method)).value
            row[f"model_error{ending}"] = row[f"modelled{ending}"] / row[f"emulated{ending}"] - 1
    kept = sweep.turns[0]["methods"][method][POLLED][level].get("quartiles")
    quartiles = kept or np.percentile(sweep.seconds(method, level), [25, 50, 75])
    row["lower_quartile"], _, row["upper_quartile"] = quartiles
    if BASE in sweep.methods and method != BASE:
        ratio = sweep.ratio(method, level)
        row |= ratio.fields("ratio") | {"finding": ratio.finding}
    return row | {"turns": len(sweep.turns), "calm_turns": int(sweep.calm(level, method).sum())}


def latency(task: Task) -> Table:
    return Table(
        "Time per iteration under emulated latency",
        "Emulated: an iteration when each reduction is rounds of messages that take L in all, and a round follows "
        "only on a poll or in the wait. At L = 0 it is measured. Modelled: predicted from costs that were measured in "
        f"other iterations, with no delay. Unpolled: with the polling switched off. {intervals.HOW}",
        "matrix ranks method latency_in_products latency emulated lower_quartile upper_quartile modelled "
        "model_error matrix_sha256 rounds emulated_unpolled modelled_unpolled model_error_unpolled "
        "ratio ratio_low ratio_high finding turns calm_turns processor",
        [_point(*each, level) for each in _swept(task) for level in range(len(each[1].levels))],
        {
            "Ranks": column("ranks"),
            "Method": method_label,
            "L in products": column("latency_in_products", "g"),
            "L, µs": column("latency", ".0f", 1e-6),
            "Emulated, µs": column("emulated", ".0f", 1e-6),
            "Over ssBiCGSafe2": bracketed("ratio", ".2f"),
            "Finding": column("finding"),
            "Modelled, µs": column("modelled", ".0f", 1e-6),
            "Error, %": column("model_error", "z.0f", 0.01),
            "Unpolled, µs": column("emulated_unpolled", ".0f", 1e-6),
            "Its error, %": column("model_error_unpolled", "z.0f", 0.01),
        },
        folded=True,
    )


def _hiding(record: Record, sweep: Sweep, method: str) -> Row:
    levels, at_one = range(len(sweep.levels)), sweep.levels.index(1)
    points, hidden = [_point(record, sweep, method, level) for level in levels], sweep.hidden(method, at_one)
    row = points[at_one] | hidden.fields("hidden") | {"finding": None}
    row["exposed_latencies"] = (1 - hidden.value) * sweep.costs(method).reductions
    if sweep.has(method, at_one, UNPOLLED):
        row |= sweep.hidden(method, at_one, UNPOLLED).fields("hidden_unpolled")
    errors = ("model_error", "model_error_unpolled")
    row["worst_model_error"] = max(abs(point.get(error, 0)) for point in points for error in errors)
    if BASE in sweep.methods and method != BASE:
        ratios = [sweep.ratio(method, level) for level in levels]
        at = intervals.break_even(sweep.levels, ratios)
        row |= at.fields("overtakes_in_products") | {"finding": intervals.overtaking(at)}
        row |= intervals.break_even([sweep.latency(level) for level in levels], ratios).fields("overtakes_at")
    return row


def hiding(task: Task) -> Table:
    return Table(
        "How much latency is hidden",
        "Emulated, at a latency L equal to the time of one product. The hidden share is of all the latency that a "
        "method's reductions meet, and unpolled is that share with the polling switched off. Then come the L from "
        "which an iteration is faster than ssBiCGSafe2's, where ∞ is beyond the sweep, and the model's worst error "
        f"over the sweep. {intervals.HOW}",
        "matrix ranks method latency exposed_latencies hidden overtakes_at worst_model_error matrix_sha256 "
        "hidden_unpolled hidden_low hidden_high hidden_unpolled_low hidden_unpolled_high overtakes_at_low "
        "overtakes_at_high overtakes_in_products overtakes_in_products_low overtakes_in_products_high finding "
        "turns calm_turns processor",
        [_hiding(*each) for each in _swept(task)],
        {
            "Ranks": column("ranks"),
            "Method": method_label,
            "L, µs": column("latency", ".0f", 1e-6),
            "Hidden, %": bracketed("hidden", "z.0f", 0.01),
            "Unpolled, %": bracketed("hidden_unpolled", "z.0f", 0.01),
            "Against ssBiCGSafe2": column("finding"),
            "Faster from, in products": bracketed("overtakes_in_products", ".2f", absent="∞"),
            "Model error, %": column("worst_model_error", ".0f", 0.01),
            "Calm turns": lambda row: f"{row['calm_turns']} of {row['turns']}",
        },
    )
