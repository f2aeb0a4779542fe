"""Starting the ranks of a timing job, and settling them on their cores."""

import os
from typing import Any

from pbicgsafe.launcher import world
from pbicgsafe_bench.jobs import placement
from pbicgsafe_bench.jobs.task import warn
from pbicgsafe_bench.stack import cores, launching, progress_thread, slurm
from pbicgsafe_bench.stack.cores import usable_cores
from pbicgsafe_bench.stack.launching import NETMOD
from pbicgsafe_bench.stack.packages import has_ready_made_mpich


def environment(settings: dict[str, Any]) -> dict[str, str]:
    """A progress thread with no core of its own makes a reduction a thousand times slower."""
    spare_cores = usable_cores() >= 2 * settings["ranks"] // settings["nodes"]
    inherited = {name: value for name, value in os.environ.items() if name not in progress_thread.VARIABLES}
    progress = progress_thread.VARIABLES if settings["async_progress"] and spare_cores else {}
    if settings["nodes"] > 1 and has_ready_made_mpich():
        # Between nodes the MPICH wheel hangs on UCX, its default, in receives from any source. PETSc posts them.
        inherited.setdefault(NETMOD, "ofi")
    if settings["launcher"]:
        inherited |= slurm.allocation(settings["ranks"], settings["nodes"])
    threads = launching.ONE_THREAD | progress
    return placement.for_launcher(inherited) | threads | {"PATH": launching.search_path()}


def launcher(settings: dict[str, Any]) -> list[str]:
    """The words that start a command on `ranks` ranks. With no `launcher`, that is mpiexec's work."""
    given = settings["launcher"]
    return [launching.mpiexec(), "-n", str(settings["ranks"])] if given is None else given


def on_this_machine(ranks: int) -> dict[str, Any]:
    """A task's `launch` setting."""
    return {"ranks": ranks, "nodes": 1, "launcher": None, "async_progress": False}


def drop_cramped_progress() -> None:
    """In each rank, before MPI starts: the launcher may have left it no second core after all."""
    if len(cores.physical(cores.allowed())) == 1:
        for name in progress_thread.VARIABLES:
            os.environ.pop(name, None)


def arrive(settings: dict[str, Any]) -> None:
    """In each rank of a worker: start MPI, and check that a cluster's launcher did as it was told."""
    drop_cramped_progress()
    places = world(settings["ranks"]).allgather(placement.here())
    if settings["launcher"] and "SLURM_JOB_ID" in os.environ:
        placement.check(places, settings["nodes"])
    if settings["async_progress"] and not all(place.progress_thread for place in places):
        warn("timing.async_progress is not applied. It needs MPICH, and two cores a rank.")


def pinned(places: list[placement.Place], rank: int) -> list[int]:
    """A rank's share of the CPUs that it has in common with others: a physical core for each of its threads."""
    mine = places[rank]
    sharing = [other for other, at in enumerate(places) if (at.machine, at.cpus) == (mine.machine, mine.cpus)]
    each, turn = 1 + any(places[other].progress_thread for other in sharing), sharing.index(rank)
    for choice in (list(mine.cores.values()), mine.cpus):
        if len(choice) >= each * len(sharing):
            return choice[turn * each : (turn + 1) * each]
    return mine.cpus


def settle(expected_ranks: int) -> tuple[Any, dict[str, Any]]:
    """In each rank: check that all agree on their number, and pin it. Returns the world and its layout."""
    comm = world(expected_ranks)
    places = comm.allgather(placement.here())
    if cpus := pinned(places, comm.rank):
        for thread in os.listdir("/proc/self/task"):  # noqa: PTH208
            os.sched_setaffinity(int(thread), cpus)
    return comm, {
        "ranks": comm.size,
        "hosts": sorted({place.node for place in places}),
        "machines": len({place.machine for place in places}),
        "cores": comm.allgather(cpus),
        "async_progress": all(place.progress_thread for place in places),
        "netmod": os.environ.get(NETMOD),
        "slurm_job": os.environ.get("SLURM_JOB_ID"),
    }
