"""The paper's claims. Each is a function, from the tables to a verdict and its evidence."""

import math
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from statistics import fmean
from typing import Any

import numpy as np
import pandas as pd

from pbicgsafe_bench.analysis import intervals
from pbicgsafe_bench.jobs.task import Task
from pbicgsafe_bench.project import published
from pbicgsafe_bench.tables.costs import COUNTED
from pbicgsafe_bench.tables.table import Table, bracketed, column, histories, missing, read_tables
from pbicgsafe_bench.terms.methods import PAPER_FOUR, REPLACEMENT, label
from pbicgsafe_bench.verdicts import rules
from pbicgsafe_bench.verdicts.evidence import Ensemble, Evidence
from pbicgsafe_bench.verdicts.rules import HELD, IN_PART, MIXED, NOT_REPRODUCED, NOT_TESTED, REPRODUCED

Finding = tuple[str, str]
TWELVE = list(published()["matrices"])
CLAIMED_NODES = (2, 3, 4, 5)


@dataclass
class Results:
    tables: dict[str, pd.DataFrame]
    histories: list[tuple[pd.DataFrame, dict[str, Any]]]

    def __post_init__(self) -> None:
        self.evidence = Evidence(self.tables["ensembles"])

    def pairs(self, first: str, second: str) -> dict[str, tuple[Ensemble, Ensemble]]:
        """The two methods' ensembles, on each of the twelve that has both."""
        found = {name: (self.evidence.get(name, first), self.evidence.get(name, second)) for name in TWELVE}
        return {name: (one, other) for name, (one, other) in found.items() if one and other}


Judge = Callable[[Results], Finding]
CLAIMS: list[tuple[Judge, str, str]] = []


def claim(words: str, rule: str) -> Callable[[Judge], Judge]:
    def register(judge: Judge) -> Judge:
        CLAIMS.append((judge, words, rule))
        return judge

    return register


def _of_twelve(outcomes: Sequence[bool], details: Sequence[str]) -> Finding:
    untested = len(TWELVE) - len(outcomes)
    tally = f"Holds on {sum(outcomes)} of the {len(outcomes)} matrices that could test it"
    if not outcomes:
        return NOT_TESTED, "None of the paper's matrices could test it here."
    return rules.combine([*outcomes, *[None] * untested]), f"{tally}, of {len(TWELVE)}. {'; '.join(details)}."


@claim(
    "The table of matrices",
    f"N, nnz and symmetry are equal, and the condition estimate is within {rules.CONDITION:.0%}.",
)
def matrix_table(results: Results) -> Finding:
    table = results.tables["matrices"]
    had = table[table.paper_name.notna() & (table.status == "available")].drop_duplicates("paper_name")
    outcomes, details = [], []
    for row in had.to_dict("records"):
        differing = [key for key in ("n", "nnz", "symmetric") if row[key] != row[f"paper_{key}"]]
        measured = row["condition_source"] == "measured"
        miss = abs(row["condition"] / row["paper_condition"] - 1) if measured else None
        outcomes.append(not differing and (miss or 0) <= rules.CONDITION)
        condition = "condition not computed" if miss is None else f"condition off by {miss:.1%}"
        faults = [condition, *(f"{key} differs" for key in differing)]
        details.append(f"{row['paper_name']}: {', '.join(faults)}")
    verdict, evidence = _of_twelve(outcomes, details)
    partly_published = (had.condition_source != "measured").any()
    return HELD if verdict == REPRODUCED and partly_published else verdict, evidence


@claim(
    "The table of costs",
    "Products, inner products and reductions are equal. Work vectors are no more. "
    "Scalings and additions are not checked.",
)
def cost_table(results: Results) -> Finding:
    outcomes, differences = [], []
    for row in results.tables["costs"].to_dict("records"):
        for key in (key for key in COUNTED if not missing(row[f"paper_{key}"])):
            ours, paper = row[key], row[f"paper_{key}"]
            outcomes.append(ours == paper or (key == "work_vectors" and ours < paper))
            if ours != paper:
                differences.append(
                    f"{label(row['method'])} has {ours:g} {key.replace('_', ' ')} for {paper:g}"
                )
    evidence = f"{sum(outcomes)} of {len(outcomes)} counts agree. {'; '.join(differences) or 'None differs'}."
    return rules.combine(outcomes), evidence


@claim("The table of iteration counts", "Every cell is reproduced, by the rule of the next table.")
def iteration_table(results: Results) -> Finding:
    cells = results.tables["cell_verdicts"]
    meaning: dict[str, list[Any]] = {REPRODUCED: [True], IN_PART: [True, False], NOT_REPRODUCED: [False]}
    outcomes: list[bool | None] = []
    for row in cells.itertuples():
        is_unsettled = row.verdict == IN_PART and row.too_few_runs
        outcomes += [True, None] if is_unsettled else meaning.get(str(row.verdict), [None])
    tested, parts = cells[cells.verdict != NOT_TESTED], []
    has_count = tested.paper_iterations.notna()
    for words, rows in (("counts", has_count), ("failures", ~has_count)):
        if tally := Counter(tested[rows].verdict):
            counted = ", ".join(f"{tally[each]} {each}" for each in meaning if tally[each])
            parts.append(f"Of {tally.total()} published {words}: {counted}.")
    failed = Counter(cells[cells.verdict == NOT_REPRODUCED].matrix)
    misses = ", ".join(f"{count} of {matrix}" for matrix, count in failed.items())
    parts += [f"Not reproduced: {misses}."] if misses else []
    return rules.combine(outcomes), " ".join([f"{len(tested)} of {len(cells)} cells were tested.", *parts])


@claim(
    "p-BiCGSafe and ssBiCGSafe2 agree early on",
    f"Their residuals stay within {rules.EARLY_GAP:.0%} for {rules.EARLY_ITERATIONS} iterations.",
)
def early_agreement(results: Results) -> Finding:
    outcomes, details = [], []
    for data, notes in results.histories:
        ours, theirs = (
            data[data.method == method].residual.to_numpy() for method in ("p-bicgsafe", "ssbicgsafe2")
        )
        shared = min(len(ours), len(theirs))
        if shared and notes["paper_protocol"]:
            apart = np.flatnonzero(abs(ours[:shared] - theirs[:shared]) > rules.EARLY_GAP * theirs[:shared])
            agreed = (int(apart[0]) if len(apart) else shared) - 1
            outcomes.append(agreed >= min(rules.EARLY_ITERATIONS, shared - 1))
            details.append(f"{notes['matrix']}: {agreed} iterations")
    return _of_twelve(outcomes, details)


def _mean_rise(residuals: np.ndarray) -> float:
    """In decades for each iteration. A curve that never rises has 0."""
    return float(np.diff(np.log10(residuals)).clip(min=0).mean())


@claim(
    "BiCGSafe's curves are smoother than BiCGStab's",
    "Over the iterations that all four methods took, the residual's mean rise from one to the next is lower for "
    "both forms of BiCGSafe than for either of BiCGStab.",
)
def smoother(results: Results) -> Finding:
    outcomes, details = [], []
    for data, notes in results.histories:
        curves = [data[data.method == method].residual.to_numpy() for method in PAPER_FOUR]
        curves = [curve[curve > 0] for curve in curves]
        if (shared := min(map(len, curves))) > rules.EARLY_ITERATIONS and notes["paper_protocol"]:
            rises = [_mean_rise(curve[:shared]) for curve in curves]
            outcomes.append(max(rises[:2]) < min(rises[2:]))
            words = "{}: {:.3f} and {:.3f} decades against {:.3f} and {:.3f}"
            details.append(words.format(notes["matrix"], *rises))
    return _of_twelve(outcomes, details)


def _count(ensemble: Ensemble) -> str:
    return f"{ensemble.typical:.0f}" if ensemble.typical < math.inf else "failure"


@claim(
    "BiCGSafe needs fewer iterations than BiCGStab",
    "ssBiCGSafe2's median is the lower, wherever either method converges in half of its runs.",
)
def fewer_iterations(results: Results) -> Finding:
    pairs = results.pairs("ssbicgsafe2", "bicgstab")
    decided = {name: pair for name, pair in pairs.items() if min(each.typical for each in pair) < math.inf}
    return _of_twelve(
        [safe.typical < stab.typical for safe, stab in decided.values()],
        [f"{name}: {_count(safe)} against {_count(stab)}" for name, (safe, stab) in decided.items()],
    )


@claim(
    "ssBiCGSafe2 converges on all twelve matrices",
    f"Half of its runs converge on each. One matrix that fails this, in {rules.LEAST_RUNS}+ runs, refutes it.",
)
def always_converges(results: Results) -> Finding:
    had = {name: ours for name in TWELVE if (ours := results.evidence.get(name, "ssbicgsafe2"))}
    had = {name: ours for name, ours in had.items() if ours.rate >= 0.5 or ours.runs >= rules.LEAST_RUNS}
    details = [f"{name}: {len(ours.counts)} of {ours.runs} runs" for name, ours in had.items()]
    verdict, evidence = _of_twelve([ours.rate >= 0.5 for ours in had.values()], details)
    return NOT_REPRODUCED if any(ours.rate < 0.5 for ours in had.values()) else verdict, evidence


@claim(
    "p-BiCGSafe fails less often than p-BiCGStab",
    "Its share of failed runs, averaged over the matrices, is the lower. Only with tmt_unsym can it be refuted.",
)
def fails_less(results: Results) -> Finding:
    pairs = results.pairs("p-bicgsafe", "p-bicgstab")
    if not pairs:
        return _of_twelve([], [])
    safe, stab = (fmean(1 - pair[side].rate for pair in pairs.values()) for side in (0, 1))
    rates = f"p-BiCGSafe failed {safe:.0%} of its runs and p-BiCGStab {stab:.0%}"
    evidence = f"On {len(pairs)} of the {len(TWELVE)}, {rates}."
    if safe < stab:
        return REPRODUCED if len(pairs) == len(TWELVE) else HELD, evidence
    if "tmt_unsym" not in pairs:
        why_not = results.evidence.why_not("tmt_unsym")
        return NOT_TESTED, f"The claim rests on tmt_unsym, and {why_not}. {evidence}"
    return NOT_REPRODUCED, evidence


@claim(
    "p-BiCGSafe is about twice as fast as p-BiCGStab on tmt_unsym",
    f"p-BiCGStab takes {rules.ABOUT_TWICE} times the iterations or more. A failure counts as the limit.",
)
def twice_as_fast(results: Results) -> Finding:
    if not (pair := results.pairs("p-bicgsafe", "p-bicgstab").get("tmt_unsym")):
        return NOT_TESTED, f"{results.evidence.why_not('tmt_unsym')}."
    (safe, stab), limit = pair, published()["protocol"]["maxiter"]
    ratio = min(stab.typical, limit) / safe.typical
    verdict = REPRODUCED if ratio >= rules.ABOUT_TWICE else MIXED if ratio > 1 else NOT_REPRODUCED
    evidence = f"p-BiCGSafe: {safe}. p-BiCGStab: {stab}."
    if safe.runs < rules.LEAST_RUNS:
        return HELD if verdict == REPRODUCED else NOT_TESTED, f"{evidence} Too few runs to settle it."
    return verdict, evidence


@claim(
    "Residual replacement rescues utm5940 and sherman3",
    "Half of p-BiCGSafe-rr's runs converge at the paper's m, on each.",
)
def replacement_rescues(results: Results) -> Finding:
    outcomes: list[bool | None] = []
    details = []
    for name, m in published()["rescued"].items():
        ours = results.evidence.get(name, REPLACEMENT)
        if not ours or ours.m != m:
            outcomes.append(None)
            details.append(f"{name} was not run at m = {m}" if ours else results.evidence.why_not(name))
            continue
        if ours.runs >= rules.LEAST_RUNS:
            outcomes.append(ours.rate >= 0.5)
        else:
            outcomes += [True, None] if ours.rate >= 0.5 else [None]
        details.append(f"{name} at m = {m}: {ours}")
    return rules.combine(outcomes), f"{'; '.join(details)}."


PROGRESS = {
    "polled": "polled from inside the product",
    "partial": "polled, but not during the preconditioner",
    "thread": "polled, with a sleeping thread during the preconditioner",
    "mpi-thread": "driven by MPI's own progress thread",
    "none": "with nothing to drive the reduction on",
}


@claim(
    "p-BiCGSafe is faster than ssBiCGSafe2 on 2 to 5 nodes",
    "Its time to solution on poisson3Db is the lower, beyond the confidence interval. "
    "Timings on one machine, emulated or modelled, never count.",
)
def faster_on_nodes(results: Results) -> Finding:
    table = results.tables["scaling"]
    as_published = (table.paper_name == "poisson3Db") & table.get("paper_protocol", True)
    as_published &= table.get("out_of_date", pd.Series(index=table.index)).isna()
    real = table[as_published & (table.machines == table.nodes) & (table.status == "converged")]
    outcomes: list[bool | None] = []
    details = []
    for nodes in CLAIMED_NODES:
        rows = real[(real.nodes == nodes) & (real.method == "p-bicgsafe") & (real.over == "ssbicgsafe2")]
        row: Any = next(iter(rows.dropna(subset="ratio").to_dict("records")), None)
        outcomes.append(row and {intervals.FASTER: True, intervals.SLOWER: False}.get(row["finding"]))
        if row:
            whole, each = (bracketed(key, ".2f")(row) for key in ("ratio", "iteration_ratio"))
            how = f"{row['finding']}; {each} per iteration; {PROGRESS[row['progress']]}"
            details.append(f"{whole} on {nodes} nodes ({how})")
    if not details:
        wanted = "poisson3Db under the paper's protocol on 2 to 5 separate machines"
        return NOT_TESTED, f"There is no current timing of {wanted}. The SLURM profile makes them."
    verdict, evidence = rules.combine(outcomes), f"Its time over ssBiCGSafe2's: {', '.join(details)}."
    return intervals.UNDECIDED if verdict == NOT_TESTED else verdict, evidence


def verdicts(task: Task) -> Table:
    tables = {name: data for name, (data, _) in read_tables(task).items() if "/" not in name}
    results = Results(tables, histories(task))
    rows = []
    for judge, words, rule in CLAIMS:
        finding, evidence = judge(results)
        verdict = {HELD: IN_PART, MIXED: IN_PART, intervals.UNDECIDED: NOT_TESTED}.get(finding, finding)
        row = {"id": judge.__name__, "claim": words, "verdict": verdict, "evidence": evidence, "rule": rule}
        rows.append(row | {"finding": finding})
    return Table(
        "Verdicts on the paper's claims",
        f"Computed from the measured results by the rule beside each. A claim has “{HELD}” if no part of it failed but "
        f"some could not be tested, and is “{MIXED}” if some parts hold and others fail. "
        + rules.WHAT_COUNTS,
        "id claim verdict evidence rule finding",
        rows,
        {
            "Claim": column("claim"),
            "Verdict": column("finding"),
            "Evidence": column("evidence"),
            "Rule": column("rule"),
        },
        says_what_was_solved=False,
    )
