"""Whether pipelining pays: the pipelined form's time over ssBiCGSafe2's, by rows on a rank and by latency."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from pbicgsafe.instruments import Network
from pbicgsafe_bench.analysis import intervals, overtaking
from pbicgsafe_bench.analysis.sweeps import PART, STENCIL, Ladder, Sweep
from pbicgsafe_bench.analysis.trust import screened_ladder
from pbicgsafe_bench.jobs.task import Task
from pbicgsafe_bench.tables import wording
from pbicgsafe_bench.tables.latency import central_claim, faster_from, like_for_like
from pbicgsafe_bench.tables.table import Row, Table, bracketed, column, method_label, solvers_in, timed_on
from pbicgsafe_bench.terms import methods
from pbicgsafe_bench.terms.methods import OWN, OWN_FLEXIBLE
from pbicgsafe_bench.terms.systems import PLAIN, in_words, system

MEASURED, EMULATED, MODELLED = "measured", "emulated", "modelled"
FINE_MICROSECONDS = np.geomspace(1, 1000, 25)
STEPS_BETWEEN_SIZES = 4
_OF_THE_COMPILED = (
    "The time of an iteration of this project's pipelined p-BiCGSafe-auto, divided by ssBiCGSafe2's. Its occasional "
    "recomputations of vectors are left out: they add at most a tenth to the matrix-vector products."
)


def what_is_timed(timed: list[str]) -> str:
    """For a caption, from the methods that have rows."""
    if not (plain := [methods.label(method) for method in timed if method != OWN]):
        return _OF_THE_COMPILED
    words = f"The time of an iteration of {wording.listed(plain)}, divided by plain ssBiCGSafe2's."
    return words + f" For the compiled methods: t{_OF_THE_COMPILED[1:]}" * (OWN in timed)


def left_out_of_parts(task: Task) -> list[tuple[str, str]]:
    found = (
        pair for record in task.records("latency") for pair in record.get("left_out_of_parts", {}).items()
    )
    return [(methods.label(method), f"on a part of the matrix, {why}") for method, why in found]


def warning(doubts: Iterable[tuple[str, str]]) -> str:
    """From each problem and its doubt."""
    return wording.warning(doubts, "the times under emulated latency on {}, nor from a model of them")


def _ladders(task: Task) -> Iterator[tuple[Row, Ladder]]:
    """For each plain method on the parts of the timed matrix, and for our own method on those and on the stencils."""
    for family in (PART, STENCIL):
        if not (found := screened_ladder(task.records("latency"), family)):
            continue
        record, steps, doubt = found
        solvers = solvers_in([record])
        timed = [
            method for method in steps.methods if solvers.get(method, {}).get("library") == methods.PLAIN
        ]
        for method in timed + [OWN] * ({OWN, OWN_FLEXIBLE} <= set(steps.methods)):
            if (base := steps.sweeps[0].base(method)) not in steps.methods:
                continue
            posed = system(record["settings"]["protocol"] if family == PART else {}) | {"rhs": PLAIN["rhs"]}
            if own := solvers.get(method, {}).get("preconditioner"):
                posed["preconditioner"] = own["label"]
            name = f"parts of {record['matrix']['name']}" if family == PART else "a generated 7-point stencil"
            problem = ", ".join(filter(None, [name, in_words(posed, briefly=True)]))
            facts = {"family": family, "problem": problem} | {key: record[key] for key in ("ranks", "rounds")}
            facts |= {"name": name, "doubt": doubt, "method": method, "over": base}
            yield facts | timed_on(record) | {"preconditioned": posed["preconditioner"] != "none"}, steps


def _timed(facts: Row, steps: Ladder, sweep: Sweep, level: int) -> Row:
    method, base = facts["method"], facts["over"]
    ratio, latency = sweep.ratio(method, level, base), sweep.latency(level)
    modelled = sweep.costs(method).iteration(latency, sweep.rounds)
    calm = sweep.calm(0, method) & sweep.calm(level, method)
    return ratio.fields("ratio") | {
        "kind": EMULATED if level else MEASURED,
        "rows": sweep.rows,
        "entries": sweep.entries,
        "latency": latency,
        "finding": ratio.finding,
        "modelled_ratio": steps.modelled_ratio(method, base, sweep.rows, latency).value,
        "model_error": intervals.ratio(modelled, sweep.seconds(method, level), calm).value - 1,
    }


def _modelled(facts: Row, steps: Ladder) -> Iterator[Row]:
    places = np.arange(STEPS_BETWEEN_SIZES * (len(steps.sizes) - 1) + 1) / STEPS_BETWEEN_SIZES
    for rows in np.exp(np.interp(places, range(len(steps.sizes)), np.log(steps.sizes))).round(3).tolist():
        entries = float(np.interp(rows, steps.sizes, [sweep.entries for sweep in steps.sweeps]))
        nonzeros = rows * entries * (1 + facts["preconditioned"])
        for microseconds in FINE_MICROSECONDS.tolist():
            latency = 1e-6 * microseconds
            ratio = steps.modelled_ratio(facts["method"], facts["over"], rows, latency)
            row = {"kind": MODELLED, "rows": rows, "entries": entries, "latency": latency}
            row |= ratio.fields("ratio") | {"finding": ratio.finding}
            if facts["method"] == OWN:
                row |= steps.modelled_ratio(OWN, OWN_FLEXIBLE, rows, latency).fields("over_flexible")
                network = Network(facts["rounds"], microseconds / facts["rounds"])
                row["auto_pipelines"] = network.repays_pipelining(rows, nonzeros)
            yield row


def _subjects(rows: list[Row]) -> dict[str, Any]:
    """The first columns."""
    return {"Problem": column("problem")} | ({"Method": method_label} if like_for_like(rows) else {})


def _summary(rows: list[Row]) -> str:
    errors = [abs(row["model_error"]) for row in rows if row["kind"] == EMULATED and row["ratio_high"]]
    return (
        f"The model is within {max(errors):.0%} of the emulated times at its worst point." if errors else ""
    )


def payoff(task: Task) -> Table:
    rows: list[Row] = []
    for facts, steps in _ladders(task):
        for sweep in steps.sweeps:
            rows += [facts | _timed(facts, steps, sweep, level) for level in range(len(sweep.levels))]
        rows += [facts | row for row in _modelled(facts, steps)]
    return Table(
        "Pipelining at each problem size and latency",
        " ".join(
            filter(None, [what_is_timed([row["method"] for row in rows]), _summary(rows), intervals.HOW])
        ),
        "family problem ranks rows entries rounds latency kind ratio ratio_low ratio_high finding modelled_ratio "
        "model_error auto_pipelines over_flexible over_flexible_low over_flexible_high processor doubt method over",
        rows,
        {
            **_subjects(rows),
            "Rows per rank": column("rows", ",.0f"),
            "Emulated latency, µs": column("latency", ".0f", 1e-6),
            "Relative time": bracketed("ratio", ".2f"),
            "Faster or slower": wording.finding("finding"),
            "Model's prediction": wording.trusted(column("modelled_ratio", ".2f")),
        },
        [row for row in rows if row["kind"] != MODELLED],
        notes={"summary": _summary(rows)},
        warning=warning((row["name"], row["doubt"]) for row in rows),
        says_what_was_solved=False,
        names_kinds=True,
        omitted=left_out_of_parts(task),
    )


def break_even(task: Task) -> Table:
    rows, fine = list[Row](), [0.0, *(1e-6 * FINE_MICROSECONDS).tolist()]
    for facts, steps in _ladders(task):
        for sweep in steps.sweeps:
            levels = range(len(sweep.levels))
            method, base = facts["method"], facts["over"]
            ratios = [sweep.ratio(method, level, base) for level in levels]
            emulated = overtaking.for_good([sweep.latency(level) for level in levels], ratios)
            predicted = [steps.modelled_ratio(method, base, sweep.rows, at) for at in fine]
            row = facts | {"rows": sweep.rows, "entries": sweep.entries}
            row |= ratios[0].fields("undelayed") | ratios[overtaking.best(ratios)].fields("best")
            row |= emulated.fields("emulated") | {"finding": intervals.overtaking(emulated)}
            rows.append(row | overtaking.for_good(fine, predicted).fields("modelled"))
    estimates = "undelayed", "best", "emulated", "modelled"
    spans = " ".join(f"{name} {name}_low {name}_high" for name in estimates)
    return Table(
        "The latency from which pipelining pays",
        f"{what_is_timed([row['method'] for row in rows])} The break-even is the latency of a reduction above which "
        f"the method is never slower, in a sweep up to 1,000 µs. {intervals.HOW}",
        f"family problem ranks rows entries rounds finding {spans} processor doubt method over",
        rows,
        {
            **_subjects(rows),
            "Rows per rank": column("rows", ",.0f"),
            "Nonzeros per row": column("entries", ".0f"),
            "Relative time with no delay": bracketed("undelayed", ".2f"),
            "Best relative time": wording.trusted(bracketed("best", ".2f")),
            "Emulated break-even, µs": faster_from("emulated", ".0f", 1e-6),
            "Modelled break-even, µs": faster_from("modelled", ".0f", 1e-6),
        },
        notes={"sentence": central_claim(task)},
        names_kinds=True,
        omitted=left_out_of_parts(task),
        says_what_was_solved=False,
        warning=warning((row["name"], row["doubt"]) for row in rows),
    )
