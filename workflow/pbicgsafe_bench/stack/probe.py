"""Run by `pbicgsafe doctor` in processes of its own, as a mismatched MPI can crash or hang one."""

import json
import os
import re
from importlib import metadata
from pathlib import Path
from typing import Any

from pbicgsafe_bench.stack.packages import conda_record


def _is_our_build(home: Path) -> bool:
    """pip notes where each wheel came from, and ours come from the cache."""
    return any(
        re.search(r"/petsc-[0-9a-f]{12}/petsc-[^/]*\.whl", wheel.read_text("direct_url.json") or "")
        for wheel in metadata.distributions(name="petsc", path=[str(home.parent)])
    )


def origin(home: Path) -> str:
    """Who built the PETSc in this folder, and how, in words that follow its name."""
    variables = home / "lib/petsc/conf/petscvariables"
    line = re.search(r"^CC_FLAGS *=(.*)", variables.read_text(), re.M) if variables.is_file() else None
    flags = " ".join(re.findall(r"(?<!\S)-(?:O|march=|mcpu=)\S*", line[1] if line else ""))
    if _is_our_build(home):
        return f"built by pbicgsafe with {flags or 'no optimisation'}"
    if (home / "conda-meta").is_dir() and "conda-forge" in conda_record("petsc", home).get("url", ""):
        return "from conda-forge"
    return f"in {home}" + f", built with {flags}" * bool(flags)


def look() -> dict[str, Any]:
    import numpy as np
    import petsc4py
    from mpi4py import MPI
    from petsc4py import PETSc
    from threadpoolctl import threadpool_info

    maps = Path("/proc/self/maps")
    loaded = re.findall(r"/.*/libmpi(?:ch|_abi)?\.so.*", maps.read_text()) if maps.exists() else []
    vendor, numbers = MPI.get_vendor()
    # NumPy and SciPy bring a BLAS of their own, which PETSc does not use.
    blas = [lib for lib in threadpool_info() if lib["user_api"] == "blas" and "scipy" not in lib["prefix"]]
    words = "internal_api", "version", "architecture"
    mpi, petsc = f"{vendor} {'.'.join(map(str, numbers))}", ".".join(map(str, PETSc.Sys.getVersion()))
    home = [petsc4py.get_config().get(name, "") for name in ("PETSC_DIR", "PETSC_ARCH")]
    return {
        "sizes": [MPI.COMM_WORLD.size, PETSc.COMM_WORLD.size],
        "build": f"PETSc {petsc} {origin(Path(*home))}, {mpi}",
        "mpi": mpi,
        "libraries": sorted(set(loaded)),
        "petsc": petsc,
        "petsc4py": petsc4py.__version__,
        "home": home,
        "scalar": np.dtype(PETSc.ScalarType).name,
        "blas": [" ".join(filter(None, map(lib.get, words))) for lib in blas],
    }


if __name__ == "__main__":
    os.write(1, f"{json.dumps(look())}\n".encode())  # in one piece, so that the ranks' lines do not mix
