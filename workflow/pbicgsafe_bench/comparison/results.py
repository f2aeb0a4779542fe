"""What should repeat in a run of the workflow, filed under what was solved and not under the code that solved it."""

import base64
import hashlib
import json
import math
import struct
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import PurePath
from typing import Any

from pbicgsafe_bench.jobs.records import Record
from pbicgsafe_bench.jobs.task import checksum
from pbicgsafe_bench.terms import methods
from pbicgsafe_bench.terms.outcomes import stopped, succeeded
from pbicgsafe_bench.terms.systems import as_run

RUN = "run"
KINDS = {
    RUN: "single solve",
    "ensemble": "ensemble",
    "replacement_study": "study of residual replacement",
    "protocol_study": "study of other protocols",
    "opening_study": "study of the first iterations",
}
"""The kinds of record that hold solves, and what a reader calls each."""
BITS, DIGITS = "bits", "digits"
"""How precisely a history is known. The records of earlier releases hold six digits of each residual."""
TIMED_VERDICTS = {"faster_on_nodes"}
_SWEPT = {"replacement_study": ("replace_every", "replace_until"), "protocol_study": ("scaling", "rtol")}
_MEASURED = {"status", "iterations", "matvecs", "true_residual", "cause"}
"""Any other field of a study's row says which solve it is."""


def _without_code(peer: Any) -> Any:
    """A user's solver is the same method after an edit, and in another folder."""
    if not isinstance(peer, dict):
        return peer
    kept = {key: _without_code(value) for key, value in peer.items() if key != "sha256"}
    is_a_file = peer.get("library") in (methods.PYTHON, methods.PLAIN)
    return kept | ({"name": PurePath(peer["name"]).name} if is_a_file else {})


def posed(record: Record, method: str | None, peer: methods.Peer | None) -> dict[str, Any]:
    """The matrix, the protocol and the method. Two results are compared only if these agree."""
    matrix, left_out = record["matrix"], ("rhs_file", *_SWEPT.get(record["kind"], ()))
    protocol = {key: value for key, value in record["settings"]["protocol"].items() if key not in left_out}
    protocol["rhs"] = PurePath(protocol.get("rhs", "ones")).name
    found = {"matrix": matrix["sha256"] or matrix["name"], "block_size": matrix.get("block_size", 1)}
    found |= {"protocol": protocol, "method": method}
    is_custom = method and peer and peer != methods.described(method)
    return found | ({"peer": _without_code(peer)} if is_custom else {})


@dataclass
class History:
    """For each precision: the residuals, eight bytes each, or else only their `marks`."""

    length: int
    residuals: dict[str, bytes] = field(default_factory=dict)
    stored_marks: dict[str, list[str]] = field(default_factory=dict)

    @staticmethod
    def of(run: Record) -> "History":
        rounded = [math.nan if each is None else each for each in run["residuals"]]
        residuals = {DIGITS: struct.pack(f"<{len(rounded)}d", *rounded)}
        if "exact_residuals" in run:
            residuals[BITS] = base64.b64decode(run["exact_residuals"], validate=True)
            if len(residuals[BITS]) != len(residuals[DIGITS]):
                raise ValueError("the exact residuals are not as many as the rounded ones")
        return History(len(rounded), residuals)

    @property
    def precisions(self) -> set[str]:
        return {*self.residuals, *self.stored_marks}

    @property
    def ends(self) -> list[int]:
        """The powers of two below its length, and then its length."""
        return [2**power for power in range(max(0, self.length - 1).bit_length())] + [self.length]

    def marks(self, precision: str) -> list[str]:
        """A checksum of the residuals before each of the `ends`. The last one, of them all, is the longest."""
        if precision in self.stored_marks:
            return self.stored_marks[precision]
        *early, whole = (
            hashlib.sha256(self.residuals[precision][: 8 * end]).hexdigest() for end in self.ends
        )
        return [*(each[:4] for each in early), whole[:16]]


@dataclass
class Solves:
    """Those of one record."""

    kind: str
    matrix: str
    """Its name, which is only for readers."""
    posed: dict[str, Any]
    counts: dict[str, list[Any]]
    """Each solve's status, iterations and products, under the words that tell it from the others."""
    history: History | None = None
    rhs_sha256: str | None = None
    """Of a right-hand side from a file."""

    @property
    def key(self) -> str:
        return json.dumps([self.kind, self.posed], sort_keys=True)

    @property
    def method(self) -> str:
        """For readers. It is empty for a study."""
        if not (method := self.posed["method"]):
            return ""
        m = as_run(self.posed).get("replace_every")
        return methods.label(method) + (f" with m = {m}" if m else "")


def _count(row: dict[str, Any], rtol: float) -> list[Any]:
    """The true residual enters only through whether it bears the solver out, as its last bits may differ."""
    status = row.get("status")
    if status and stopped(status) and not succeeded(status, row["true_residual"], rtol):
        status = "false convergence"
    # A solve that did not return has no counts, and the study of protocols keeps only the iterations.
    numbers = (row["iterations"] if "matvecs" in row or not status else None, row.get("matvecs"))
    if not all(isinstance(each, int | None) for each in numbers) or not isinstance(status, str | None):
        raise TypeError("these are no counts")
    return [status, *numbers]


def _which(row: dict[str, Any]) -> str:
    given = (key for key in row if key not in _MEASURED and row[key] is not None)
    return ", ".join(f"{'right-hand side' if key == 'member' else key} {row[key]}" for key in given)


def solves_in(record: Record) -> Solves | None:
    """None if it holds none that should repeat. Whether a solve has timed out depends on the machine."""
    kind, settings = record["kind"], record["settings"]
    if kind == "obstacle" and "method" in settings and "size" not in settings:
        kind, rows = RUN, {"": {"status": record.get("status") or "not solved"}}
    elif kind == RUN:
        rows = {"": record}
    elif kind == "opening_study":  # it keeps residuals, and no counts
        sums = (f"residuals with the checksum {checksum(each)[:8]}" for each in record["residuals"])
        rows = {_which({"member": member}): {"status": words} for member, words in enumerate(sums)}
    elif kind in KINDS:
        rows = {_which(row): row for row in record["counts" if kind == "protocol_study" else "runs"]}
    else:
        return None
    rtol, matrix = as_run(settings)["rtol"], record["matrix"]
    counts = {which: _count(row, rtol) for which, row in rows.items() if row.get("status") != "timed out"}
    history = History.of(record) if record["kind"] == RUN else None
    what = posed(record, settings.get("method"), settings.get("peer"))
    return Solves(kind, matrix["name"], what, counts, history, matrix.get("rhs_sha256")) if counts else None


@dataclass
class Verdict:
    claim: str
    words: list[str]
    """The verdict, and then the finer finding if the table has one."""
    basis: str
    """A checksum of its rule, and of which solves it rests on."""


def _evidence(table: Record, matrix: str | None) -> list[str]:
    """The solves under a table, of the paper's methods on this matrix, or else on any of the paper's."""
    found = set()
    for source in (source for source in table["sources"] if source["kind"] in KINDS):
        settings, subject = source["settings"], source["matrix"]
        is_the_papers = not settings.get("peer") and settings.get("method") != methods.OWN
        if (
            is_the_papers
            and subject["paper_name"]
            and matrix in (None, subject["name"], subject["paper_name"])
        ):
            what = posed(source, settings.get("method"), None)
            found.add(checksum(source["kind"], what, settings.get("size"), settings.get("sweep")))
    return sorted(found)


def verdicts_in(rows: Iterable[dict[str, str]], table: Record) -> dict[str, Verdict]:
    """Of the table on the paper's claims, or of that on its iteration counts."""
    found = {}
    for row in rows:
        name = row.get("id") or f"{row['matrix']} {row['method']}"
        claim = (
            row.get("claim") or f"The published count of {methods.label(row['method'])} on {row['matrix']}"
        )
        words = [row["verdict"], *filter(None, [row.get("finding")])]
        basis = checksum(row.get("rule"), _evidence(table, row.get("matrix")))[:16]
        found[name] = Verdict(claim, words, basis)
    return found


@dataclass
class Results:
    name: str
    """What readers call this side of a comparison."""
    solves: dict[str, Solves] = field(default_factory=dict)
    verdicts: dict[str, Verdict] = field(default_factory=dict)
    timings: dict[str, tuple[str, dict[str, Any]]] = field(default_factory=dict)
    """What was timed, in words, and the samples."""
    remarks: list[str] = field(default_factory=list)

    def add(self, record: Record) -> None:
        if solves := solves_in(record):
            # Two studies of one kind may have solved one system, each with its own settings.
            self.solves.setdefault(solves.key, solves).counts.update(solves.counts)
        elif record["kind"] in ("time_to_solution", "scaling"):
            self._add_timings(record)

    def _add_timings(self, record: Record) -> None:
        ranks, machines, study = record["ranks"], record.get("machines", 1), record["settings"].get("study")
        where = f"{study} scaling, {ranks} rank{'s' * (ranks > 1)}" if study else "time to solution"
        where += f" on {machines} machines" * (machines > 1)
        for method, timed in record["methods"].items():
            what = posed(record, method, record["settings"].get("peers", {}).get(method))
            key = checksum(where, what, record["matrix"].get("rhs_sha256"))
            samples = {"seconds": list(map(float, timed["seconds"])), "calm": timed.get("calm", True)}
            self.timings[key] = f"{record['matrix']['name']}, {where}: {methods.label(method)}", samples
