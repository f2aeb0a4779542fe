"""What jobs ask of SLURM. Memory and time follow the size of the matrix."""

import itertools
import math
import shlex
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

from pbicgsafe_bench.jobs.notes import patience
from pbicgsafe_bench.plan.matrices import Matrices
from pbicgsafe_bench.stack.cores import usable_cores, usable_megabytes
from pbicgsafe_bench.terms.methods import users_code

PROCESS_MB = 600
"""Python with PETSc and Numba, while it compiles."""
JOB_MB = 600
"""The three Snakemake processes inside a job, and our supervisor."""
BYTES_PER_NONZERO, BYTES_PER_ROW = 70, 250
"""PETSc's matrix, our copy and what making that takes; and some thirty vectors."""
FURTHER_SOLVER = 0.7
"""The share of that which is a solver's own."""
SECONDS_PER_NONZERO = 2e-8
"""For each iteration. It is about ten times what a core of 2023 takes."""
START_MINUTES = 10
BYTES_PER_FACTOR_ENTRY = 40
Resources = dict[str, Any]
OfJob = Callable[[Any], Any]
"""A function of a job's wildcards."""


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
    solvers: int = 1
    """How many are kept at once."""

    @classmethod
    def of_grid(cls, grid_per_rank: list[int], iterations: int, ranks: int, nodes: int) -> "Size":
        n = math.prod(grid_per_rank) * ranks
        return cls(n, n * (2 * len(grid_per_rank) + 1), iterations, ranks, nodes)

    @property
    def megabytes(self) -> int:
        """On each node."""
        data = (BYTES_PER_NONZERO * self.nnz + BYTES_PER_ROW * self.n) / 1e6
        data *= 1 + FURTHER_SOLVER * (self.solvers - 1)
        return JOB_MB + math.ceil((PROCESS_MB * self.ranks + data) / self.nodes)

    @property
    def minutes(self) -> int:
        return START_MINUTES + math.ceil(SECONDS_PER_NONZERO * self.nnz * self.iterations / self.ranks / 60)


def _minutes_to_give_up(solves: int, seconds: float | None, products: int, size: Size) -> int:
    """If all these solves with a user's code hang. SLURM must not end the job first."""
    return math.ceil(solves * patience(seconds, vars(size), products) / 60)


class Requests:
    """The rules' `threads` and `resources`."""

    def __init__(self, matrices: Matrices, on_cluster: bool, cores: int, defaults: list[str]) -> None:
        """`defaults` are the user's default resources."""
        self.matrices, self.config, self.on_cluster = matrices, matrices.config, on_cluster
        thread = self.config["timing"]["async_progress"]
        self.timing_threads = 1 + thread if on_cluster else cores
        self.cores = cores
        # SLURM counts hardware threads as CPUs, so a rank's two could be one core.
        self.timing_flags = ["--exclusive", *["--threads-per-core=1"] * thread]
        for name, _, value in (resource.partition("=") for resource in defaults):
            if name == "slurm_extra":  # a rule's own replaces it
                self.timing_flags += shlex.split(value)

    def _for(
        self, size: Callable[[Any], Size], more_megabytes: int = 0, hung: Callable[[Size], int] | None = None
    ) -> Resources:
        hung = hung or self._minutes_hung
        site = {f"slurm_{key}": self.config["cluster"][key] for key in ("partition", "account")}
        return {key: value for key, value in site.items() if value and self.on_cluster} | {
            "mem_mb": lambda wildcards: size(wildcards).megabytes + more_megabytes,
            "runtime": lambda wildcards: size(wildcards).minutes + hung(size(wildcards)),
        }

    def _minutes_hung(self, size: Size) -> int:
        maxiter = max((matrix.protocol["maxiter"] for matrix in self.matrices.by_slug.values()), default=0)
        count = sum(bool(users_code(solver)) for solver in self.config["peers"].values())
        return _minutes_to_give_up(count, self.config["seconds"], 2 * maxiter, size)

    def _solving(self, runs: Callable[[Any], int]) -> Callable[[Any], Size]:
        def size(wildcards: Any) -> Size:
            maxiter = self.matrices.protocol(wildcards.matrix)["maxiter"]
            return Size(*self.matrices.size(wildcards.matrix), runs(wildcards) * maxiter)

        return size

    def threads(self, resources: Resources, whole_core: OfJob | None = None) -> OfJob:
        """A job uses one core, but on one machine it claims the same share of the cores as it needs of the memory.

        With more --cores than the machine has, jobs share cores, unless they claim a `whole_core`.
        """

        def claim(wildcards: Any) -> int:
            share = (resources["mem_mb"](wildcards) - JOB_MB) / usable_megabytes()
            least = self.cores // usable_cores() if whole_core and whole_core(wildcards) else 1
            return 1 if self.on_cluster else max(1, least, math.ceil(share * self.cores))

        return claim

    def small(self) -> Resources:
        return self._for(lambda wildcards: Size(0, 0, 0))

    def solves(self, runs: OfJob) -> Resources:
        return self._for(self._solving(runs))

    def survey(self, size: Callable[[Any], Size]) -> Resources:
        settings = self.config["survey"]
        cells = itertools.product(map(settings["peers"].get, settings["methods"]), settings["kinds"].values())
        count = sum(bool(users_code(*cell)) for cell in cells)
        hung = partial(_minutes_to_give_up, count, settings["seconds"], settings["products"])
        return self._for(size, hung=hung)

    def condition(self) -> Resources:
        factors = math.ceil(BYTES_PER_FACTOR_ENTRY * self.config["condition_budget"] / 1e6)
        return self._for(self._solving(lambda wildcards: 1), factors)

    def timing(self, size: Callable[[Any], Size]) -> Resources:
        if not self.on_cluster:
            return self._for(size)
        return self._for(size) | {
            "nodes": lambda wildcards: size(wildcards).nodes,
            "tasks": lambda wildcards: size(wildcards).ranks,
            # The executor refuses an MPI job of one task. None leaves the resource out.
            "mpi": lambda wildcards: "srun" if size(wildcards).ranks > 1 else None,
            "slurm_extra": " ".join(self.timing_flags),
            "cluster_timings": 1,
        }
