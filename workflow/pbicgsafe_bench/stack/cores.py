"""The physical cores and the memory that this process may use."""

import os
import re
from collections.abc import Iterable
from pathlib import Path

import psutil

CPUS = Path("/sys/devices/system/cpu")


def allowed() -> list[int]:
    """The CPUs that this process may run on, or none if the system does not tell."""
    return sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else []


def _core(cpu: int) -> str:
    try:
        return (CPUS / f"cpu{cpu}/topology/thread_siblings_list").read_text()
    except OSError:
        return f"cpu{cpu}"


def physical(cpus: Iterable[int]) -> dict[str, int]:
    """The physical cores that these CPUs are on, each with the first of them."""
    found: dict[str, int] = {}
    for cpu in cpus:
        found.setdefault(_core(cpu), cpu)
    return found


def usable_cores() -> int:
    """Physical cores, less any that an affinity mask or a container's quota takes away."""
    limits = [psutil.cpu_count(logical=False) or os.cpu_count() or 1]
    if cpus := allowed():
        limits.append(len(physical(cpus)))
    quota = Path("/sys/fs/cgroup/cpu.max")
    if quota.exists() and (numbers := re.fullmatch(r"(\d+) (\d+)\s*", quota.read_text())):
        limits.append(int(numbers[1]) // int(numbers[2]))
    return max(1, min(limits))


def usable_megabytes() -> float:
    """Three quarters of the machine's memory, or of a container's."""
    quota = Path("/sys/fs/cgroup/memory.max")
    limit = quota.read_text().strip() if quota.exists() else ""
    return 0.75 * min(psutil.virtual_memory().total, int(limit) if limit.isdecimal() else 2**63) / 1e6
