"""The solves: single runs, ensembles and studies."""

import re
from collections.abc import Iterable, Sequence
from typing import Any

from pbicgsafe_bench.config import names
from pbicgsafe_bench.jobs.sources import code
from pbicgsafe_bench.jobs.task import Task, users_last
from pbicgsafe_bench.plan import files
from pbicgsafe_bench.plan.files import record
from pbicgsafe_bench.plan.matrices import Matrices
from pbicgsafe_bench.project import published
from pbicgsafe_bench.terms.methods import (
    PAPER_FOUR,
    REPLACEMENT,
    Peer,
    of_the_library,
    peer,
    solvers_of,
    users_code,
    why_not_watched,
)

LARGE_NONZEROS, LARGE_WORK = 500_000, 2e10
"""Beyond either, each solve or ensemble is a job of its own. The work is one's nonzeros times its most iterations."""
OPENING = 100
"""The iterations for which p-BiCGSafe is followed beside ssBiCGSafe2, to see how long they agree."""
RUNS, ENSEMBLES = "runs", "ensembles"
_SOLVE = re.compile(rf"results/records/([^/]+)/({RUNS}|{ENSEMBLES})/[^/]+\.json")


class Solves:
    def __init__(self, matrices: Matrices) -> None:
        self.matrices, self.config, self.methods = matrices, matrices.config, matrices.config["methods"]
        self.library_methods = of_the_library(self.methods, self.config["peers"])
        """With those that go by a label."""

    def watched(self, solvers: dict[str, Peer]) -> dict[str, Any]:
        """The settings of a task for those of these whose reductions can be counted and delayed."""
        found = {method: solver for method, solver in solvers.items() if not why_not_watched(solver)}
        return {"methods": list(found), "peers": found, "limit": self.limit(*found.values())}

    def traced(self) -> dict[str, Any]:
        """The settings of the trace. The costs that it counts do not depend on the preconditioner."""
        return self.watched(solvers_of(PAPER_FOUR, {}) | self.config["listed"])

    def limit(self, *solvers: Peer | None) -> dict[str, Any] | None:
        """On the seconds of a solve, for a task that holds a user's code."""
        return {"seconds": self.config["seconds"]} if users_code(*solvers) else None

    def size(self, slug: str, iterations: int | None = None) -> int:
        """Of its ensembles, the single run included. The budget allows more runs if they are cut to `iterations`."""
        limits = self.config["ensemble"]
        return max(1, min(limits["size"], int(limits["budget"] // self._work(slug, iterations))))

    def _work(self, slug: str, iterations: int | None = None) -> int:
        return max(1, self.matrices.size(slug)[1]) * (iterations or self.matrices.protocol(slug)["maxiter"])

    def _task(self, slug: str, kind: str, run: str) -> Task:
        name, _, m = run.partition("@")
        method = next((method for method in self.methods if names.slug(method) == name), name)
        solver, is_single = peer(method, self.config["peers"]), kind == RUNS
        settings = {
            "method": method,
            "peer": solver,
            "protocol": self.matrices.protocol(slug, [method]) | ({"replace_every": int(m)} if m else {}),
            "limit": self.limit(solver),
            "users_code": users_code(solver),
            "code": code("experiments.solve", *of_the_library([method], self.config["peers"])),
        } | ({} if is_single else {"size": self.size(slug)})
        function, rule = ("single", "solve_system") if is_single else ("ensemble", "solve_ensemble")
        log = f"logs/{rule}/{slug}/{run}.log" if settings["limit"] else None
        inputs, outputs = [files.prepared(slug)], [record(slug, kind, run)]
        return Task(settings, inputs, outputs, f"experiments.solve:{function}", log)

    def tasks(self, wildcards: Any) -> list[Task]:
        """Of a job whose `batch` is all the matrix's runs or ensembles, or one of them."""
        slug, (kind, _, run) = wildcards.matrix, wildcards.batch.partition("/")
        if run:
            return [self._task(slug, kind, run)]
        runs = [*map(names.slug, self.methods), *(self._other_runs(slug) if kind == RUNS else ())]
        return files.indexed(users_last(self._task(slug, kind, run) for run in runs), record(slug, kind))

    def count(self, wildcards: Any) -> int:
        """The solves of that job."""
        return sum(task.settings.get("size", 1) for task in self.tasks(wildcards) if task.settings)

    def is_large(self, wildcards: Any) -> bool:
        """Whether long jobs on its matrix would crowd each other out of the cache, if they shared a core."""
        return self.matrices.size(wildcards.matrix)[1] > LARGE_NONZEROS

    def via(self, paths: Iterable[object]) -> list[str]:
        """What a rule asks Snakemake for, to get these files. A small matrix's solves come from one job."""

        def asked(path: str) -> str:
            if not (found := _SOLVE.fullmatch(path)):
                return path
            slug, kind = found.groups()
            work = self._work(slug) * (self.size(slug) if kind == ENSEMBLES else 1)
            is_large = self.matrices.facts(slug).get("nnz", 0) > LARGE_NONZEROS or work > LARGE_WORK
            return path if is_large else record(slug, kind)

        return list(dict.fromkeys(asked(str(path)) for path in paths))

    def runs(self, slugs: list[str] | None = None, among: Sequence[str] | None = None) -> list[str]:
        """Of these matrices, or of all that can be had; and of the config's methods that are `among` these."""
        methods = self.methods if among is None else [method for method in among if method in self.methods]
        slugs = self.matrices.available() if slugs is None else slugs
        return [files.run(slug, method) for slug in slugs for method in methods]

    def with_runs(self, slug: str, among: Sequence[str] | None = None) -> list[str]:
        return [files.prepared(slug), *self.runs([slug], among)]

    def ensembles(self, slugs: list[str] | None = None) -> list[str]:
        slugs = self.matrices.available() if slugs is None else slugs
        several = [slug for slug in slugs if self.size(slug) > 1]
        return [files.run(slug, method, ENSEMBLES) for slug in several for method in self.methods]

    def ready(self, wildcards: Any) -> list[str]:
        """The records of the matrices that are prepared already."""
        slugs, others = self.matrices.ready(), ["condition", *["time"] * self.config["timing"]["enabled"]]
        once = [record(slug, name) for slug in slugs for name in others]
        return self.via(self.runs(slugs) + self.ensembles(slugs) + once)

    def other_periods(self, slug: str) -> list[int]:
        """The values of m that only the replacement figure asks for."""
        matrix, panels = self.matrices.by_slug[slug], self.config["figures"]["replacement"]
        own = {matrix.protocol["replace_every"]} if REPLACEMENT in self.methods else set()
        return sorted({panel["m"] for panel in panels if panel["matrix"] == matrix.name} - own)

    def _other_runs(self, slug: str) -> list[str]:
        return [f"{REPLACEMENT}@{m}" for m in self.other_periods(slug)]

    def history_runs(self, slug: str) -> list[str]:
        return self.runs([slug]) + [record(slug, RUNS, run) for run in self._other_runs(slug)]

    def sweep(self, study: str) -> dict[str, Any]:
        return {key: value for key, value in self.config["studies"][study].items() if key != "matrices"}

    def listed(self, study: str) -> list[str]:
        return self.matrices.available(self.config["studies"][study]["matrices"])

    def replacement_studies(self) -> list[str]:
        return [record(slug, "studies", "replacement") for slug in self.listed("replacement")]

    def replacement_runs(self, wildcards: Any) -> int:
        sweep = self.sweep("replacement")
        return len(sweep["replace_every"]) * len(sweep["replace_until"]) * sweep["runs"]

    def replacement_sweeps(self) -> list[str]:
        slugs = self.listed("replacement_sweep") if REPLACEMENT in self.methods else []
        return [record(slug, "studies", "replacement_sweep") for slug in slugs]

    def even_sweep(self, wildcards: Any) -> dict[str, Any]:
        """The settings for M in equal steps over its whole range, at the paper's m if it gives one."""
        matrix, steps = self.matrices.by_slug[wildcards.matrix], self.sweep("replacement_sweep")["steps"]
        m = published()["rescued"].get(matrix.paper_name, matrix.protocol["replace_every"])
        limits = sorted({matrix.protocol["maxiter"] * step // steps for step in range(steps + 1)})
        sweep = {"replace_every": [m], "replace_until": [*limits, None], "runs": self.size(wildcards.matrix)}
        return self._of_a_study(wildcards.matrix) | {"sweep": sweep}

    def even_sweep_runs(self, wildcards: Any) -> int:
        return (self.sweep("replacement_sweep")["steps"] + 1) * self.size(wildcards.matrix)

    def _of_a_study(self, slug: str) -> dict[str, Any]:
        return {
            "protocol": self.matrices.protocol(slug),
            "paper_name": self.matrices.by_slug[slug].paper_name,
        }

    def opening_studies(self) -> list[str]:
        slugs = self.matrices.of_the_paper() if set(PAPER_FOUR[:2]) <= set(self.methods) else []
        return [record(slug, "studies", "opening") for slug in slugs]

    def opening(self, wildcards: Any) -> dict[str, Any]:
        runs = self.size(wildcards.matrix, 2 * OPENING)
        return self._of_a_study(wildcards.matrix) | {"iterations": OPENING, "runs": runs}

    def protocol_studies(self) -> list[str]:
        slugs = dict.fromkeys(self.listed("protocol") + self.matrices.of_the_paper())
        return [record(slug, "studies", "protocol") for slug in slugs]

    def protocol_runs(self, wildcards: Any) -> int:
        return len(self.sweep("protocol")["scaling"]) * len(PAPER_FOUR)
