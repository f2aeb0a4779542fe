"""The timing jobs: on which matrix, on how many ranks, and how those are started."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from types import SimpleNamespace
from typing import Any

from pbicgsafe_bench.config import launcher_words
from pbicgsafe_bench.jobs import records, sources
from pbicgsafe_bench.jobs.records import Record
from pbicgsafe_bench.plan import files, kept
from pbicgsafe_bench.plan.requests import Size
from pbicgsafe_bench.plan.solves import Solves
from pbicgsafe_bench.stack.cores import usable_cores
from pbicgsafe_bench.terms.methods import why_not_on_ranks

MOST_SOLUTION_REPEATS = 3


class Timings:
    def __init__(self, solves: Solves, on_cluster: bool) -> None:
        self.solves, self.matrices, self.on_cluster = solves, solves.matrices, on_cluster
        self.config, self.cluster, self.sweep = (
            solves.config[key] for key in ("timing", "cluster", "latency")
        )
        self.solvers = solves.config["timed"]
        self.methods, self.swept = list(self.solvers), solves.watched(self.solvers)
        self.baselines = {name: each for name, each in self.solvers.items() if name not in solves.methods}
        """Those that are timed only to be compared with."""
        self.machine_cores = usable_cores()
        asked = self.config["ranks"] if self.config["enabled"] else []
        self.skipped = sorted(set(asked) - set(self._fitting(asked)))

    def _fitting(self, counts: list[int]) -> list[int]:
        return sorted(count for count in counts if self.on_cluster or count <= self.machine_cores)

    def candidates(self) -> list[str]:
        """For timing: `timing.matrices` and then the rest, up to the first that is sure to be solvable."""
        found: list[str] = []
        for names in (self.config["matrices"], None):
            for slug in self.matrices.solvable(names):
                if slug in found or self.matrices.is_complex(slug):  # the ranks have a real PETSc
                    continue
                found.append(slug)
                protocol = self.matrices.protocol(slug)
                if "rhs_file" not in protocol and protocol["preconditioner"] in ("none", "jacobi"):
                    return found
        return found

    def slug(self) -> str:
        """The likely one. Empty if there is none."""
        return next(iter(self.candidates()), "")

    def matrix(self, wildcards: Any) -> list[str]:
        return list(map(files.prepared, self.candidates()))

    def launch(self, size_of: Callable[[Any], Size]) -> Callable[[Any], dict[str, Any]]:
        def launch(wildcards: Any) -> dict[str, Any]:
            size, launcher, thread = size_of(wildcards), None, self.config["async_progress"]
            numbers = {"ranks": size.ranks, "nodes": size.nodes}
            if getattr(wildcards, "unit", "nodes" * self.on_cluster) == "nodes":
                each = {"ranks_per_node": size.ranks // size.nodes, "cores_per_rank": 1 + thread}
                # A job of one task is inside an srun already, and a second one would wait for it for ever.
                words = launcher_words(self.cluster["launcher"], **numbers, **each)
                launcher = words if size.ranks > 1 else []
            return numbers | {"launcher": launcher, "async_progress": thread}

        return launch

    def _size(self, slug: str, iterations: int, ranks: int = 1, nodes: int = 1) -> Size:
        return Size(*self.matrices.size(slug), iterations * len(self.methods), ranks, nodes)

    def scaling_counts(self) -> list[int]:
        """Of nodes or ranks, as the config asks."""
        return self.cluster["nodes"] if self.on_cluster else self.config["ranks"]

    def scaling_records(self, study: str) -> list[str]:
        unit, asked = "nodes" if self.on_cluster else "ranks", self.scaling_counts()
        counts = self._fitting(asked) if self.config["enabled"] and (study == "weak" or self.slug()) else []
        if all(map(why_not_on_ranks, self.solvers.values())):
            counts = [count for count in counts if count == 1]
        return [files.record("scaling", f"{study}-{unit}-{count}") for count in counts]

    def _outdated(self, record: Record) -> str:
        """Why a timing that no job of this run will repeat is out of date, if it is."""
        settings, layout = record["settings"], record["settings"]["launch"]
        job = SimpleNamespace(study=settings["study"], unit=settings["unit"], number=layout[settings["unit"]])
        timed = [records.subject(self.matrices.facts(slug)) for slug in self.candidates()]
        if job.study == "strong" and record["matrix"] not in timed:
            return "the matrix has changed"
        place = timed.index(record["matrix"]) if job.study == "strong" else 0
        now = {
            "methods": self.methods,
            "repeats": self.config["repeats"],
            "grid": self.scaling_grid(job),
            "protocol": self.scaling_protocols(job)[place],
            "peers": self.solves.config["peers"],
            "launch": self.launch(self.scaling_size)(job),
        }
        if changed := [key for key, value in now.items() if (settings.get(key) or None) != (value or None)]:
            return f"the config has changed ({', '.join(changed)})"
        return "" if sources.is_current(settings) else "the code has changed"

    def beside(self, study: str) -> dict[str, Any]:
        """The settings of its table."""
        others = partial(self._other_records, study)
        return {"others": others, "skipped": self.skipped, "cores": self.machine_cores}

    def _other_records(self, study: str) -> list[dict[str, Any]]:
        """The timings that are shown beside this run's: a cluster's from one machine, the reverse, and earlier ones."""
        found, inputs = {}, self.scaling_records(study)
        for path, stored_at, superseded in kept.timings(study, with_local=self.on_cluster):
            if (record := records.read(path))["kind"] == "scaling":
                reason = self._outdated(record) or ("it was repeated" if superseded else "")
                if reason or str(path) not in inputs:
                    found[str(stored_at)] = {"written": record["written"], "out_of_date": reason}
        return [{"path": path} | found[path] for path in sorted(found)]

    def scaling_matrix(self, wildcards: Any) -> list[str]:
        return self.matrix(wildcards) if wildcards.study == "strong" else []

    def scaling_grid(self, wildcards: Any) -> list[int] | None:
        return self.config["weak_grid"] if wildcards.study == "weak" else None

    def scaling_size(self, wildcards: Any) -> Size:
        count, solves = int(wildcards.number), self.config["repeats"] + 1
        layout = (count * self.cluster["ranks_per_node"], count) if wildcards.unit == "nodes" else (count, 1)
        in_bursts = 4 * self.config["samples"]
        if grid := self.scaling_grid(wildcards):
            iterations = (solves * self.config["weak_iterations"] + in_bursts) * len(self.methods)
            return self._side_by_side(Size.of_grid(grid, iterations, *layout))
        iterations = solves * self.config["maxiter"] + in_bursts
        return self._side_by_side(self._size(self.slug(), iterations, *layout))

    def scaling_protocols(self, wildcards: Any) -> list[dict[str, Any]]:
        if wildcards.study == "weak":
            # The iterations needed grow with the problem, so weak scaling times a fixed number of them.
            fixed = {"rtol": 0.0, "preconditioner": "none", "safeguards": False}
            return [fixed | {"maxiter": self.config["weak_iterations"]}]
        protocols = (self.matrices.protocol(slug, self.solves.methods) for slug in self.candidates())
        return [each | {"maxiter": min(each["maxiter"], self.config["maxiter"])} for each in protocols]

    def latency_protocols(self, wildcards: Any) -> list[dict[str, Any]]:
        return [self.matrices.protocol(slug, self.swept["methods"]) for slug in self.candidates()]

    def solution_repeats(self, wildcards: Any) -> int:
        return min(MOST_SOLUTION_REPEATS, self.config["repeats"], self.solves.size(wildcards.matrix))

    def solution_size(self, wildcards: Any) -> Size:
        maxiter = self.matrices.protocol(wildcards.matrix)["maxiter"]
        return self._size(wildcards.matrix, self.solution_repeats(wildcards) * maxiter)

    def latency_records(self) -> list[str]:
        is_wanted = self.sweep["enabled"] and self.swept["methods"] and self.slug()
        counts = self._fitting(self.sweep["ranks"]) if is_wanted else []
        return [files.record("latency", f"ranks-{count}") for count in counts]

    def has_ladders(self, wildcards: Any) -> bool:
        """Only the sweep on the most ranks also runs over sizes."""
        return int(wildcards.number) >= max(self._fitting(self.sweep["ranks"]), default=0)

    def latency_size(self, wildcards: Any) -> Size:
        iterations = 6 * self.sweep["samples"] * (len(self.sweep["products"]) + 2)
        return self._side_by_side(self._size(self.slug(), iterations, int(wildcards.number)))

    def _side_by_side(self, size: Size) -> Size:
        return replace(size, solvers=len(self.swept["methods"]) + 1)
