"""The studies of residual replacement, and of other protocols."""

import math
from functools import partial
from itertools import groupby
from statistics import median

from pbicgsafe_bench.jobs.records import Record
from pbicgsafe_bench.jobs.task import Task
from pbicgsafe_bench.project import published_iterations
from pbicgsafe_bench.tables.table import Row, Table, about, column, text
from pbicgsafe_bench.terms.methods import PAPER_FOUR, label
from pbicgsafe_bench.terms.outcomes import FAR, ROUNDING, miss, succeeded
from pbicgsafe_bench.terms.systems import in_words, system


def replacement_study(task: Task) -> Table:
    rows = []
    for record in task.records("replacement_study"):
        rtol = record["settings"]["protocol"]["rtol"]
        for (m, M), group in groupby(record["runs"], key=lambda run: (run["m"], run["M"])):
            runs = list(group)
            good = [run for run in runs if succeeded(run["status"], run["true_residual"], rtol)]
            residuals = [run["true_residual"] for run in runs if run["true_residual"] is not None]
            row = about(record) | {"m": m, "M": M, "runs": len(runs), "successes": len(good)}
            row["median"] = median(run["iterations"] for run in good) if good else None
            rows.append(row | {"best_true_residual": min(residuals, default=None)})
    return Table(
        "p-BiCGSafe-rr for other m and M",
        "Measured over right-hand sides that differ in the last bit.",
        "matrix m M runs successes median best_true_residual matrix_sha256",
        rows,
        {
            "Matrix": column("matrix"),
            "m": column("m"),
            "M": lambda row: text(row["M"], absent="no limit"),
            "Successes": lambda row: f"{row['successes']}/{row['runs']}",
            "Median iterations": column("median", ".0f"),
            "Best true residual": column("best_true_residual", ".1e"),
        },
    )


def _protocols(record: Record) -> list[Row]:
    paper = published_iterations(record["matrix"]["paper_name"])
    rows: dict[tuple[str, ...], Row] = {}
    for count in record["counts"]:
        where = {"scaling": count["scaling"], "rtol": count["rtol"]}
        row = rows.setdefault((*where.values(),), about(record) | where | {"limits": {}})
        row[count["method"]], row["limits"][count["method"]] = count["iterations"], count.get("limit")
    for row in rows.values() if paper else ():
        worst = max(miss(row[each], paper[each]) if each in row else math.inf for each in paper)
        row |= {"worst_miss": worst if worst < math.inf else None, "would_fit": worst <= ROUNDING}
    return list(rows.values())


def _count(method: str, row: Row) -> str:
    limit = row.get("limits", {}).get(method)
    return text(row[method], absent=f"over {limit}" if limit else "–") if method in row else ""


def _studied(task: Task) -> list[Record]:
    return [record for record in task.records("protocol_study") if record["counts"]]


def _systems(task: Task) -> str:
    """The scaling is the studies' own."""
    words = {
        record["matrix"]["name"]: in_words(system(record["settings"]["protocol"])).rpartition(", ")[0]
        for record in _studied(task)
    }
    if len(set(words.values())) == 1:
        return f" The system: {words.popitem()[1]}, and the scaling shown."
    return "".join(f" {name} has {each}." for name, each in words.items())


def protocol_study(task: Task) -> Table:
    rows: list[Row] = []
    for record in _studied(task):
        if paper := published_iterations(record["matrix"]["paper_name"]):
            rows.append(about(record) | {"scaling": "published", **paper})
        rows += [system(record["settings"]["protocol"]) | row for row in _protocols(record)]
    return Table(
        "Which protocols would give the published counts",
        "Measured iterations, in one run, for other tolerances and diagonal scalings. A protocol would fit if all "
        f"four counts are within {ROUNDING:.0%} of the published ones. A fit does not tell what the authors did. On a "
        "large matrix a run ends once it can no longer fit, and the rest of its scaling is then left blank."
        + _systems(task),
        f"matrix scaling rtol {' '.join(PAPER_FOUR)} worst_miss would_fit matrix_sha256 rhs preconditioner",
        rows,
        {
            "Matrix": column("matrix"),
            "Scaling": column("scaling"),
            "Tolerance": column("rtol", ".0e"),
            **{label(method): partial(_count, method) for method in PAPER_FOUR},
            "Worst miss, %": column("worst_miss", ".0f", 0.01),
            "Would fit": lambda row: "yes" if row.get("would_fit") else "",
        },
        folded=True,
        says_what_was_solved=False,
    )


def _named(row: Row) -> str:
    return f"{'no' if row['scaling'] == 'none' else row['scaling']} scaling at {text(row['rtol'], '.0e')}"


def _conclusion(fits: list[list[str]]) -> str:
    if not fits:
        return f"No published row that was run here is missed by more than a factor of {FAR}."
    rows = f"all {len(fits)} rows that are" if len(fits) > 1 else "the one row that is"
    if common := [name for name in fits[0] if all(name in each for each in fits)]:
        return f"One protocol explains {rows} missed by more than a factor of {FAR}: {' or '.join(common)}."
    return f"No one protocol, of those tried, explains {rows} missed by more than a factor of {FAR}."


def misses(task: Task) -> Table:
    missed = [record for record in _studied(task) if record.get("missed_by", 0) > FAR]
    fits = [[_named(row) for row in _protocols(record) if row["would_fit"]] for record in missed]
    return Table(
        "The published rows that are far off",
        f"{_conclusion(fits)} Measured with b = A·1, no preconditioner and no scaling, and then with each scaling and "
        "tolerance of the next table. A run that fails counts as the limit on iterations. A fit does not tell what "
        "the authors did.",
        "matrix missed_by fits matrix_sha256",
        [
            about(record) | {"missed_by": record["missed_by"], "fits": "; ".join(names) or "none"}
            for record, names in zip(missed, fits, strict=True)
        ],
        {
            "Matrix": column("matrix"),
            "Missed by a factor of": column("missed_by", ".1f"),
            "Would fit": column("fits"),
        },
        says_what_was_solved=False,
    )
