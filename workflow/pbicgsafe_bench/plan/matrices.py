"""The config's matrices: which are prepared, which can be had, and under which protocol each is solved."""

from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

from pbicgsafe_bench.config.matrices import RIGHT_HAND_SIDES
from pbicgsafe_bench.jobs import records
from pbicgsafe_bench.jobs.records import Record
from pbicgsafe_bench.plan import files
from pbicgsafe_bench.plan.supply import Supply
from pbicgsafe_bench.terms.methods import REPLACEMENT, peer, solvers_of
from pbicgsafe_bench.terms.systems import system

PANELS = 6
SMALL_RECORD = 10_000
"""Bytes. A record of a cause is smaller, and one with a long history need not be read."""


class Matrices(Supply):
    def __init__(self, config: dict[str, Any], wait: Callable[[], object] | None) -> None:
        """`wait` puts a question off until all are prepared. Inside a cluster's job they are, and it is None."""
        super().__init__(config["matrices"], files.prepared, config["mirror"], bool(wait))
        self.config, self._wait = config, wait
        self.is_planned = False
        """Whether this run's targets rest on any of them."""
        self.systems = {matrix.name: system(matrix.protocol) for matrix in self.by_slug.values()}
        self.prepared = [files.prepared(slug) for slug in self.by_slug]
        self._ready = {slug for slug in self.by_slug if not wait or self._is_prepared(slug)}

    def _is_prepared(self, slug: str) -> bool:
        """A known mistake counts as work to do, so that the run ends in its handler, and fails again."""
        if self.is_outdated(slug) or any(self.causes(slug).values()):
            return False
        return not self.config["require_all"] or records.read(files.prepared(slug))["available"]

    def causes(self, slug: str) -> dict[str, bool]:
        """Why this matrix, as it is now posed, was not solved; and whether that is the user's mistake."""
        if not (matrix := self.stored(slug)):
            return {}
        if not matrix["available"]:
            return {matrix["cause"]: True} if matrix.get("mistake") else {}
        found = {}
        for method in self.config["methods"]:
            path = Path(files.run(slug, method))
            run = records.read(path) if path.exists() and path.stat().st_size < SMALL_RECORD else {}
            if (
                "cause" in run
                and run["matrix"] == records.subject(matrix)
                and run["written"] >= matrix["written"]
                and run["settings"]["protocol"] == self.protocol(slug, [method])
                and run["settings"].get("peer") == peer(method, self.config["peers"])
            ):
                found[run["cause"]] = run["mistake"]
        return found

    def facts(self, slug: str) -> Record:
        """The prepared matrix's record."""
        self.is_planned = True
        if self._wait and slug not in self._ready:
            self._wait()
        return records.read(files.prepared(slug))

    def size(self, slug: str) -> tuple[int, int]:
        """Its rows and nonzeros. This does not wait, as Snakemake asks again before it starts a job."""
        record = self.stored(slug) or {}
        return record.get("n", 0), record.get("nnz", 0)

    def available(self, names: Iterable[str] | None = None) -> list[str]:
        """The slugs of the matrices that could be had: all of them, or those of these names."""
        slugs = {matrix.name: slug for slug, matrix in self.by_slug.items()}
        wanted = [slugs[name] for name in dict.fromkeys(slugs if names is None else names) if name in slugs]
        return [slug for slug in wanted if self.facts(slug)["available"]]

    def looks_solvable(self, slug: str) -> bool:
        """As far as the prepared matrix tells. Only a solve finds every obstacle."""
        facts, protocol = self.facts(slug), self.protocol(slug)
        obstacles = {
            "ones": facts.get("rows_sum_to_zero"),
            "own": not facts["has_rhs"] or facts.get("rhs_is_zero"),
        }
        needs_diagonal = protocol["preconditioner"] in ("sor", "ilu", "bjacobi", "asm")
        if obstacles.get(protocol["rhs"]) or (needs_diagonal and facts.get("zero_on_diagonal")):
            return False
        return "size" in protocol.get("rhs_file", ["size"])

    def is_complex(self, slug: str) -> bool:
        facts = self.facts(slug)
        has_complex_rhs = self.protocol(slug)["rhs"] == "own" and facts.get("rhs_is_complex", False)
        return facts.get("complex") or has_complex_rhs

    def awaited(self, wildcards: Any) -> list[str]:
        return [files.prepared(slug) for slug in self.available()]

    def ready(self) -> list[str]:
        """Those that were prepared, and available, when this run began."""
        return [slug for slug in self.by_slug if slug in self._ready and self.facts(slug)["available"]]

    def of_the_paper(self) -> list[str]:
        return [slug for slug in self.available() if self.by_slug[slug].paper_name]

    def solvable(self, *lists: Iterable[str] | None) -> list[str]:
        """Those of each list of names in turn that look solvable. None is all names."""
        slugs = dict.fromkeys(slug for names in lists for slug in self.available(names))
        return list(filter(self.looks_solvable, slugs))

    def panels(self, first: list[str]) -> list[str]:
        return self.solvable(first, [self.by_slug[slug].name for slug in self.of_the_paper()], None)[:PANELS]

    def records(self, name: str) -> Callable[[], list[str]]:
        return lambda: [files.record(slug, name) for slug in self.available()]

    def protocol(self, slug: str, methods: Sequence[str] = ()) -> dict[str, Any]:
        """The part of a matrix's protocol that these methods depend on."""
        protocol = dict(self.by_slug[slug].protocol)
        if all(each["name"] != REPLACEMENT for each in solvers_of(methods, self.config["peers"]).values()):
            del protocol["replace_every"], protocol["replace_until"]
        if protocol["rhs"] != "random":
            del protocol["seed"]
        if protocol["rhs"] not in RIGHT_HAND_SIDES:
            protocol["rhs_file"] = files.stamps([Path(protocol["rhs"])])[0]
            if "rhs_variable" in (source := self.by_slug[slug].source):
                protocol["rhs_variable"] = source["rhs_variable"]
        return protocol
