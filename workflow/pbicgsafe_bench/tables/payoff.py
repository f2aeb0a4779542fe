"""Whether pipelining pays: the pipelined form's time over ssBiCGSafe2's, by rows on a rank and by latency."""

from collections.abc import Iterator

import numpy as np

from pbicgsafe.instruments import Network
from pbicgsafe_bench.analysis import intervals
from pbicgsafe_bench.analysis.sweeps import BASE, PART, STENCIL, Ladder, Sweep, ladder
from pbicgsafe_bench.jobs.task import Task
from pbicgsafe_bench.tables.table import Row, Table, bracketed, column, timed_on
from pbicgsafe_bench.terms.methods import OWN, OWN_FLEXIBLE
from pbicgsafe_bench.terms.systems import PLAIN, in_words, system

MEASURED, EMULATED, MODELLED = "measured", "emulated", "modelled"
FINE_MICROSECONDS = np.geomspace(1, 1000, 25)
STEPS_BETWEEN_SIZES = 4
_LEFT_OUT = "It leaves out the iterations that recompute vectors, which add at most a tenth to the products."


def _ladders(task: Task) -> Iterator[tuple[Row, Ladder]]:
    for family in (PART, STENCIL):
        found = ladder(task.records("latency"), family)
        if found and {OWN, BASE, OWN_FLEXIBLE} <= set(found[1].methods):
            record, steps = found
            posed = system(record["settings"]["protocol"] if family == PART else {}) | {"rhs": PLAIN["rhs"]}
            name = f"parts of {record['matrix']['name']}" if family == PART else "a generated 7-point stencil"
            problem = ", ".join(filter(None, [name, in_words(posed, briefly=True)]))
            facts = {"family": family, "problem": problem} | {key: record[key] for key in ("ranks", "rounds")}
            yield facts | timed_on(record) | {"preconditioned": posed["preconditioner"] != "none"}, steps


def _timed(steps: Ladder, sweep: Sweep, level: int) -> Row:
    ratio, latency = sweep.ratio(OWN, level), sweep.latency(level)
    modelled = sweep.costs(OWN).iteration(latency, sweep.rounds)
    error = intervals.ratio(modelled, sweep.seconds(OWN, level), sweep.calm(0, OWN) & sweep.calm(level, OWN))
    return ratio.fields("ratio") | {
        "kind": EMULATED if level else MEASURED,
        "rows": sweep.rows,
        "entries": sweep.entries,
        "latency": latency,
        "finding": ratio.finding,
        "modelled_ratio": steps.modelled_ratio(OWN, BASE, sweep.rows, latency).value,
        "model_error": error.value - 1,
    }


def _modelled(facts: Row, steps: Ladder) -> Iterator[Row]:
    places = np.arange(STEPS_BETWEEN_SIZES * (len(steps.sizes) - 1) + 1) / STEPS_BETWEEN_SIZES
    for rows in np.exp(np.interp(places, range(len(steps.sizes)), np.log(steps.sizes))).round(3).tolist():
        entries = float(np.interp(rows, steps.sizes, [sweep.entries for sweep in steps.sweeps]))
        nonzeros = rows * entries * (1 + facts["preconditioned"])
        for microseconds in FINE_MICROSECONDS.tolist():
            latency = 1e-6 * microseconds
            ratio = steps.modelled_ratio(OWN, BASE, rows, latency)
            row = {"kind": MODELLED, "rows": rows, "entries": entries, "latency": latency}
            row |= ratio.fields("ratio") | {"finding": ratio.finding}
            row |= steps.modelled_ratio(OWN, OWN_FLEXIBLE, rows, latency).fields("over_flexible")
            network = Network(facts["rounds"], microseconds / facts["rounds"])
            yield row | {"auto_pipelines": network.repays_pipelining(rows, nonzeros)}


def _summary(rows: list[Row]) -> str:
    words = []
    if emulated := [row for row in rows if row["kind"] == EMULATED]:
        error = max(abs(row["model_error"]) for row in emulated)
        words.append(f"The model of the pipelined iteration is at worst {error:.0%} off the emulation.")
    if chosen := [row["over_flexible"] for row in rows if row.get("auto_pipelines")]:
        words.append(
            f'Where pipeline="auto" pipelines, it is modelled to take at most {max(chosen):.2f} of the flexible '
            "form's time."
        )
    return " ".join(words)


def payoff(task: Task) -> Table:
    rows: list[Row] = []
    for facts, steps in _ladders(task):
        for sweep in steps.sweeps:
            rows += [facts | _timed(steps, sweep, level) for level in range(len(sweep.levels))]
        rows += [facts | row for row in _modelled(facts, steps)]
    return Table(
        "The pipelined form's iteration over ssBiCGSafe2's",
        f"Measured with no delay, and emulated with one. {_LEFT_OUT} {_summary(rows)} {intervals.HOW}",
        "family problem ranks rows entries rounds latency kind ratio ratio_low ratio_high finding modelled_ratio "
        "model_error auto_pipelines over_flexible over_flexible_low over_flexible_high processor",
        rows,
        {
            "Problem": column("problem"),
            "Rows on a rank": column("rows", ",.0f"),
            "L, µs": column("latency", ".0f", 1e-6),
            "Kind": column("kind"),
            "Over ssBiCGSafe2": bracketed("ratio", ".2f"),
            "Finding": column("finding"),
            "Modelled": column("modelled_ratio", ".2f"),
        },
        [row for row in rows if row["kind"] != MODELLED],
        folded=True,
        notes={"summary": f"{_LEFT_OUT} {_summary(rows)}"},
        says_what_was_solved=False,
    )


def break_even(task: Task) -> Table:
    rows, fine = [], [0.0, *(1e-6 * FINE_MICROSECONDS).tolist()]
    for facts, steps in _ladders(task):
        for sweep in steps.sweeps:
            levels = range(len(sweep.levels))
            ratios = [sweep.ratio(OWN, level) for level in levels]
            emulated = intervals.break_even([sweep.latency(level) for level in levels], ratios)
            predicted = [steps.modelled_ratio(OWN, BASE, sweep.rows, at) for at in fine]
            row = facts | {"rows": sweep.rows, "entries": sweep.entries}
            row |= ratios[0].fields("undelayed") | min(ratios).fields("best")
            row |= emulated.fields("emulated") | {"finding": intervals.overtaking(emulated)}
            rows.append(row | intervals.break_even(fine, predicted).fields("modelled"))
    estimates = "undelayed", "best", "emulated", "modelled"
    spans = " ".join(f"{name} {name}_low {name}_high" for name in estimates)
    return Table(
        "From which latency pipelining pays",
        "The pipelined form's iteration over ssBiCGSafe2's: measured with no delay, and emulated at the latency that "
        "suits it best. Then the time of a reduction from which it is the faster, where ∞ is beyond 1,000 µs. "
        f"{_LEFT_OUT} {intervals.HOW}",
        f"family problem ranks rows entries rounds finding {spans} processor",
        rows,
        {
            "Problem": column("problem"),
            "Rows on a rank": column("rows", ",.0f"),
            "Entries in a row": column("entries", ".0f"),
            "No delay": bracketed("undelayed", ".2f"),
            "At best": bracketed("best", ".2f"),
            "Finding": column("finding"),
            "Emulated, µs": bracketed("emulated", ".0f", 1e-6, absent="∞"),
            "Modelled, µs": bracketed("modelled", ".0f", 1e-6, absent="∞"),
        },
        says_what_was_solved=False,
    )
