"""A verdict on each cell of the paper's table of iteration counts."""

from pbicgsafe_bench.jobs.task import Task
from pbicgsafe_bench.project import published, published_iterations
from pbicgsafe_bench.tables.table import Table, column, method_label, read_tables, text
from pbicgsafe_bench.terms.outcomes import FAR, ROUNDING
from pbicgsafe_bench.verdicts import rules
from pbicgsafe_bench.verdicts.evidence import Ensemble, Evidence
from pbicgsafe_bench.verdicts.rules import CLOSE, IN_PART, LEAST_RUNS, NOT_REPRODUCED, NOT_TESTED, REPRODUCED


def is_far(count: int | None, ours: Ensemble) -> bool:
    """Whether every run is further from the published count than rounding could take it."""
    counts = ours.counts + [published()["protocol"]["maxiter"]] * ours.at_limit
    is_complete = len(counts) == ours.runs
    return bool(count and is_complete and all(not 1 / FAR <= each / count <= FAR for each in counts))


def _has_too_few_runs(count: int | None, ours: Ensemble) -> bool:
    return ours.runs < LEAST_RUNS and not is_far(count, ours)


def judge(count: int | None, ours: Ensemble) -> str:
    """`count` is the published one, and None for a published failure."""
    if count is None:
        verdict = REPRODUCED if not ours.counts else IN_PART if ours.rate < 1 else NOT_REPRODUCED
    elif not ours.counts:
        verdict = NOT_REPRODUCED
    elif ours.rate >= 0.5 and (
        min(ours.counts) <= count <= max(ours.counts) or abs(ours.median / count - 1) <= CLOSE
    ):
        verdict = REPRODUCED
    else:
        nearest = min(abs(each / count - 1) for each in ours.counts)
        verdict = IN_PART if nearest <= ROUNDING else NOT_REPRODUCED
    if _has_too_few_runs(count, ours):
        return NOT_TESTED if verdict == NOT_REPRODUCED else IN_PART
    return verdict


def cell_verdicts(task: Task) -> Table:
    evidence, rows = Evidence(read_tables(task)["ensembles"][0]), []
    for matrix in published()["matrices"]:
        for method, count in published_iterations(matrix).items():
            verdict, found, too_few = NOT_TESTED, evidence.why_not(matrix), False
            if ours := evidence.get(matrix, method):
                verdict, too_few = judge(count, ours), _has_too_few_runs(count, ours)
                found = f"{ours}{'; too few runs to settle it' * too_few}"
            cell = {"matrix": matrix, "method": method, "paper_iterations": count}
            rows.append(cell | {"verdict": verdict, "evidence": found, "too_few_runs": too_few})
    return Table(
        "Verdicts on each cell of the iteration table",
        "A count is reproduced if half of the runs converge, and it lies in their range or within "
        f"{CLOSE:.0%} of their median; in part if some run comes within {ROUNDING:.0%} of it. A published failure "
        f"is reproduced if no run converges, and in part if some fail. With under {LEAST_RUNS} runs, agreement "
        f"counts as in part, and disagreement as not tested unless it is by over a factor of {FAR}. "
        + rules.WHAT_COUNTS,
        "matrix method paper_iterations verdict evidence too_few_runs",
        rows,
        {
            "Matrix": column("matrix"),
            "Method": method_label,
            "Published": lambda row: text(row["paper_iterations"], absent="fails"),
            "Verdict": column("verdict"),
            "Evidence": column("evidence"),
        },
        folded=True,
        says_what_was_solved=False,
    )
