"""Where the launcher really put the ranks, and whether a timing made there would be what it claims."""

import os
import socket
from collections import defaultdict
from typing import NamedTuple

from pbicgsafe.errors import UserError
from pbicgsafe_bench.stack import cores, progress_thread

NODE = "SLURMD_NODENAME"
_FIRST_NODE, _FIRST_MACHINE = "PBICGSAFE_FIRST_NODE", "PBICGSAFE_FIRST_MACHINE"


class Place(NamedTuple):
    node: str
    machine: str
    """Several of SLURM's nodes can be one machine, and then no message crosses a network."""
    cpus: list[int]
    cores: dict[str, int]
    """Each physical core, with one of its `cpus`."""
    progress_thread: bool


def for_launcher(environment: dict[str, str]) -> dict[str, str]:
    """mpiexec copies its environment to every node, so this node's name must travel with its machine's."""
    passed = dict(environment)
    if node := passed.pop(NODE, None):
        passed |= {_FIRST_NODE: node, _FIRST_MACHINE: socket.gethostname()}
    return passed


def here() -> Place:
    """In a rank, once MPI has started."""
    machine, cpus = socket.gethostname(), cores.allowed()
    known = os.environ[_FIRST_NODE] if os.environ.get(_FIRST_MACHINE) == machine else machine
    return Place(os.environ.get(NODE, known), machine, cpus, cores.physical(cpus), progress_thread.running())


def check(places: list[Place], nodes: int) -> None:
    """Raise unless the ranks are spread evenly over this many nodes, and have room there."""
    by_node = defaultdict(list)
    for place in places:
        by_node[place.node].append(place)
    each = len(places) // nodes
    if any(len(ranks) != each for ranks in by_node.values()):
        found = ", ".join(f"{len(ranks)} on {node}" for node, ranks in sorted(by_node.items()))
        raise UserError(
            f"The launcher was to put {each} of the {len(places)} ranks on each of {nodes} nodes, but put "
            f"{found}. In `cluster.launcher`, use srun, or give mpiexec `-ppn {{ranks_per_node}}` for MPICH, "
            "or `--map-by ppr:{ranks_per_node}:node` for Open MPI."
        )
    for node, ranks in by_node.items():
        cpus = {cpu for rank in ranks for cpu in rank.cpus}
        physical = {core for rank in ranks for core in rank.cores}
        if cpus and len(cpus) < each:
            raise UserError(
                f"The {each} ranks on {node} would take turns on CPUs {sorted(cpus)}. "
                "Lower `cluster.ranks_per_node`, or mend the binding in `cluster.launcher`."
            )
        threads = sum(rank.progress_thread for rank in ranks)
        if cpus and threads and len(physical) < each + threads:
            raise UserError(
                f"MPI's progress threads on {node} have no cores of their own, beside the ranks on CPUs "
                f"{sorted(cpus)}. Give each rank two cores in `cluster.launcher`, or turn the threads off."
            )
