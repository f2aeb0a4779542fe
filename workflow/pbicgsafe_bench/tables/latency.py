"""The sweep of the timed matrix over an emulated latency, beside the model's prediction of it."""

import math
from collections.abc import Callable, Iterator

import numpy as np

from pbicgsafe_bench.analysis import intervals, overtaking
from pbicgsafe_bench.analysis.sweeps import BASE, POLLED, UNPOLLED, WHOLE
from pbicgsafe_bench.analysis.trust import Screened, screened_sweeps
from pbicgsafe_bench.jobs.records import Record
from pbicgsafe_bench.jobs.task import Task
from pbicgsafe_bench.tables import wording
from pbicgsafe_bench.tables.table import Row, Table, about, bracketed, column, method_label, timed_on

PIPELINED = "p-bicgsafe"


def _swept(task: Task) -> Iterator[tuple[Record, Screened, str]]:
    for record in task.records("latency"):
        for sweep in screened_sweeps(record, WHOLE):
            yield from ((record, sweep, method) for method in sweep.methods)


def _point(record: Record, sweep: Screened, method: str, level: int) -> Row:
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
    if base := sweep.base(method):
        ratio = sweep.ratio(method, level, base)
        row |= ratio.fields("ratio") | {"finding": ratio.finding, "over": base}
    quiet = int(sweep.as_recorded.calm(level, method).sum())
    return row | {"turns": len(sweep.turns), "calm_turns": quiet, "doubt": sweep.doubt}


def warning(rows: list[Row]) -> str:
    doubts = ((wording.on_ranks(row["ranks"]), row["doubt"]) for row in rows)
    return wording.warning(doubts, "the times under emulated latency {}")


def like_for_like(rows: list[Row]) -> str:
    """For a caption that speaks of ssBiCGSafe2, if that is not always the compiled one."""
    words = " Each method is compared with the ssBiCGSafe2 of its own kind, plain or compiled, and preconditioner."
    return words * any(row.get("over", BASE) != BASE for row in rows)


def faster_from(key: str, form: str, unit: float = 1) -> Callable[[Row], str]:
    """Shows an estimate of `overtaking.for_good`, or in words why there is none."""

    def show(row: Row) -> str:
        if key not in row:
            return ""
        if row[f"{key}_high"] is None:
            return "slower at the highest latency" if row[f"{key}_low"] is None else wording.CANNOT_TELL
        return bracketed(key, form, unit)(row)

    return wording.trusted(show)


def central_claim(task: Task) -> str:
    """One sentence on p-BiCGSafe against ssBiCGSafe2, from the sweep on the most ranks."""
    found = [each for each in _swept(task) if each[2] == PIPELINED and BASE in each[1].methods]
    if not found:
        return "p-BiCGSafe was not timed against ssBiCGSafe2 under emulated latency."
    record, sweep, _ = max(found, key=lambda each: each[0]["ranks"])
    if sweep.doubt:
        return f"The timings under emulated latency allow no conclusion on p-BiCGSafe's speed: {sweep.doubt}."
    levels = range(len(sweep.levels))
    latencies, ratios = (
        [1e6 * sweep.latency(at) for at in levels],
        [sweep.ratio(PIPELINED, at) for at in levels],
    )
    at = overtaking.for_good(latencies, ratios)
    if at.high < math.inf:
        first = next(index for index, latency in enumerate(latencies) if latency >= at.high)
        latencies, ratios = latencies[first:], ratios[first:]
        between = f"when a reduction takes {_rounded(at.high)} µs or more, and perhaps at less"
        start = between if at.high else "even with no added latency"
        outcome = f"is faster than ssBiCGSafe2's {start}"
    elif at.low < math.inf:
        outcome = f"does not clearly stay ahead of ssBiCGSafe2's at up to {_rounded(latencies[-1])} µs"
    else:
        outcome = f"is still slower than ssBiCGSafe2's when a reduction takes {_rounded(latencies[-1])} µs"
    best, there = ratios[index := overtaking.best(ratios)], _rounded(latencies[index])
    ends = f"{best.low:.2f} to {best.high:.2f}" if best.high < math.inf else "unbounded"
    where = f"for {about(record)['matrix']} {wording.on_ranks(record['ranks'])}"
    return (
        f"Under emulated latency, {where}, p-BiCGSafe's iteration {outcome}; at best, at {there} µs, it "
        f"takes {best.value:.2f} times as long ({intervals.CONFIDENCE:.0%} interval {ends})."
    )


def _rounded(microseconds: float) -> str:
    return f"{float(f'{microseconds:.2g}'):,.10g}"


def latency(task: Task) -> Table:
    rows = [_point(*each, level) for each in _swept(task) for level in range(len(each[1].levels))]
    return Table(
        "The time of an iteration under emulated latency",
        "Each reduction is delayed so that it takes the latency shown. The model predicts the time from costs "
        "measured with no delay. Polling is testing a reduction during a matrix-vector product, which keeps it "
        f"moving. {intervals.HOW}{like_for_like(rows)}",
        "matrix ranks method latency_in_products latency emulated lower_quartile upper_quartile modelled "
        "model_error matrix_sha256 rounds emulated_unpolled modelled_unpolled model_error_unpolled "
        "ratio ratio_low ratio_high finding turns calm_turns processor doubt over",
        rows,
        {
            "Ranks": column("ranks"),
            "Method": method_label,
            "Latency, µs": column("latency", ".0f", 1e-6),
            "Time, µs": column("emulated", ".0f", 1e-6),
            "Relative to ssBiCGSafe2": bracketed("ratio", ".2f"),
            "Faster or slower": wording.finding("finding"),
            "Model's time, µs": wording.trusted(column("modelled", ".0f", 1e-6)),
            "Time without polling, µs": column("emulated_unpolled", ".0f", 1e-6),
        },
        warning=warning(rows),
        names_kinds=True,
    )


def _hiding(record: Record, sweep: Screened, method: str) -> Row:
    levels, at_one = range(len(sweep.levels)), sweep.levels.index(1)
    points, hidden = [_point(record, sweep, method, level) for level in levels], sweep.hidden(method, at_one)
    row = points[at_one] | hidden.fields("hidden") | {"finding": None}
    row["exposed_latencies"] = (1 - hidden.value) * sweep.costs(method).reductions
    if sweep.has(method, at_one, UNPOLLED):
        row |= sweep.hidden(method, at_one, UNPOLLED).fields("hidden_unpolled")
    errors = ("model_error", "model_error_unpolled")
    row["worst_model_error"] = max(abs(point.get(error, 0)) for point in points for error in errors)
    if base := sweep.base(method):
        ratios = [sweep.ratio(method, level, base) for level in levels]
        at = overtaking.for_good(sweep.levels, ratios)
        row |= at.fields("overtakes_in_products") | {"finding": intervals.overtaking(at)}
        row |= overtaking.for_good([sweep.latency(level) for level in levels], ratios).fields("overtakes_at")
    return row


def hiding(task: Task) -> Table:
    rows = [_hiding(*each) for each in _swept(task)]
    return Table(
        "How much latency each method hides",
        "Emulated, with each reduction taking as long as one matrix-vector product. Latency is hidden if the method "
        "computes instead of waiting. Polling is testing a reduction during a product, which keeps it moving. "
        f"{intervals.HOW}{like_for_like(rows)}",
        "matrix ranks method latency exposed_latencies hidden overtakes_at worst_model_error matrix_sha256 "
        "hidden_unpolled hidden_low hidden_high hidden_unpolled_low hidden_unpolled_high overtakes_at_low "
        "overtakes_at_high overtakes_in_products overtakes_in_products_low overtakes_in_products_high finding "
        "turns calm_turns processor doubt over",
        rows,
        {
            "Ranks": column("ranks"),
            "Method": method_label,
            "Latency, µs": column("latency", ".0f", 1e-6),
            "Hidden, %": wording.trusted(bracketed("hidden", "z.0f", 0.01)),
            "Hidden without polling, %": wording.trusted(bracketed("hidden_unpolled", "z.0f", 0.01)),
            "Latency above which it is never clearly slower than ssBiCGSafe2, µs": faster_from(
                "overtakes_at", ".0f", 1e-6
            ),
            "Model's worst error, %": wording.trusted(column("worst_model_error", ".0f", 0.01)),
            "Repeats with no other load": lambda row: f"{row['calm_turns']} of {row['turns']}",
        },
        warning=warning(rows),
        names_kinds=True,
    )
