"""The timing jobs: on which matrix, on how many ranks, and how those are started."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

from pbicgsafe_bench.config import launcher_words
from pbicgsafe_bench.plan import paths
from pbicgsafe_bench.plan.paths import encode
from pbicgsafe_bench.plan.requests import Size
from pbicgsafe_bench.provenance import usable_cores

if TYPE_CHECKING:
    from pbicgsafe_bench.plan import Plan

MOST_SOLUTION_REPEATS = 3


class Timings:
    def __init__(self, plan: "Plan", cores: int) -> None:
        self.plan, self.config, self.cluster = plan, plan.config["timing"], plan.config["cluster"]
        self.cores_per_rank = 1 + self.config["async_progress"]
        self.threads = self.cores_per_rank if plan.on_cluster else cores
        self.machine_cores = usable_cores()

    def slug(self) -> str | None:
        """The first available of `timing.matrices`, or else of all matrices."""
        return next(iter(self.plan.available(self.config["matrices"]) or self.plan.available()), None)

    def timed_matrix(self, wildcards: Any) -> str:
        return paths.prepared(str(self.slug()))

    def scaling_matrix(self, wildcards: Any) -> list[str]:
        return [self.timed_matrix(wildcards)] if wildcards.study == "strong" else []

    def fitting(self, counts: list[int]) -> list[int]:
        return sorted(count for count in counts if self.plan.on_cluster or count <= self.machine_cores)

    def skipped(self) -> list[int]:
        return sorted(set(self.config["ranks"]) - set(self.fitting(self.config["ranks"])))

    def scaling_records(self, study: str) -> list[str]:
        if study == "strong" and self.slug() is None:
            return []
        unit = "nodes" if self.plan.on_cluster else "ranks"
        counts = self.fitting(self.cluster["nodes"] if self.plan.on_cluster else self.config["ranks"])
        return [paths.record("scaling", f"{study}-{unit}-{count}") for count in counts]

    def other_records(self, study: str) -> list[dict[str, Any]]:
        """A cluster's timings, seen from one machine, or the reverse. They are shown, and never run again."""
        unit = "ranks" if self.plan.on_cluster else "nodes"
        return paths.stamps(sorted(Path().glob(paths.record("scaling", f"{study}-{unit}-*"))))

    def latency_records(self) -> list[str]:
        counts = (
            self.fitting(self.plan.config["latency"]["ranks"])
            if self.slug() and self.plan.own_methods
            else []
        )
        return [paths.record("latency", f"ranks-{count}") for count in counts]

    def _launch(self, size: Size) -> dict[str, Any]:
        launcher = None
        if self.plan.on_cluster:
            # A job of one task is inside an srun already, and a second one would wait for it for ever.
            numbers = {"ranks": size.ranks, "nodes": size.nodes, "ranks_per_node": size.ranks // size.nodes}
            words = launcher_words(self.cluster["launcher"], **numbers, cores_per_rank=self.cores_per_rank)
            launcher = words if size.ranks > 1 else []
        async_progress = self.config["async_progress"]
        return {
            "ranks": size.ranks,
            "nodes": size.nodes,
            "launcher": launcher,
            "async_progress": async_progress,
        }

    def scaling_size(self, wildcards: Any) -> Size:
        count, solves = int(wildcards.number), (self.config["repeats"] + 1) * len(self.plan.methods)
        nodes, ranks = (
            (count, count * self.cluster["ranks_per_node"]) if wildcards.unit == "nodes" else (1, count)
        )
        if wildcards.study == "weak":
            return Size.of_grid(
                self.config["weak_grid"], solves * self.config["weak_iterations"], ranks, nodes
            )
        facts = self.plan.facts(str(self.slug()))
        return Size(facts["n"], facts["nnz"], solves * self.config["maxiter"], ranks, nodes)

    def scaling_settings(self, wildcards: Any) -> str:
        own: dict[str, Any]
        if wildcards.study == "weak":
            # The iterations needed grow with the problem, so weak scaling times a fixed number of them.
            protocol = {"rtol": 0.0, "maxiter": self.config["weak_iterations"]}
            own = {
                "grid": self.config["weak_grid"],
                "protocol": protocol | {"preconditioner": "none", "safeguards": False},
            }
        else:
            protocol = self.plan.protocol(str(self.slug()), self.plan.methods)
            own = {"protocol": protocol | {"maxiter": min(protocol["maxiter"], self.config["maxiter"])}}
        launch = self._launch(self.scaling_size(wildcards))
        common = {"methods": self.plan.methods, "repeats": self.config["repeats"], "launch": launch}
        return encode(study=wildcards.study, unit=wildcards.unit, **common, **own)

    def _solution_repeats(self, slug: str) -> int:
        return min(MOST_SOLUTION_REPEATS, self.config["repeats"], self.plan.ensemble_size(slug))

    def solution_size(self, wildcards: Any) -> Size:
        slug, facts = wildcards.matrix, self.plan.facts(wildcards.matrix)
        solves = self._solution_repeats(slug) * len(self.plan.methods)
        return Size(facts["n"], facts["nnz"], solves * self.plan.matrices[slug].protocol["maxiter"])

    def solution_settings(self, wildcards: Any) -> str:
        return encode(
            protocol=self.plan.protocol(wildcards.matrix, self.plan.methods),
            repeats=self._solution_repeats(wildcards.matrix),
            launch=self._launch(self.solution_size(wildcards)),
        )

    def latency_size(self, wildcards: Any) -> Size:
        facts, sweep = self.plan.facts(str(self.slug())), self.plan.config["latency"]
        iterations = 6 * len(self.plan.methods) * sweep["samples"] * (len(sweep["products"]) + 2)
        return Size(facts["n"], facts["nnz"], iterations, int(wildcards.number))

    def latency_settings(self, wildcards: Any) -> str:
        sweep, methods = self.plan.config["latency"], self.plan.own_methods
        return encode(
            methods=methods,
            protocol=self.plan.protocol(str(self.slug()), methods),
            products=sweep["products"],
            samples=sweep["samples"],
            rounds=sweep["rounds"],
            launch=self._launch(self.latency_size(wildcards)),
        )
