"""Our ensembles beside the counts of an independent library, which config/external.yaml holds."""

import math

from pbicgsafe_bench.jobs.task import Task
from pbicgsafe_bench.tables.table import Row, Table, column, method_label, read_tables, text
from pbicgsafe_bench.terms.outcomes import miss
from pbicgsafe_bench.verdicts import rules
from pbicgsafe_bench.verdicts.evidence import Ensemble, Evidence


def beside(count: int | None, ours: Ensemble) -> Row:
    """`count` is the other library's median, and None if it fails."""
    median = ours.typical if ours.typical < math.inf else None
    agrees = miss(None if median is None else round(median), count) <= rules.CLOSE
    return {"runs": ours.runs, "successes": len(ours.counts), "median": median, "agrees": agrees}


def external(task: Task) -> Table:
    theirs, rows = task.settings["external"], []
    evidence = Evidence(read_tables(task)["ensembles"][0], by="matrix")
    for matrix, medians in theirs["matrices"].items():
        for method, name, count in zip(theirs["methods"], theirs["their_methods"], medians, strict=True):
            row = {"matrix": matrix, "method": method, "library": theirs["library"]}
            row |= {"external_method": name, "external_median": count}
            ours = evidence.get(matrix, method)
            rows.append(row | (beside(count, ours) if ours else {}))
    return Table(
        f"Our iteration counts beside those of {theirs['library']}, an external library",
        "The external counts do not come from this run or from this project's solvers. They were measured once "
        f"with {theirs['library']}, {theirs['credit']}. Each is the median over {theirs['runs']} right-hand sides "
        "that differ in the last bit. Its BiCGSafe is Fujino's original method, which ssBiCGSafe2 rearranges. "
        "“Fails” means that most runs did not converge. The two agree if both fail, or if our median is within "
        f"{rules.CLOSE:.0%} of theirs. {rules.WHAT_COUNTS}",
        "matrix method library external_method external_median runs successes median agrees",
        rows,
        {
            "Matrix": column("matrix"),
            "External method": column("external_method"),
            "External median": lambda row: text(row["external_median"], ",", "fails"),
            "Our method": method_label,
            "Our median": lambda row: (
                text(row["median"], ",.0f", "fails") if "runs" in row else "not run here"
            ),
            "Our runs that converged": lambda row: (
                f"{row['successes']} of {row['runs']}" if "runs" in row else ""
            ),
            "They agree": lambda row: {True: "yes", False: "no", None: ""}[row.get("agrees")],
        },
        says_what_was_solved=False,
    )
