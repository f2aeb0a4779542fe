"""The timing jobs: on which matrix, on how many ranks, and how those are started."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from pbicgsafe_bench.config import launcher_words
from pbicgsafe_bench.plan import files
from pbicgsafe_bench.plan.requests import Size
from pbicgsafe_bench.plan.solves import Solves
from pbicgsafe_bench.stack.cores import usable_cores

MOST_SOLUTION_REPEATS = 3


def _study(wildcards: Any) -> str:
    return "weak" if wildcards.table == "weak_scaling" else "strong"


class Timings:
    def __init__(self, solves: Solves, on_cluster: bool) -> None:
        self.solves, self.matrices, self.on_cluster = solves, solves.matrices, on_cluster
        self.config, self.cluster, self.sweep = (
            solves.config[key] for key in ("timing", "cluster", "latency")
        )
        self.machine_cores = usable_cores()
        self.skipped = sorted(set(self.config["ranks"]) - set(self._fitting(self.config["ranks"])))

    def _fitting(self, counts: list[int]) -> list[int]:
        return sorted(count for count in counts if self.on_cluster or count <= self.machine_cores)

    def slug(self) -> str:
        """The first available of `timing.matrices`, or else of all matrices. Empty if there is none."""
        return next(iter(self.matrices.available(self.config["matrices"]) or self.matrices.available()), "")

    def matrix(self, wildcards: Any) -> str:
        return files.prepared(self.slug())

    def launch(self, size_of: Callable[[Any], Size]) -> Callable[[Any], dict[str, Any]]:
        def launch(wildcards: Any) -> dict[str, Any]:
            size, launcher, thread = size_of(wildcards), None, self.config["async_progress"]
            numbers = {"ranks": size.ranks, "nodes": size.nodes}
            if self.on_cluster:
                each = {"ranks_per_node": size.ranks // size.nodes, "cores_per_rank": 1 + thread}
                # A job of one task is inside an srun already, and a second one would wait for it for ever.
                words = launcher_words(self.cluster["launcher"], **numbers, **each)
                launcher = words if size.ranks > 1 else []
            return numbers | {"launcher": launcher, "async_progress": thread}

        return launch

    def _size(self, slug: str, iterations: int, ranks: int = 1, nodes: int = 1) -> Size:
        facts = self.matrices.facts(slug)
        return Size(facts["n"], facts["nnz"], iterations * len(self.solves.methods), ranks, nodes)

    def scaling_records(self, wildcards: Any) -> list[str]:
        study, unit = _study(wildcards), "nodes" if self.on_cluster else "ranks"
        counts = self._fitting((self.cluster if self.on_cluster else self.config)[unit])
        return [
            files.record("scaling", f"{study}-{unit}-{n}") for n in counts if study == "weak" or self.slug()
        ]

    def other_records(self, wildcards: Any) -> list[dict[str, Any]]:
        """A cluster's timings, seen from one machine, or the reverse. They are shown, and never run again."""
        unit = "ranks" if self.on_cluster else "nodes"
        return files.stamps(sorted(Path().glob(files.record("scaling", f"{_study(wildcards)}-{unit}-*"))))

    def scaling_matrix(self, wildcards: Any) -> list[str]:
        return [self.matrix(wildcards)] if wildcards.study == "strong" else []

    def scaling_grid(self, wildcards: Any) -> list[int] | None:
        return self.config["weak_grid"] if wildcards.study == "weak" else None

    def scaling_size(self, wildcards: Any) -> Size:
        count, solves = int(wildcards.number), self.config["repeats"] + 1
        layout = (count * self.cluster["ranks_per_node"], count) if wildcards.unit == "nodes" else (count, 1)
        if grid := self.scaling_grid(wildcards):
            return Size.of_grid(
                grid, solves * len(self.solves.methods) * self.config["weak_iterations"], *layout
            )
        return self._size(self.slug(), solves * self.config["maxiter"], *layout)

    def scaling_protocol(self, wildcards: Any) -> dict[str, Any]:
        if wildcards.study == "weak":
            # The iterations needed grow with the problem, so weak scaling times a fixed number of them.
            fixed = {"rtol": 0.0, "preconditioner": "none", "safeguards": False}
            return fixed | {"maxiter": self.config["weak_iterations"]}
        protocol = self.matrices.protocol(self.slug(), self.solves.methods)
        return protocol | {"maxiter": min(protocol["maxiter"], self.config["maxiter"])}

    def solution_repeats(self, wildcards: Any) -> int:
        return min(MOST_SOLUTION_REPEATS, self.config["repeats"], self.solves.size(wildcards.matrix))

    def solution_size(self, wildcards: Any) -> Size:
        maxiter = self.matrices.protocol(wildcards.matrix)["maxiter"]
        return self._size(wildcards.matrix, self.solution_repeats(wildcards) * maxiter)

    def latency_records(self, wildcards: Any) -> list[str]:
        counts = self._fitting(self.sweep["ranks"]) if self.slug() and self.solves.own_methods else []
        return [files.record("latency", f"ranks-{count}") for count in counts]

    def latency_size(self, wildcards: Any) -> Size:
        iterations = 6 * self.sweep["samples"] * (len(self.sweep["products"]) + 2)
        return self._size(self.slug(), iterations, int(wildcards.number))
