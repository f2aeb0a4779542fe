"""What has changed since the run before: the code and the settings, and the results that they led to."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from pbicgsafe.errors import UserError
from pbicgsafe_bench.analysis import intervals
from pbicgsafe_bench.jobs import records
from pbicgsafe_bench.jobs.task import Task, checksum
from pbicgsafe_bench.tables import wording
from pbicgsafe_bench.tables.costs import COUNTED
from pbicgsafe_bench.tables.table import (
    Row,
    Table,
    bracketed,
    column,
    method_label,
    missing,
    read_tables,
    text,
)
from pbicgsafe_bench.terms.methods import label, users_code
from pbicgsafe_bench.terms.outcomes import stopped

MEMORY = Path("results/records/last-two-runs.json")
"""It is no input of the task, which would then never be current."""
Run = dict[str, Any]
"""Its `findings`, and what they rest on: for each of its `methods` and `matrices`, the checksums of their parts."""


def _finding(row: Row, where: str, what: str, words: str) -> Row:
    return {"method": row["method"], "where": where, "what": what, "words": words}


def _solve(row: Row) -> str:
    if missing(row["iterations"]):
        return row["status"] + ("" if missing(row["cause"]) else f": {row['cause']}")
    ending = "" if stopped(row["status"]) else f", ending in {row['status'].replace('_', ' ')}"
    return (
        f"{row['iterations']:,.0f} iterations{ending}, true residual {text(row['true_residual'], '.1e', '∞')}"
    )


def _ensemble(row: Row) -> str:
    median = "" if missing(row["median"]) else f", in a median of {row['median']:,.0f} iterations"
    return f"{row['successes']:.0f} of {row['runs']:.0f} succeed{median}"


def _timing(row: Row, what: str, key: str, form: str, unit: float = 1) -> Iterator[Row]:
    """Only one that allows a conclusion. It has an interval with two ends."""
    ends = [row[f"{key}_low"], row[f"{key}_high"]]
    if not any(map(missing, ends)):
        where = f"{row['matrix']} {wording.on_ranks(row['ranks'])}"
        yield _finding(row, where, what, bracketed(key, form, unit)(row)) | {"ends": ends}


def _findings(tables: dict[str, list[Row]]) -> Iterator[Row]:
    for row in tables["iterations"]:
        yield _finding(row, row["matrix"], "Single solve", _solve(row))
    for row in (row for row in tables.get("ensembles", ()) if not missing(row["runs"]) and row["runs"] > 1):
        yield _finding(row, row["matrix"], "Repeated solves", _ensemble(row))
    for row in tables.get("costs", ()):
        yield from (_finding(row, "an iteration", words, f"{row[key]:.3g}") for key, words in COUNTED.items())
    for row in (row for row in tables.get("scaling", ()) if missing(row["out_of_date"])):
        what = f"Measured time of an iteration over {label(row['over'])}'s"
        yield from _timing(
            row, what + " on the cluster" * (row["site"] == "cluster"), "iteration_ratio", ".2f"
        )
    for row in tables.get("hiding", ()):
        yield from _timing(row, "Emulated latency hidden, %", "hidden", "z.0f", 0.01)


def _settings(peer: Any) -> Any:
    if not isinstance(peer, dict):
        return peer
    return {key: _settings(value) for key, value in peer.items() if key != "sha256"}


def _this_run(task: Task) -> Run:
    tables = read_tables(task)
    rows: Any = {name: data.to_dict("records") for name, (data, _) in tables.items()}
    run: Run = {"findings": list(_findings(rows)), "methods": {}, "matrices": {}}
    for source in (each for each in tables["iterations"][1]["sources"] if "method" in each["settings"]):
        settings, matrix = source["settings"], source["matrix"]
        parts = {"code": users_code(settings["peer"]), "settings": checksum(_settings(settings["peer"]))}
        run["methods"][label(settings["method"])] = parts
        posed = {"entries": matrix["sha256"], "right-hand side": matrix.get("rhs_sha256")} | settings[
            "protocol"
        ]
        run["matrices"].setdefault(matrix["name"], {}).update(posed)
    return run


def _remembered(now: Run) -> Run | None:
    """The run before this one. Making the table again for the same run does not lose it."""
    before = None
    with contextlib.suppress(FileNotFoundError, UserError, KeyError):  # a damaged one is as good as none
        memory = records.read(MEMORY)
        if memory["now"] == now:
            return memory["before"]
        before = memory["now"] | {"written": memory["written"]}
    records.write(MEMORY, "last_two_runs", {}, before=before, now=now)
    return before


def _causes(before: Run, now: Run) -> Iterator[str]:
    """Sentences on what the user has changed."""
    for group in ("methods", "matrices"):
        old, new, by_part = before[group], now[group], dict[str, list[str]]()
        for name in (name for name in new if name in old):
            for part in (
                part for part in new[name] if old[name].get(part, new[name][part]) != new[name][part]
            ):
                by_part.setdefault(part, []).append(name)
        for part, names in by_part.items():
            whose = wording.listed(names, 4)
            yield f"The {part} of {whose} changed." if part != "code" else f"The code of {whose} was edited."
        for words, those, others in (("New", new, old), ("No longer run", old, new)):
            if names := [name for name in those if name not in others]:
                yield f"{words}: {wording.listed(names, 4)}."


def _differs(old: Row, new: Row) -> bool:
    """Two timings differ only if their intervals do not meet."""
    if "ends" in new:
        return old["ends"][1] < new["ends"][0] or new["ends"][1] < old["ends"][0]
    return old["words"] != new["words"]


def _compared(before: Run, now: Run) -> tuple[list[Row], str]:
    """The findings that differ, and the sentences that sum all up."""

    def by_subject(run: Run) -> dict[tuple[str, ...], Row]:
        return {(each["method"], each["where"], each["what"]): each for each in run["findings"]}

    old, new = by_subject(before), by_subject(now)
    common = [key for key in new if key in old]
    rows = [new[key] | {"before": old[key]["words"]} for key in common if _differs(old[key], new[key])]
    sentences = list(_causes(before, now)) or ["No method, matrix or protocol was changed."]
    for is_timed, things in ((False, "results of solves and counts"), (True, "timings")):
        if total := sum(("ends" in new[key]) == is_timed for key in common):
            differing = [label(row["method"]) for row in rows if ("ends" in row) == is_timed]
            whose = f", for {wording.listed(differing, 4)}" * bool(differing)
            verb = "differs" if len(differing) < 2 else "differ"
            how = " by more than the confidence intervals" * is_timed
            sentences.append(f"Of {total} {things}, {len(differing) or 'none'} {verb}{how}{whose}.")
    in_both = before["methods"].keys() & now["methods"].keys()
    alone = [each for key, each in (old | new).items() if key not in common and "ends" in each]
    if count := sum(label(each["method"]) in in_both for each in alone):
        timings = "1 timing is" if count == 1 else f"{count} timings are"
        sentences.append(f"{timings} not compared, as only one of the two runs allows a conclusion there.")
    return rows, " ".join(sentences)


def changes(task: Task) -> Table:
    now = _this_run(task)
    rows, sentence, caption = list[Row](), "", "No earlier run in this folder is on record."
    if before := _remembered(now):
        rows, sentence = _compared(before, now)
        when = before["written"][:16].replace("T", " at ")
        caption = f"The run before was on {when} UTC. Only what differs is listed. {intervals.HOW}"
    return Table(
        "What changed since the run before",
        caption,
        "method where what before now",
        [row | {"now": row["words"]} for row in rows],
        {"Method": method_label}
        | {key.capitalize(): column(key) for key in ("where", "what", "before", "now")},
        notes={"sentence": sentence},
        says_what_was_solved=False,
    )
