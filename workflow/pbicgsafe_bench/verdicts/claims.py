"""The paper's claims. Each is a function, from the tables to a verdict and its evidence."""

import math
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from statistics import fmean
from typing import Any, NamedTuple

import pandas as pd

from pbicgsafe_bench.analysis import intervals, shares
from pbicgsafe_bench.jobs.task import Task
from pbicgsafe_bench.project import published, published_iterations
from pbicgsafe_bench.tables.costs import COUNTED
from pbicgsafe_bench.tables.table import Row, Table, bracketed, column, missing, read_tables
from pbicgsafe_bench.terms.methods import label
from pbicgsafe_bench.verdicts import chances, replacement, rules
from pbicgsafe_bench.verdicts.chances import Event
from pbicgsafe_bench.verdicts.evidence import Ensemble, Evidence, listed
from pbicgsafe_bench.verdicts.rules import (
    DEPENDS_ON_M,
    HELD,
    IN_PART,
    MIXED,
    NOT_REPRODUCED,
    NOT_SEEN,
    NOT_TESTED,
    PLAUSIBLE,
    REPRODUCED,
)

TWELVE = list(published()["matrices"])
CLAIMED_NODES = (2, 3, 4, 5)
IF_UNLIKELY = f"It is refuted there only if the paper's single run has a chance of under 1 in {rules.ONE_IN}."
ITS_PANELS = (
    "The paper says this of the six matrices in its figure, of which its text names only epb3, poisson3Db and "
    "tmt_unsym. We test it on all that we have."
)


class Finding(NamedTuple):
    finding: str
    evidence: str
    reason: str = ""
    """A short clause: why it did not hold or was not tested, or what qualifies it."""


@dataclass
class Results:
    tables: dict[str, pd.DataFrame]

    def __post_init__(self) -> None:
        self.evidence = Evidence(self.tables["ensembles"])

    def pairs(self, first: str, second: str) -> dict[str, tuple[Ensemble, Ensemble]]:
        """The two methods' ensembles, on each of the twelve that has both."""
        found = {name: (self.evidence.get(name, first), self.evidence.get(name, second)) for name in TWELVE}
        return {name: (one, other) for name, (one, other) in found.items() if one and other}

    def other_protocol(self, names: list[str]) -> str:
        """What the published counts of all these matrices fit, if that is not the paper's protocol."""
        study, ensembles = self.tables["protocol_study"], self.tables["ensembles"]
        study, rtol = study[study.would_fit.eq(True)], published()["protocol"]["rtol"]
        rows = (study[study.matrix.isin(ensembles[ensembles.paper_name == name].matrix)] for name in names)
        fits = [set(zip(each.scaling, each.rtol, strict=True)) for each in rows]
        if not (common := set.intersection(*fits)) or ("none", rtol) in common:
            return ""
        scaling, tolerance = min(common)
        changes = ["a scaled system"] * (scaling != "none")
        return listed(
            changes + [f"a {'looser' if tolerance > rtol else 'tighter'} tolerance"] * (tolerance != rtol)
        )

    def blame(self, names: list[str], fault: str) -> str:
        """The reason for a claim that fails on these matrices alone. `fault` is a clause on how it fails."""
        if not names:
            return ""
        is_one, fit = len(names) == 1, self.other_protocol(names)
        words = f"{fault} on {_few(names)}" + " alone" * is_one
        return f"{words}, and {'its' if is_one else 'their'} published counts fit {fit}" if fit else words

    def lacking(self, name: str) -> Finding:
        why_not = self.evidence.why_not(name)
        words = (
            f"{name}, which{why_not.removeprefix(name)}"
            if why_not.startswith(name)
            else "a method that was not run"
        )
        return Finding(NOT_TESTED, f"The test needs {words}.", f"it needs {words}")


Judge = Callable[[Results], Finding]
CLAIMS: list[tuple[Judge, Row]] = []


def claim(source: str, words: str, rule: str, clause: str = "") -> Callable[[Judge], Judge]:
    """`source` is where the paper says it. `clause` is the claim within a sentence, if `words` will not do."""

    def register(judge: Judge) -> Judge:
        CLAIMS.append((judge, {"claim": words, "rule": rule, "source": source, "clause": clause or words}))
        return judge

    return register


def _few(names: list[str]) -> str:
    return listed(names) if len(names) <= 3 else f"{len(names)} matrices"


def _against(parts: Mapping[str, str]) -> list[str]:
    return [name for name, part in parts.items() if part not in (REPRODUCED, HELD, NOT_TESTED)]


def _by_matrix(parts: Mapping[str, str], details: str, reason: str = "", of: int = len(TWELVE)) -> Finding:
    """`parts` has the finding on each matrix that could test a claim about `of` matrices."""
    if not parts:
        why_not = "none of the paper's matrices was run as it requires"
        return Finding(NOT_TESTED, f"{why_not.capitalize()}.", why_not)
    held = len(parts) - len(against := _against(parts))
    tally = (
        f"We could test {len(parts)} of the {of} matrices that it concerns, and it holds on {held or 'none'}."
    )
    reason = reason or (f"it does not hold on {_few(against)}" if against else "")
    return Finding(
        rules.combine([*parts.values(), *[NOT_TESTED] * (of - len(parts))]), f"{tally} {details}", reason
    )


def _chances(events: Mapping[str, Event]) -> str:
    """Of the paper's run, wherever ours do not all agree with it."""
    words = [f"on {name}, {event}" for name, event in events.items() if event.hits < event.runs]
    how = f"with {shares.CONFIDENCE:.0%} intervals"
    return f" The chance of the paper's result, {how}: {'; '.join(words)}." if words else ""


@claim(
    "Table 5.1",
    "The test matrices have the published sizes and condition numbers",
    "The numbers of rows and nonzeros and the symmetry must be as published, and our estimate of the condition "
    f"number must be within {rules.CONDITION:.0%} of the published one.",
    "the sizes and condition numbers of the matrices",
)
def matrix_table(results: Results) -> Finding:
    table = results.tables["matrices"]
    had = table[table.paper_name.notna() & (table.status == "available")].drop_duplicates("paper_name")
    facts = {"n": "number of rows", "nnz": "number of nonzeros", "symmetric": "symmetry"}
    parts, details, misses = {}, [], []
    for row in had.to_dict("records"):
        name, part = row["paper_name"], REPRODUCED
        differing = [words for key, words in facts.items() if row[key] != row[f"paper_{key}"]]
        if row["condition_source"] == "measured":
            misses.append(abs(row["condition"] / row["paper_condition"] - 1))
            differing += ["condition number"] * (misses[-1] > rules.CONDITION)
        else:
            part = HELD
            details.append(f"The condition number of {name} was not computed.")
        parts[name] = NOT_REPRODUCED if differing else part
        details += [f"{name} differs in its {listed(differing)}."] if differing else []
    if misses:
        details.append(f"Our condition numbers differ from the published ones by at most {max(misses):.1%}.")
    return _by_matrix(parts, " ".join(details))


@claim(
    "Table 3.1",
    "An iteration of each method has the published cost",
    "The numbers of matrix-vector products, inner products and global reductions must be as published, and a method "
    "may use no more work vectors than published. Vector scalings and additions are not checked.",
    "the cost of an iteration of each method",
)
def cost_table(results: Results) -> Finding:
    agreed, differences = [], []
    for row in results.tables["costs"].to_dict("records"):
        for key in (key for key in COUNTED if not missing(row[f"paper_{key}"])):
            ours, paper, what = row[key], row[f"paper_{key}"], key.replace("_", " ")
            agreed.append(ours == paper or (key == "work_vectors" and ours < paper))
            if ours != paper:
                differences.append(
                    f" Our {label(row['method'])} has {ours:g} {what} where the paper has {paper:g}."
                )
    evidence = f"We meet {sum(agreed)} of the {len(agreed)} published counts.{''.join(differences)}"
    reason = "" if all(agreed) else f"we differ in {agreed.count(False)} of {len(agreed)} counts"
    return Finding(rules.combine(list(map(rules.held, agreed))), evidence, reason)


@claim(
    "Table 5.2",
    "The methods take the published numbers of iterations",
    "Every cell must be reproduced, by the rule that is given with the verdicts on each iteration count.",
    "the iteration counts",
)
def iteration_table(results: Results) -> Finding:
    cells = results.tables["cell_verdicts"]
    if (tested := cells[cells.verdict != NOT_TESTED]).empty:
        return _by_matrix({}, "")
    parts = [
        (HELD if row.too_few_runs else MIXED) if row.verdict == IN_PART else str(row.verdict)
        for row in cells.itertuples()
    ]
    words, has_count = (
        [f"We could test {len(tested)} of the {len(cells)} cells."],
        tested.paper_iterations.notna(),
    )
    for kind, rows in (("counts", has_count), ("failures", ~has_count)):
        if tally := Counter(tested[rows].verdict):
            counted = (
                f"{tally[each]} {each}" for each in (REPRODUCED, IN_PART, NOT_REPRODUCED) if tally[each]
            )
            words.append(f"Of {tally.total()} published {kind}: {', '.join(counted)}.")
    if failed := list(dict.fromkeys(tested[tested.verdict == NOT_REPRODUCED].matrix)):
        words.append(f"The cells that are not reproduced belong to {listed(failed)}.")
    rare = tested[(tested.verdict != NOT_REPRODUCED) & (tested.chance < rules.UNLIKELY)]
    if near := [f"{label(str(row.method))} on {row.matrix}" for row in rare.itertuples()]:
        words.append(
            f"For {listed(near)} we come near the paper's result, but it would be unlikely among our runs."
        )
    reason = results.blame(failed, "our counts are far from the paper's") or (
        "some cells agree only roughly" if MIXED in parts else ""
    )
    return Finding(rules.combine(parts), " ".join(words), reason)


@claim(
    "Figure 5.1",
    "p-BiCGSafe and ssBiCGSafe2 have nearly the same residuals for the first few dozen iterations",
    "It holds on a matrix if, in at least half of our runs, the two residual norms stay within "
    f"{rules.EARLY_GAP:.0%} of each other for {rules.EARLY_ITERATIONS} iterations. {IF_UNLIKELY} {ITS_PANELS}",
    "p-BiCGSafe follows ssBiCGSafe2 for the first few dozen iterations",
)
def early_agreement(results: Results) -> Finding:
    rows = {row["paper_name"]: row for row in results.tables["early_agreement"].to_dict("records")}
    events = {name: Event(row["long_enough"], row["runs"]) for name, row in rows.items()}
    parts = {name: event.finding for name, event in events.items()}
    if not rows:
        return _by_matrix({}, "")
    lengths = listed(f"{row['median']:.0f} iterations on {name}" for name, row in rows.items())
    details = f"The residuals stay together for a median of {lengths}.{_chances(events)}"
    reason = f"they usually drift apart sooner on {_few(early)}" if (early := _against(parts)) else ""
    return _by_matrix(parts, details, reason)


@claim(
    "Figure 5.1",
    "BiCGSafe's residual curves are smoother than BiCGStab's",
    "It holds on a matrix if the residual rises less, on average over the iterations, for both BiCGSafe methods than "
    "for either BiCGStab method. The paper judges smoothness by eye, so this measure is ours. We have the whole curve "
    f"of only one run of each method, and one run cannot refute the claim. {ITS_PANELS}",
)
def smoother(results: Results) -> Finding:
    rows = results.tables["smoothness"].to_dict("records")
    parts = {row["matrix"]: Event(row["bicgsafe_is_smoother"], 1).finding for row in rows}
    details, reason = "This rests on one run of each method on each matrix.", ""
    if rough := _against(parts):
        details += f" On {listed(rough)}, BiCGStab or p-BiCGStab is at least as smooth as a BiCGSafe method."
        reason = f"our measure does not show it on {_few(rough)}, with one run of each method"
    return _by_matrix(parts, details, reason)


def _usual(ensemble: Ensemble) -> str:
    return f"takes {ensemble.typical:,.0f}" if ensemble.typical < math.inf else "fails"


@claim(
    "Table 5.2",
    "BiCGSafe needs fewer iterations than BiCGStab",
    "It holds on a matrix if a run of ssBiCGSafe2 converges before a run of BiCGStab at least half of the time. "
    f"{IF_UNLIKELY} The paper claims a tendency, so the matrices on which its own table shows the reverse are "
    "left out.",
)
def fewer_iterations(results: Results) -> Finding:
    paper = {name: published_iterations(name) for name in TWELVE}
    claimed = [
        name
        for name, row in paper.items()
        if (row["ssbicgsafe2"] or math.inf) < (row["bicgstab"] or math.inf)
    ]
    pairs = results.pairs("ssbicgsafe2", "bicgstab")
    pairs = {
        name: pair for name, pair in pairs.items() if name in claimed and any(each.counts for each in pair)
    }
    events = {name: chances.in_pairs(*pair, lambda safe, stab: safe < stab) for name, pair in pairs.items()}
    medians = (
        f"on {name}, ssBiCGSafe2 {_usual(safe)} and BiCGStab {_usual(stab)}"
        for name, (safe, stab) in pairs.items()
    )
    details = f"In median iterations: {'; '.join(medians)}.{_chances(events)}"
    return _by_matrix({name: event.finding for name, event in events.items()}, details, of=len(claimed))


@claim(
    "Table 5.2",
    "ssBiCGSafe2 converges on all twelve matrices",
    f"It holds on a matrix if at least half of our runs converge. {IF_UNLIKELY} One such matrix refutes the whole "
    "claim.",
)
def always_converges(results: Results) -> Finding:
    had = {name: ours for name in TWELVE if (ours := results.evidence.get(name, "ssbicgsafe2"))}
    events = {name: chances.converging(ours) for name, ours in had.items()}
    parts = {name: event.finding for name, event in events.items()}
    tallies = "; ".join(f"{len(ours.counts)} of {ours.runs} on {name}" for name, ours in had.items())
    details, failing = f"The runs that converge: {tallies}.{_chances(events)}", _against(parts)
    if failing and (fit := results.other_protocol(failing)):
        details += f" The published counts on {listed(failing)} fit another protocol: {fit}."
    fault = "most runs fail" if any(events[name].hits for name in failing) else "every run fails"
    found = _by_matrix(parts, details, results.blame(failing, fault))
    return found._replace(finding=NOT_REPRODUCED) if NOT_REPRODUCED in parts.values() else found


@claim(
    "Table 5.2",
    "p-BiCGSafe fails less often than p-BiCGStab",
    "It holds if p-BiCGSafe's share of failed runs, averaged over the matrices, is the lower. In the paper, tmt_unsym "
    f"is the only matrix on which one converges and the other fails. {IF_UNLIKELY}",
)
def fails_less(results: Results) -> Finding:
    if not (pairs := results.pairs("p-bicgsafe", "p-bicgstab")):
        return results.lacking("tmt_unsym")
    safe, stab = (fmean(1 - pair[side].rate for pair in pairs.values()) for side in (0, 1))
    rates = f"p-BiCGSafe failed in {safe:.0%} of its runs and p-BiCGStab in {stab:.0%}"
    evidence = f"On the {len(pairs)} of {len(TWELVE)} matrices that were run, {rates}."
    if safe < stab:
        return Finding(REPRODUCED if len(pairs) == len(TWELVE) else HELD, evidence)
    if "tmt_unsym" not in pairs:
        lacking = results.lacking("tmt_unsym")
        return lacking._replace(evidence=f"{lacking.evidence} {evidence}")
    event = chances.in_pairs(*pairs["tmt_unsym"], lambda safe, stab: safe < stab == math.inf)
    finding = MIXED if event.finding == REPRODUCED else event.finding
    return Finding(finding, evidence + _chances({"tmt_unsym": event}), rates)


@claim(
    "Figure 5.1",
    "p-BiCGSafe converges about twice as fast as p-BiCGStab on tmt_unsym",
    f"It holds if a run of p-BiCGStab takes {rules.ABOUT_TWICE} times the iterations of a run of p-BiCGSafe, or "
    "more, at least half of the time. A run of p-BiCGStab that fails counts as the limit on iterations. "
    f"{IF_UNLIKELY}",
)
def twice_as_fast(results: Results) -> Finding:
    if not (pair := results.pairs("p-bicgsafe", "p-bicgstab").get("tmt_unsym")):
        return results.lacking("tmt_unsym")
    limit = published()["protocol"]["maxiter"]
    event = chances.in_pairs(*pair, lambda safe, stab: min(stab, limit) >= rules.ABOUT_TWICE * safe)
    evidence = f"With p-BiCGSafe, {pair[0]}. With p-BiCGStab, {pair[1]}.{_chances({'tmt_unsym': event})}"
    if event.runs < rules.LEAST_RUNS:
        finding = HELD if event.finding == REPRODUCED else event.finding
        return Finding(finding, evidence, "there are too few runs to settle it")
    reason = "" if event.finding == REPRODUCED else "in most of our runs it gains less than that"
    return Finding(event.finding, evidence, reason)


@claim(
    "Figure 5.2",
    "Residual replacement makes p-BiCGSafe converge on utm5940 and sherman3",
    "The paper replaces the residual every m iterations until iteration M, and gives m but not M. We try M in "
    "equal steps over its whole range, and pick none. The claim holds on a matrix if at least half of the runs "
    "converge at every M above 0. It is refuted there only if the paper's single run has a chance of under 1 in "
    f"{rules.ONE_IN} at every M. It depends on M if one test of the whole sweep finds, with "
    f"{shares.CONFIDENCE:.0%} confidence, that M matters. "
    "A run that meets the paper's stopping rule counts against refuting the claim, whatever its true residual.",
    "residual replacement makes p-BiCGSafe converge on utm5940 and sherman3",
)
def replacement_rescues(results: Results) -> Finding:
    table, parts, details = results.tables["replacement_sweep"], {}, []
    for name, m in published()["rescued"].items():
        rows = table[(table.paper_name == name) & (table.m == m) & table.paper_protocol.eq(True)]
        if rows.empty:
            parts[name], words = (
                NOT_TESTED,
                f"The sweep of M was not run on {name} under the paper's protocol.",
            )
        else:
            parts[name], words = replacement.judge(name, rows[rows.matrix == rows.matrix.iloc[0]])
        details.append(words)
    if (finding := rules.combine(list(parts.values()))) == NOT_TESTED:
        return Finding(finding, " ".join(details), f"the sweep of M was not run on {' or '.join(parts)}")
    clauses = {
        DEPENDS_ON_M: "on {} it depends on when replacement stops",
        PLAUSIBLE: "on {} only some runs converge",
        NOT_SEEN: "on {} no run reaches an accurate solution",
        NOT_REPRODUCED: "on {} no M that we tried works",
    }
    names = {part: [name for name in parts if parts[name] == part] for part in clauses}
    reason = ", and ".join(
        words.format(listed(names[part])) for part, words in clauses.items() if names[part]
    )
    return Finding(finding, " ".join(details), reason)


PROGRESS = {
    "polled": "the reduction was advanced during the matrix-vector product",
    "partial": "the reduction was advanced during the product, but not during the preconditioner",
    "thread": "the reduction was advanced during the product, and by a thread during the preconditioner",
    "mpi-thread": "the reduction was advanced by MPI's own progress thread",
    "none": "nothing advanced the reduction in the background",
}


@claim(
    "Figure 5.3",
    "p-BiCGSafe is faster than ssBiCGSafe2 on 2 to 5 nodes",
    "On each of these numbers of nodes, p-BiCGSafe must solve poisson3Db in less time, by more than the confidence "
    "interval. Timings on one machine do not count, and neither do emulated or modelled ones.",
)
def faster_on_nodes(results: Results) -> Finding:
    table = results.tables["scaling"]
    as_published = (table.paper_name == "poisson3Db") & table.get("paper_protocol", True)
    as_published &= table.get("out_of_date", pd.Series(index=table.index)).isna()
    real = table[as_published & (table.machines == table.nodes) & (table.status == "converged")]
    parts, details = {}, []
    for nodes in CLAIMED_NODES:
        rows = real[(real.nodes == nodes) & (real.method == "p-bicgsafe") & (real.over == "ssbicgsafe2")]
        row: Any = next(iter(rows.dropna(subset="ratio").to_dict("records")), {})
        meaning = {intervals.FASTER: REPRODUCED, intervals.SLOWER: NOT_REPRODUCED}
        parts[str(nodes)] = meaning.get(row.get("finding"), NOT_TESTED)
        if row:
            whole, each = (bracketed(key, ".2f")(row) for key in ("ratio", "iteration_ratio"))
            how = f"{row['finding']}; {each} per iteration; {PROGRESS[row['progress']]}"
            details.append(f"{whole} on {nodes} nodes ({how})")
    if not details:
        wanted = "poisson3Db under the paper's protocol on 2 to 5 separate machines"
        evidence = (
            f"This run has no timing of {wanted}, or only outdated ones. "
            "To make them, run the workflow on a cluster with its SLURM profile."
        )
        return Finding(
            NOT_TESTED, evidence, "it needs timings of poisson3Db on a cluster, and this run has none"
        )
    evidence = f"The time of p-BiCGSafe divided by that of ssBiCGSafe2 is {', '.join(details)}."
    if (finding := rules.combine(list(parts.values()))) == NOT_TESTED:
        return Finding(intervals.UNDECIDED, evidence, rules.FINDINGS[intervals.UNDECIDED][1])
    return Finding(
        finding, evidence, f"it is slower on {listed(slower)} nodes" if (slower := _against(parts)) else ""
    )


def verdicts(task: Task) -> Table:
    results, rows = Results({name: data for name, (data, _) in read_tables(task).items()}), []
    for judge, words in CLAIMS:
        found = judge(results)
        rows.append(
            {"id": judge.__name__, "verdict": rules.FINDINGS[found.finding][0]} | words | found._asdict()
        )
    used = {row["finding"] for row in rows}
    meanings = (
        f" “{key[0].upper()}{key[1:]}” means that {words}."
        for key, (_, words) in rules.FINDINGS.items()
        if key in used
    )
    return Table(
        "Verdicts on the paper's claims",
        "Each verdict is computed from our results by the rule beside it. The paper reports single runs, and we make "
        "several whose right-hand sides differ in the last bit. The chance of the paper's result counts its run as one "
        f"more of ours, so a few runs cannot make it unlikely.{''.join(meanings)} {rules.WHAT_COUNTS}",
        "id claim verdict evidence rule finding source clause reason",
        rows,
        {
            "Claim": column("claim"),
            "Verdict": column("finding"),
            "Evidence": column("evidence"),
            "Rule": column("rule"),
        },
        says_what_was_solved=False,
    )
