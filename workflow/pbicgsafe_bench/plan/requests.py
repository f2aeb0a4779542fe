"""What jobs ask of SLURM. Memory and time follow the size of the matrix."""

import math
import shlex
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from pbicgsafe_bench.plan import Plan

PROCESS_MB = 600
"""Python with PETSc and Numba, while it compiles."""
JOB_MB = 600
"""The three Snakemake processes inside a job, and the one of ours that starts the ranks."""
BYTES_PER_NONZERO, BYTES_PER_ROW = 70, 250
"""PETSc's matrix, our copy and what making that takes; and some thirty vectors."""
SECONDS_PER_NONZERO = 2e-8
"""For each iteration. It is about ten times what a core of 2023 takes."""
START_MINUTES = 10
BYTES_PER_FACTOR_ENTRY = 40
Resources = dict[str, Any]


def loading(modules: list[str]) -> str:
    """The start of a job's shell command.

    `module` is a function of bash. A job starts in sh, which on some systems drops the exported functions.
    """
    define = 'type module > /dev/null 2>&1 || source "$MODULESHOME/init/bash"'
    return f"{define}; module load {' '.join(modules)} || exit; set -euo pipefail; "


@dataclass(frozen=True)
class Size:
    n: int
    nnz: int
    iterations: int
    ranks: int = 1
    nodes: int = 1

    @classmethod
    def of_grid(cls, grid_per_rank: list[int], iterations: int, ranks: int, nodes: int) -> "Size":
        n = math.prod(grid_per_rank) * ranks
        return cls(n, n * (2 * len(grid_per_rank) + 1), iterations, ranks, nodes)

    @property
    def megabytes(self) -> int:
        """On each node."""
        data = (BYTES_PER_NONZERO * self.nnz + BYTES_PER_ROW * self.n) / 1e6
        return JOB_MB + math.ceil((PROCESS_MB * self.ranks + data) / self.nodes)

    @property
    def minutes(self) -> int:
        return START_MINUTES + math.ceil(SECONDS_PER_NONZERO * self.nnz * self.iterations / self.ranks / 60)


class Requests:
    """Each method gives a rule's `resources`."""

    def __init__(self, plan: "Plan") -> None:
        self.plan = plan
        self.timing_flags = ["--exclusive"]
        if plan.config["timing"]["async_progress"]:
            # SLURM counts hardware threads as CPUs, so a rank's two could be one core.
            self.timing_flags.append("--threads-per-core=1")

    def keep_flags(self, default_resources: list[str]) -> None:
        """A rule's `slurm_extra` replaces the user's default, so the timing rules' repeats it."""
        for name, _, value in (resource.partition("=") for resource in default_resources):
            if name == "slurm_extra":
                self.timing_flags += shlex.split(value)

    def _for(self, size: Callable[[Any], Size], more_megabytes: int = 0) -> Resources:
        site = {f"slurm_{key}": self.plan.config["cluster"][key] for key in ("partition", "account")}
        return {key: value for key, value in site.items() if value and self.plan.on_cluster} | {
            "mem_mb": lambda wildcards: size(wildcards).megabytes + more_megabytes,
            "runtime": lambda wildcards: size(wildcards).minutes,
        }

    def _solving(self, runs: Callable[[Any], int]) -> Callable[[Any], Size]:
        def size(wildcards: Any) -> Size:
            facts, protocol = self.plan.facts(wildcards.matrix), self.plan.matrices[wildcards.matrix].protocol
            return Size(facts["n"], facts["nnz"], runs(wildcards) * protocol["maxiter"])

        return size

    def small(self) -> Resources:
        return self._for(lambda wildcards: Size(0, 0, 0))

    def solves(self, runs: Callable[[Any], int]) -> Resources:
        return self._for(self._solving(runs))

    def condition(self) -> Resources:
        factors = math.ceil(BYTES_PER_FACTOR_ENTRY * self.plan.config["condition_budget"] / 1e6)
        return self._for(self._solving(lambda wildcards: 1), factors)

    def timing(self, size: Callable[[Any], Size]) -> Resources:
        if not self.plan.on_cluster:
            return self._for(size)
        return self._for(size) | {
            "nodes": lambda wildcards: size(wildcards).nodes,
            "tasks": lambda wildcards: size(wildcards).ranks,
            # The executor refuses an MPI job of one task. None leaves the resource out.
            "mpi": lambda wildcards: "srun" if size(wildcards).ranks > 1 else None,
            "slurm_extra": " ".join(self.timing_flags),
            "cluster_timings": 1,
        }
