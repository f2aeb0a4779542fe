"""The software and the hardware that a result came from."""

import functools
import platform
import re
import sys
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import psutil

from pbicgsafe import __version__
from pbicgsafe_bench.stack.packages import version

PACKAGES = ("numpy", "scipy", "numba", "petsc4py", "mpi4py", "snakemake")


def processor() -> str:
    cpuinfo = Path("/proc/cpuinfo")
    model = re.search(r"^model name\s*:\s*(.+)", cpuinfo.read_text(), re.M) if cpuinfo.exists() else None
    return model[1] if model else platform.processor() or platform.machine()


@functools.cache
def _fixed() -> dict[str, Any]:
    versions = {"pbicgsafe": __version__, "python": platform.python_version()}
    hardware = {
        "processor": processor(),
        "cores": psutil.cpu_count(logical=False),
        "memory_gb": round(psutil.virtual_memory().total / 2**30),
        "system": f"{platform.system()} {platform.machine()}",
    }
    return {"versions": versions | {name: version(name) for name in PACKAGES}, "hardware": hardware}


def provenance() -> dict[str, Any]:
    versions = dict(_fixed()["versions"])
    if mpi := sys.modules.get("mpi4py.MPI"):
        vendor, numbers = mpi.get_vendor()
        versions["mpi"] = f"{vendor} {'.'.join(map(str, numbers))}"
    if petsc := sys.modules.get("petsc4py.PETSc"):
        versions["petsc"] = ".".join(map(str, petsc.Sys.getVersion()))
    return _fixed() | {"versions": versions, "written": datetime.now(UTC).isoformat(timespec="seconds")}
