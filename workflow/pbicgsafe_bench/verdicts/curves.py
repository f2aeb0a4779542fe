"""Two measures of the residual curves, for what the paper says of its Figure 5.1."""

from statistics import median

import numpy as np

from pbicgsafe_bench.jobs.task import Task
from pbicgsafe_bench.tables.table import Row, Table, about, column, histories
from pbicgsafe_bench.terms.methods import PAPER_FOUR, label
from pbicgsafe_bench.terms.systems import follows_paper
from pbicgsafe_bench.verdicts import rules
from pbicgsafe_bench.verdicts.rules import EARLY_GAP, EARLY_ITERATIONS


def agreement(pipelined: list[float], parent: list[float]) -> tuple[int, bool]:
    """For how many iterations two curves stay together, and whether that is long enough or to their end."""
    shared = min(len(pipelined), len(parent))
    ours, theirs = np.array(pipelined[:shared], float), np.array(parent[:shared], float)
    apart = np.flatnonzero(~(abs(ours - theirs) <= EARLY_GAP * theirs))
    agreed = (int(apart[0]) if len(apart) else shared) - 1
    return agreed, agreed >= min(EARLY_ITERATIONS, shared - 1)


def early_agreement(task: Task) -> Table:
    rows = []
    for record in task.records("opening_study"):
        if follows_paper(record["settings"]["protocol"]):
            lengths, enough = zip(*(agreement(*pair) for pair in record["residuals"]), strict=True)
            row = about(record) | {"paper_name": record["settings"]["paper_name"], "runs": len(lengths)}
            row |= {"median": median(lengths), "least": min(lengths), "most": max(lengths)}
            rows.append(row | {"long_enough": sum(enough), "followed": record["settings"]["iterations"]})
    followed = f" Each run is followed for {rows[0]['followed']} iterations." if rows else ""
    return Table(
        "How long p-BiCGSafe and ssBiCGSafe2 stay together",
        "The two methods are the same in exact arithmetic. The table gives the number of iterations for which their "
        f"residual norms stay within {EARLY_GAP:.0%} of each other, over right-hand sides that differ in the last "
        f"bit.{followed} {rules.WHAT_COUNTS}",
        "matrix paper_name runs median least most long_enough followed matrix_sha256",
        rows,
        {
            "Matrix": column("matrix"),
            "Median iterations": column("median", ".0f"),
            "Range": lambda row: f"{row['least']}–{row['most']}",
            f"Runs that reach {EARLY_ITERATIONS}": lambda row: f"{row['long_enough']} of {row['runs']}",
        },
        says_what_was_solved=False,
    )


def roughness(curves: list[np.ndarray]) -> Row:
    """Of the paper's four methods, in their order. It is empty if they have too few iterations in common."""
    curves = [curve[curve > 0] for curve in curves]
    if (shared := min(map(len, curves))) <= EARLY_ITERATIONS:
        return {}
    rises = [float(np.diff(np.log10(curve[:shared])).clip(min=0).mean()) for curve in curves]
    row = dict(zip(PAPER_FOUR, rises, strict=True))
    return row | {"iterations": shared - 1, "bicgsafe_is_smoother": max(rises[:2]) < min(rises[2:])}


def smoothness(task: Task) -> Table:
    rows = []
    for data, notes in histories(task):
        curves = [data[data.method == method].residual.to_numpy(float) for method in PAPER_FOUR]
        if notes["paper_protocol"] and (row := roughness(curves)):
            rows.append({"matrix": notes["matrix"]} | row)
    return Table(
        "How rough the residual curves are",
        "Each number is the mean rise of log₁₀ of the residual norm in one iteration, where a fall counts as no rise. "
        "Smaller is smoother, and a curve that never rises has 0. It is taken from one run of each method, over the "
        f"iterations that all four took. {rules.WHAT_COUNTS}",
        f"matrix iterations {' '.join(PAPER_FOUR)} bicgsafe_is_smoother",
        rows,
        {
            "Matrix": column("matrix"),
            **{label(method): column(method, ".3f") for method in PAPER_FOUR},
            "Both BiCGSafe methods are smoother": lambda row: "yes" if row["bicgsafe_is_smoother"] else "no",
        },
        says_what_was_solved=False,
    )
