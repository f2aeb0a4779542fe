"""The solves: single runs, ensembles and studies."""

from typing import Any

from pbicgsafe.names import METHODS
from pbicgsafe_bench.config import names
from pbicgsafe_bench.jobs.sources import code
from pbicgsafe_bench.plan import files
from pbicgsafe_bench.plan.files import record
from pbicgsafe_bench.plan.matrices import Matrices
from pbicgsafe_bench.terms.methods import PAPER_FOUR, REPLACEMENT, Peer, has_users_code, of_the_library, peer


class Solves:
    def __init__(self, matrices: Matrices) -> None:
        self.matrices, self.config, self.methods = matrices, matrices.config, matrices.config["methods"]
        self.own_methods = [method for method in self.methods if method in METHODS]
        self.library_methods = of_the_library(self.methods, self.config["peers"])
        """With those that go by a label."""
        self.traced_methods = list(dict.fromkeys([*PAPER_FOUR, *self.own_methods]))

    def method(self, wildcards: Any) -> str:
        name = wildcards.run.partition("@")[0]
        return next((method for method in self.methods if names.slug(method) == name), name)

    def peer(self, wildcards: Any) -> Peer | None:
        return peer(self.method(wildcards), self.config["peers"])

    def code(self, wildcards: Any) -> dict[str, Any]:
        """Of the job, and of its method if that is the library's."""
        return code("experiments.solve", *of_the_library([self.method(wildcards)], self.config["peers"]))

    def limit(self, wildcards: Any) -> dict[str, Any] | None:
        """On the seconds of a solve, for a job that holds a user's code. A timing job holds that of all methods."""
        solvers = [self.peer(wildcards)] if hasattr(wildcards, "run") else self.config["peers"].values()
        return {"seconds": self.config["seconds"]} if has_users_code(*solvers) else None

    def protocol(self, wildcards: Any) -> dict[str, Any]:
        method, m = self.method(wildcards), wildcards.run.partition("@")[2]
        return self.matrices.protocol(wildcards.matrix, [method]) | ({"replace_every": int(m)} if m else {})

    def runs_of(self, slug: str) -> list[str]:
        return [files.run(slug, method) for method in self.methods]

    def runs(self, wildcards: Any) -> list[str]:
        return [path for slug in self.matrices.available() for path in self.runs_of(slug)]

    def size(self, slug: str) -> int:
        """Of its ensembles, the single run included."""
        cost = max(1, self.matrices.size(slug)[1]) * self.matrices.protocol(slug)["maxiter"]
        return max(1, min(self.config["ensemble"]["size"], int(self.config["ensemble"]["budget"] // cost)))

    def ensemble_size(self, wildcards: Any) -> int:
        return self.size(wildcards.matrix)

    def _ensembles(self, slugs: list[str]) -> list[str]:
        several = [slug for slug in slugs if self.size(slug) > 1]
        return [files.run(slug, method, "ensembles") for slug in several for method in self.methods]

    def ensembles(self, wildcards: Any) -> list[str]:
        return self._ensembles(self.matrices.available())

    def ready(self, wildcards: Any) -> list[str]:
        """The records of the matrices that are prepared already."""
        slugs = self.matrices.ready()
        others = ["condition", *["time"] * self.config["timing"]["enabled"]]
        each = [self.runs_of(slug) + [record(slug, name) for name in others] for slug in slugs]
        return [path for paths in each for path in paths] + self._ensembles(slugs)

    def other_periods(self, wildcards: Any) -> list[int]:
        """The values of m that only the replacement figure asks for."""
        matrix, panels = self.matrices.by_slug[wildcards.matrix], self.config["figures"]["replacement"]
        own = {matrix.protocol["replace_every"]} if REPLACEMENT in self.methods else set()
        return sorted({panel["m"] for panel in panels if panel["matrix"] == matrix.name} - own)

    def history_runs(self, wildcards: Any) -> list[str]:
        others = [
            record(wildcards.matrix, "runs", f"{REPLACEMENT}@{m}") for m in self.other_periods(wildcards)
        ]
        return self.runs_of(wildcards.matrix) + others

    def sweep(self, study: str) -> dict[str, Any]:
        return {key: value for key, value in self.config["studies"][study].items() if key != "matrices"}

    def listed(self, study: str) -> list[str]:
        return self.matrices.available(self.config["studies"][study]["matrices"])

    def replacement_studies(self, wildcards: Any) -> list[str]:
        return [record(slug, "studies", "replacement") for slug in self.listed("replacement")]

    def replacement_runs(self, wildcards: Any) -> int:
        sweep = self.sweep("replacement")
        return len(sweep["replace_every"]) * len(sweep["replace_until"]) * sweep["runs"]

    def protocol_studies(self, wildcards: Any) -> list[str]:
        slugs = dict.fromkeys(self.listed("protocol") + self.matrices.of_the_paper())
        return [record(slug, "studies", "protocol") for slug in slugs]

    def protocol_runs(self, wildcards: Any) -> int:
        return len(self.sweep("protocol")["scaling"]) * len(PAPER_FOUR)

    def papers_runs(self, wildcards: Any) -> list[str]:
        return [files.run(wildcards.matrix, method) for method in PAPER_FOUR if method in self.methods]
