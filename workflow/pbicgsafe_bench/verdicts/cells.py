"""A verdict on each cell of the paper's table of iteration counts."""

from pbicgsafe_bench.jobs.task import Task
from pbicgsafe_bench.project import published, published_iterations
from pbicgsafe_bench.tables.table import Row, Table, column, method_label, read_tables, text
from pbicgsafe_bench.terms.outcomes import FAR, ROUNDING
from pbicgsafe_bench.verdicts import chances, rules
from pbicgsafe_bench.verdicts.evidence import Ensemble, Evidence
from pbicgsafe_bench.verdicts.rules import CLOSE, IN_PART, LEAST_RUNS, NOT_REPRODUCED, NOT_TESTED, REPRODUCED


def _agreement(count: int | None, ours: Ensemble) -> str:
    """What our runs show, however few they are."""
    if count is None:
        return REPRODUCED if not ours.counts else IN_PART if ours.rate < 1 else NOT_REPRODUCED
    if not ours.counts:
        return NOT_REPRODUCED
    is_near = min(ours.counts) <= count <= max(ours.counts) or abs(ours.median / count - 1) <= CLOSE
    if ours.rate >= 0.5 and is_near:
        return REPRODUCED
    return IN_PART if min(abs(each / count - 1) for each in ours.counts) <= ROUNDING else NOT_REPRODUCED


def judge(count: int | None, ours: Ensemble) -> str:
    """`count` is the published one, and None for a published failure."""
    if (verdict := _agreement(count, ours)) == NOT_REPRODUCED:
        is_unlikely = chances.of_a_cell(count, ours)[0] < rules.UNLIKELY
        return NOT_REPRODUCED if is_unlikely else NOT_TESTED
    return verdict if ours.runs >= LEAST_RUNS else IN_PART


def _judged(count: int | None, ours: Ensemble) -> Row:
    verdict, (chance, likelihood) = judge(count, ours), chances.of_a_cell(count, ours)
    too_few = verdict == NOT_TESTED or (verdict == IN_PART and ours.runs < LEAST_RUNS)
    words = [str(ours)]
    if count and len(ours.counts) >= LEAST_RUNS:
        words.append(
            "another run that converges should take {:,.0f} to {:,.0f}".format(*chances.expected_range(ours))
        )
    words += ["too few runs to settle it"] * too_few
    row = {"verdict": verdict, "evidence": "; ".join(words), "too_few_runs": too_few}
    return row | {"chance": float(f"{chance:.3g}"), "likelihood": likelihood}


def cell_verdicts(task: Task) -> Table:
    evidence, rows = Evidence(read_tables(task)["ensembles"][0]), []
    for matrix in published()["matrices"]:
        for method, count in published_iterations(matrix).items():
            row = {"matrix": matrix, "method": method, "paper_iterations": count}
            untested = {"verdict": NOT_TESTED, "evidence": evidence.why_not(matrix), "too_few_runs": False}
            ours = evidence.get(matrix, method)
            rows.append(row | (_judged(count, ours) if ours else untested))
    return Table(
        "Verdicts on each iteration count of the paper's Table 5.2",
        "The paper gives one run for each matrix and method. We make several, whose right-hand sides differ in "
        "the last bit. The chance is how often a run of ours would fail as the paper's did, or would converge "
        "with a count as far from our usual one. It allows for how few our runs are, as does the expected range, "
        f"which is a {1 - rules.UNLIKELY:.0%} prediction interval for log-normal counts. A published count is "
        f"reproduced if at least half of our runs converge, and it lies within their range or within {CLOSE:.0%} "
        f"of their median. It is reproduced in part if one of our runs comes within {ROUNDING:.0%} of it. A "
        "published failure is reproduced if all our runs fail, and in part if some do. Any other cell is not "
        f"reproduced if its chance is under 1 in {rules.ONE_IN}, and otherwise counts as not tested. With fewer "
        f"than {LEAST_RUNS} runs, a cell is at best reproduced in part, and is refuted only by a factor of over "
        f"{FAR}. " + rules.WHAT_COUNTS,
        "matrix method paper_iterations verdict evidence too_few_runs chance likelihood",
        rows,
        {
            "Matrix": column("matrix"),
            "Method": method_label,
            "Published iterations": lambda row: text(row["paper_iterations"], ",", "fails"),
            "Verdict": column("verdict"),
            "Chance of the paper's run": column("likelihood"),
            "Our runs": column("evidence"),
        },
        says_what_was_solved=False,
    )
