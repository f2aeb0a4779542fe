"""Measured times against the number of ranks."""

import hashlib
from statistics import median

import numpy as np

from pbicgsafe_bench.analysis import intervals
from pbicgsafe_bench.jobs.records import Record
from pbicgsafe_bench.jobs.task import Task
from pbicgsafe_bench.project import published
from pbicgsafe_bench.tables.table import Row, Table, about, bracketed, column, method_label, text, timed_on
from pbicgsafe_bench.terms.methods import compared_with, label
from pbicgsafe_bench.terms.outcomes import succeeded
from pbicgsafe_bench.terms.systems import follows_paper, system

_FIELDS = (
    "matrix method ranks nodes seconds iterations status seconds_min seconds_max seconds_per_iteration "
    "wait_seconds speedup efficiency repeats site hosts machines async_progress n "
    "paper_name paper_protocol true_residual matrix_sha256 progress out_of_date series written processor "
    "over ratio ratio_low ratio_high finding iteration_ratio iteration_ratio_low iteration_ratio_high "
    "iteration_finding speedup_low speedup_high efficiency_low efficiency_high iteration_from"
)
_METHOD = (
    "Median and [range] of interleaved repeats, set-up included. Waiting is for reductions, averaged over the ranks. "
    "Progress is what drove a reduction on during a product. Speed-up and efficiency are per iteration, from the "
    "fewest ranks. The ratios are of paired timings: of whole solves, and of bursts of a few iterations, which leave "
    f"out the set-up and any recomputing of vectors. They have {intervals.CONFIDENCE:.0%} confidence intervals."
)


def _per_iteration(timed: Row) -> Row:
    """Only the library's methods by their names have bursts. For the others, whole solves stand in."""
    seconds = np.divide(timed["seconds"], max(1, timed["iterations"]))
    return {"seconds": seconds, "calm": timed.get("calm", True)}


def _compared(record: Record, method: str) -> Row:
    base = compared_with(list(record["methods"]))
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
    return found


def _rows(record: Record, out_of_date: str) -> list[Row]:
    matrix, settings = record["matrix"], record["settings"]
    # Timings have their own limit on iterations, which changes nothing in a run that converges.
    protocol = settings["protocol"] | {"maxiter": published()["protocol"]["maxiter"]}
    alike = [settings.get(key) for key in ("methods", "protocol", "grid", "repeats", "code")]
    series = hashlib.sha256(repr([*alike, out_of_date]).encode()).hexdigest()[:8]
    shared = {
        **about(record) | timed_on(record) | system(protocol),
        **{key: record[key] for key in ("ranks", "machines", "async_progress", "written")},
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
    rows = [row for pair in timed for row in _rows(*pair)]
    rows.sort(key=lambda row: (bool(row["out_of_date"]), row["series"], row["site"], row["ranks"]))
    bases: dict[tuple[str, ...], Row] = {}
    for row in rows:
        curve = row["series"], row["site"], row["method"], "" if weak else row["matrix"]
        base = bases.setdefault(curve, row)
        # Per iteration, because rounding gives each rank count its own number of iterations.
        value = base["seconds_per_iteration"] / row["seconds_per_iteration"]  # as the table's columns give it
        _, low, high = (1, 1, 1) if row is base else intervals.unpaired_ratio(base["samples"], row["samples"])
        gain = value, min(low, value), max(high, value)
        growth = row["ranks"] / base["ranks"]
        row |= intervals.Estimate(*np.multiply(gain, growth if weak else 1).tolist()).fields("speedup")
        row |= intervals.Estimate(*np.divide(gain, 1 if weak else growth).tolist()).fields("efficiency")
    skipped, cores = ", ".join(map(str, task.settings["skipped"])), task.settings["cores"]
    note = f"{skipped} ranks were skipped: this machine has {cores} cores." if skipped else ""
    processors = dict.fromkeys(row["processor"] for row in rows)
    over = " or ".join(dict.fromkeys(label(row["over"]) for row in rows))
    has_stand_ins = any(row.get("iteration_from") == "whole solves" for row in rows)
    columns = {
        "Matrix": column("matrix"),
        "Ranks": column("ranks"),
        "Hosts": column("hosts"),
        **({"Processor": column("processor")} if len(processors) > 1 else {}),
        "Method": method_label,
        "Iterations": lambda row: f"{row['iterations']}{'' if weak or row['status'] == 'converged' else '†'}",
        "Seconds": lambda row: "{} [{}–{}]".format(
            *(text(row[f"seconds{end}"], ".3g") for end in ("", "_min", "_max"))
        ),
        "µs per iteration": column("seconds_per_iteration", ".0f", 1e-6),
        f"Solve over {over}'s": bracketed("ratio", ".2f"),
        "So it is": column("finding"),
        f"Iteration over {over}'s": bracketed("iteration_ratio", ".2f"),
        "So that is": column("iteration_finding"),
        **({"Timed in": column("iteration_from")} if has_stand_ins else {}),
        "ms waiting": column("wait_seconds", ".2f", 1e-3),
        "Progress": column("progress"),
        "Speed-up": bracketed("speedup", ".2f"),
        "Efficiency": bracketed("efficiency", ".2f"),
    }
    columns |= {"Out of date": column("out_of_date")} if any(reasons) else {}
    on = f"The processor: {'; '.join(processors)}." if rows else ""
    how = " ".join(filter(None, [caption, _METHOD, on, note]))
    return Table(title, how, _FIELDS, rows, columns, folded=True, notes={"skipped": note})


def scaling(task: Task) -> Table:
    caption = "Measured time to solution; † marks a run that did not converge."
    return _table(task, False, "Strong scaling", caption)


def weak_scaling(task: Task) -> Table:
    caption = "Measured over a fixed number of iterations, on a generated problem that grows with the ranks."
    return _table(task, True, "Weak scaling", caption)
