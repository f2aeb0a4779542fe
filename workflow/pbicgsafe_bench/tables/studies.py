"""The studies of residual replacement, and of other protocols."""

import math
from functools import partial
from itertools import groupby
from statistics import median

from pbicgsafe_bench.analysis import shares
from pbicgsafe_bench.jobs.records import Record
from pbicgsafe_bench.jobs.task import Task
from pbicgsafe_bench.project import published_iterations
from pbicgsafe_bench.tables.table import Row, Table, about, column, text
from pbicgsafe_bench.terms.methods import PAPER_FOUR, label
from pbicgsafe_bench.terms.outcomes import FAR, ROUNDING, SUSPECT, miss, stopped, succeeded
from pbicgsafe_bench.terms.systems import follows_paper, in_words, system

_REPLACING = (
    "p-BiCGSafe-rr recomputes its residual every m iterations until iteration M. Each row has runs whose right-hand "
    "sides differ in the last bit. A run converges if it meets the paper's stopping rule, which looks at the updated "
    f"residual, and its true residual is then within {SUSPECT} times the tolerance."
)
_REPLACED = {
    "Matrix": column("matrix"),
    "m": column("m"),
    "M": lambda row: text(row["M"], absent="no limit"),
    "Runs that converged": lambda row: f"{row['successes']} of {row['runs']}",
    "Their median iterations": column("median", ".0f"),
    "Smallest true residual": column("best_true_residual", ".1e"),
}


def _by_m_and_limit(record: Record) -> list[Row]:
    rows, rtol = [], record["settings"]["protocol"]["rtol"]
    for (m, M), group in groupby(record["runs"], key=lambda run: (run["m"], run["M"])):
        runs = list(group)
        good = [run for run in runs if succeeded(run["status"], run["true_residual"], rtol)]
        residuals = [run["true_residual"] for run in runs if run["true_residual"] is not None]
        row = about(record) | {"m": m, "M": M, "runs": len(runs), "successes": len(good)}
        row["median"] = median(run["iterations"] for run in good) if good else None
        row["converged"] = " ".join(str(run["member"]) for run in good)
        row["met_stopping_rule"] = sum(stopped(run["status"]) for run in runs)
        rows.append(row | {"best_true_residual": min(residuals, default=None)})
    return rows


def replacement_study(task: Task) -> Table:
    return Table(
        "Residual replacement with other values of m and M",
        _REPLACING,
        "matrix m M runs successes median best_true_residual matrix_sha256",
        [row for record in task.records("replacement_study") for row in _by_m_and_limit(record)],
        _REPLACED,
    )


def replacement_sweep(task: Task) -> Table:
    rows = []
    for record in task.records("replacement_study"):
        settings, own = record["settings"], _by_m_and_limit(record)
        paper = {"paper_name": settings["paper_name"], "paper_protocol": follows_paper(settings["protocol"])}
        for row in own:
            rows.append(row | paper | shares.share(row["successes"], row["runs"], len(own)).fields("share"))
    return Table(
        "Residual replacement over the whole range of M",
        f"{_REPLACING} The paper gives no value for M, so it goes in equal steps from 0, which is no replacement, to "
        f"the limit on iterations. Every M has the same right-hand sides. The {shares.CONFIDENCE:.0%} confidence "
        "intervals hold for all of a matrix's rows at once.",
        "matrix m M runs successes share share_low share_high met_stopping_rule median best_true_residual converged "
        "paper_name paper_protocol matrix_sha256",
        rows,
        _REPLACED
        | {
            "Interval for the share that converges": lambda row: (
                f"{row['share_low']:.0%} to {row['share_high']:.0%}"
            ),
            "Runs that met the stopping rule": column("met_stopping_rule"),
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
        "Iteration counts with other scalings and tolerances",
        "Each row gives the iterations of one run of each method, with the matrix divided by its diagonal on the "
        "left, on the right, on both sides (symmetric) or not at all. – is no convergence. A row fits the paper "
        f"if all four counts are within {ROUNDING:.0%} of the published ones. A fit does not show that the "
        "authors ran it that way. On a large matrix a run is stopped once it can no longer fit, and the other "
        "methods' cells are left blank." + _systems(task),
        f"matrix scaling rtol {' '.join(PAPER_FOUR)} worst_miss would_fit matrix_sha256 rhs preconditioner",
        rows,
        {
            "Matrix": column("matrix"),
            "Scaling": column("scaling"),
            "Tolerance": column("rtol", ".0e"),
            **{label(method): partial(_count, method) for method in PAPER_FOUR},
            "Largest difference from the paper, %": column("worst_miss", ".0f", 0.01),
            "Fits the paper": lambda row: "yes" if row.get("would_fit") else "",
        },
        says_what_was_solved=False,
    )


def _named(row: Row) -> str:
    scaling = "no" if row["scaling"] == "none" else row["scaling"]
    return f"{scaling} scaling with a tolerance of {text(row['rtol'], '.0e')}"


def _conclusion(fits: list[list[str]]) -> str:
    far = f"from ours by more than a factor of {FAR}"
    if not fits:
        return f"On no matrix that was run here do the published counts differ {far}."
    start = (
        f"On {f'{len(fits)} matrices' if len(fits) > 1 else 'one matrix'} the published counts differ {far}."
    )
    if common := [name for name in fits[0] if all(name in each for each in fits)]:
        return f"{start} They fit {' or '.join(common)}."
    return f"{start} No single scaling and tolerance that we tried fits them all."


def misses(task: Task) -> Table:
    missed = [record for record in _studied(task) if record.get("missed_by", 0) > FAR]
    fits = [[_named(row) for row in _protocols(record) if row["would_fit"]] for record in missed]
    return Table(
        "Matrices whose published iteration counts are far from ours",
        f"{_conclusion(fits)} The factor is the largest between a count of ours and the paper's, with b = A·1, no "
        "preconditioner and no scaling. A run that fails counts as the limit on iterations. We then tried other "
        f"diagonal scalings and tolerances. One fits if it brings all four methods within {ROUNDING:.0%} of the "
        "published counts, which does not show that the authors ran it that way.",
        "matrix missed_by fits matrix_sha256",
        [
            about(record) | {"missed_by": record["missed_by"], "fits": "; ".join(names) or "none"}
            for record, names in zip(missed, fits, strict=True)
        ],
        {
            "Matrix": column("matrix"),
            "Factor between our count and the paper's": column("missed_by", ".1f"),
            "What fits the published counts": column("fits"),
        },
        says_what_was_solved=False,
    )
