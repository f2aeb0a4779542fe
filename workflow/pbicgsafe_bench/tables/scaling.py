"""Measured times against the number of ranks."""

import hashlib
from functools import partial
from statistics import median

import numpy as np

from pbicgsafe_bench.analysis import intervals, trust
from pbicgsafe_bench.jobs.records import Record
from pbicgsafe_bench.jobs.task import Task
from pbicgsafe_bench.project import published
from pbicgsafe_bench.tables import wording
from pbicgsafe_bench.tables.table import (
    Columns,
    Row,
    Table,
    about,
    bracketed,
    column,
    method_label,
    text,
    timed_in,
    timed_on,
)
from pbicgsafe_bench.terms.methods import compared_with, label
from pbicgsafe_bench.terms.outcomes import succeeded
from pbicgsafe_bench.terms.systems import follows_paper, system

_FIELDS = (
    "matrix method ranks nodes seconds iterations status seconds_min seconds_max seconds_per_iteration "
    "wait_seconds speedup efficiency repeats site hosts machines async_progress n "
    "paper_name paper_protocol true_residual matrix_sha256 progress out_of_date series written processor "
    "over ratio ratio_low ratio_high finding iteration_ratio iteration_ratio_low iteration_ratio_high "
    "iteration_finding speedup_low speedup_high efficiency_low efficiency_high iteration_from doubt "
    "iteration_doubt"
)
_METHOD = (
    "Seconds are the median and range of the repeats, with set-up. Other brackets are "
    f"{intervals.CONFIDENCE:.0%} confidence intervals."
)


def _screened(record: Record) -> Record:
    """Whole solves and bursts have their own numbers of repeats, but share the machine."""
    methods = record["methods"]
    alike: dict[str, list[Row]] = {}
    for method, timed in methods.items():
        alike.setdefault(compared_with(method, timed_in(record)), []).append(timed)
    doubts = {trust.doubt_against(timings, methods[base]) for base, timings in alike.items()}
    whole = trust.BUSY if trust.BUSY in doubts else max(doubts)
    bursts = trust.doubt(timed["bursts"] for timed in methods.values() if "bursts" in timed)
    bursts = whole if whole == trust.BUSY else bursts
    screened = {method: trust.screened(timed, whole) for method, timed in methods.items()}
    for timed in (timed for timed in screened.values() if "bursts" in timed):
        timed["bursts"] = trust.screened(timed["bursts"], bursts)
    return record | {"methods": screened, "doubt": whole, "burst_doubt": bursts}


def _per_iteration(timed: Row) -> Row:
    """Only the library's and the plain methods have bursts. For the others, whole solves stand in."""
    seconds = np.divide(timed["seconds"], max(1, timed["iterations"]))
    return {"seconds": seconds, "calm": timed.get("calm", True)}


def _compared(record: Record, method: str) -> Row:
    base = compared_with(method, timed_in(record))
    pair = record["methods"][method], record["methods"][base]
    if method == base:
        return {"over": base}
    is_weak, rtol = record["settings"]["study"] == "weak", record["settings"]["protocol"]["rtol"]
    both_solved = all(succeeded(each["status"], each["true_residual"], rtol) for each in pair)
    did_the_same = pair[0]["iterations"] == pair[1]["iterations"] if is_weak else both_solved
    have_bursts = all("bursts" in each for each in pair)
    found: Row = {"over": base}
    if did_the_same:
        ratio = intervals.paired_ratio(*pair)
        found |= ratio.fields("ratio") | {"finding": ratio.finding}
    if have_bursts or did_the_same:
        timings = (each["bursts"] if have_bursts else _per_iteration(each) for each in pair)
        ratio = intervals.paired_ratio(*timings)
        found |= ratio.fields("iteration_ratio") | {"iteration_finding": ratio.finding}
        found["iteration_from"] = "bursts" if have_bursts else "whole solves"
        found["iteration_doubt"] = record["burst_doubt" if have_bursts else "doubt"]
    return found


def _rows(record: Record, out_of_date: str) -> list[Row]:
    matrix, settings = record["matrix"], record["settings"]
    # Timings have their own limit on iterations, which changes nothing in a run that converges.
    protocol = settings["protocol"] | {"maxiter": published()["protocol"]["maxiter"]}
    alike = [settings.get(key) for key in ("methods", "protocol", "grid", "repeats", "code")]
    series = hashlib.sha256(repr([*alike, out_of_date]).encode()).hexdigest()[:8]
    shared = {
        **about(record) | timed_on(record) | system(protocol),
        **{
            key: record[key]
            for key in ("ranks", "machines", "async_progress", "written", "doubt", "burst_doubt")
        },
        "site": "cluster" if settings["unit"] == "nodes" else "one machine",
        "nodes": len(record["hosts"]),
        "hosts": " ".join(record["hosts"]),
        "out_of_date": out_of_date,
        "series": series if out_of_date else "current",
        "n": matrix["n"],
        "paper_name": matrix["paper_name"],
        "paper_protocol": bool(matrix["paper_name"]) and follows_paper(protocol),
    }
    return [
        {
            **shared,
            **{key: timed[key] for key in ("status", "iterations", "true_residual")},
            **_compared(record, method),
            "method": method,
            "samples": _per_iteration(timed),
            # Records that do not say were made before the methods polled.
            "progress": timed.get("progress", "mpi-thread" if record["async_progress"] else "none"),
            "repeats": len(timed["seconds"]),
            "seconds": median(timed["seconds"]),
            "seconds_min": min(timed["seconds"]),
            "seconds_max": max(timed["seconds"]),
            "seconds_per_iteration": median(timed["seconds"]) / max(1, timed["iterations"]),
            "wait_seconds": timed["wait_seconds"] and median(timed["wait_seconds"]),
        }
        for method, timed in record["methods"].items()
    ]


def _table(task: Task, weak: bool, title: str, caption: str) -> Table:
    reasons = [""] * len(task.inputs) + [other["out_of_date"] for other in task.settings["others"]]
    timed = [pair for pair in zip(task.sources, reasons, strict=True) if pair[0]["kind"] == "scaling"]
    rows = [row for record, reason in timed for row in _rows(_screened(record), reason)]
    rows.sort(key=lambda row: (bool(row["out_of_date"]), row["series"], row["site"], row["ranks"]))
    bases: dict[tuple[str, ...], Row] = {}
    for row in rows:
        curve = row["series"], row["site"], row["method"], "" if weak else row["matrix"]
        base = bases.setdefault(curve, row)
        # Per iteration, because rounding gives each rank count its own number of iterations.
        value = base["seconds_per_iteration"] / row["seconds_per_iteration"]  # as the table's columns give it
        _, low, high = (1, 1, 1) if row is base else intervals.unpaired_ratio(base["samples"], row["samples"])
        gain = value, min(low, value), max(high, value)
        row["speedup_doubt"] = row["doubt"] or base["doubt"]
        growth = row["ranks"] / base["ranks"]
        row |= intervals.Estimate(*np.multiply(gain, growth if weak else 1).tolist()).fields("speedup")
        row |= intervals.Estimate(*np.divide(gain, 1 if weak else growth).tolist()).fields("efficiency")
    skipped, cores = wording.listed(map(str, task.settings["skipped"])), task.settings["cores"]
    note = f"{skipped} ranks were skipped: this machine has {cores} cores." if skipped else ""
    processors = wording.listed(row["processor"] for row in rows)
    caption += " † marks a solve that did not converge." * any("†" in _iterations(weak, row) for row in rows)
    if rows:
        bases_named = dict.fromkeys(label(row["over"]) for row in rows)
        over = (
            f"{next(iter(bases_named))}'s"
            if len(bases_named) == 1
            else "those of the method in “Compared with”"
        )
        matrices = "" if weak else f"of {wording.listed(row['matrix'] for row in rows)} "
        caption = f"Measured solves {matrices}on {processors}.{caption} "
        caption += f"Relative times are divided by {over}. {_METHOD}"
    current = (_doubted(row) for row in rows if not row["out_of_date"])
    return Table(
        title,
        f"{caption if rows else 'Nothing was timed.'} {note}".strip(),
        _FIELDS,
        rows,
        _columns(rows, weak),
        notes={"skipped": note},
        names_kinds=True,
        warning=wording.warning(current, f"the {title.lower()} times {{}}"),
    )


def _doubted(row: Row) -> tuple[str, str]:
    """Which of its job's timings are in doubt, and why."""
    whole, bursts = row["doubt"], row["burst_doubt"]
    which = "" if whole and bursts else "of whole solves " if whole else "of single iterations "
    return which + wording.on_ranks(row["ranks"]), whole or bursts


def _iterations(weak: bool, row: Row) -> str:
    return f"{row['iterations']}{'' if weak or row['status'] == 'converged' else '†'}"


def _columns(rows: list[Row], weak: bool) -> Columns:
    def if_it_varies(heading: str, key: str) -> Columns:
        return {heading: column(key)} if len({row.get(key) for row in rows} - {None}) > 1 else {}

    gain = "Parallel efficiency" if weak else "Speed-up of an iteration"
    return {
        **({} if weak else if_it_varies("Matrix", "matrix")),
        "Ranks": column("ranks"),
        **if_it_varies("Hosts", "hosts"),
        "Method": method_label,
        **if_it_varies("Processor", "processor"),
        "Iterations": partial(_iterations, weak),
        "Seconds": lambda row: "{} [{}–{}]".format(
            *(text(row[f"seconds{end}"], ".3g") for end in ("", "_min", "_max"))
        ),
        **({"Compared with": lambda row: label(row["over"])} if if_it_varies("", "over") else {}),
        "Relative time of a solve": bracketed("ratio", ".2f"),
        "Solve is faster or slower": wording.finding("finding"),
        "Relative time of an iteration": bracketed("iteration_ratio", ".2f"),
        "Iteration is faster or slower": wording.finding("iteration_finding", "iteration_doubt"),
        gain: wording.trusted(bracketed("efficiency" if weak else "speedup", ".2f"), doubt="speedup_doubt"),
        **({"Out of date": column("out_of_date")} if any(row["out_of_date"] for row in rows) else {}),
    }


def scaling(task: Task) -> Table:
    return _table(task, False, "Strong scaling", "")


def weak_scaling(task: Task) -> Table:
    caption = " The problem is generated and grows with the ranks, and the number of iterations is fixed."
    return _table(task, True, "Weak scaling", caption)
