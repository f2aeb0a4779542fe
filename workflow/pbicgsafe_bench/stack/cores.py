"""Which of the system's CPUs are hardware threads of one physical core."""

import os
from collections.abc import Iterable
from pathlib import Path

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
