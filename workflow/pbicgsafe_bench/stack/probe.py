"""Run by `pbicgsafe doctor` in processes of its own, as a mismatched MPI can crash or hang one."""

import json
import os
import re
from pathlib import Path
from typing import Any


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
    return {
        "sizes": [MPI.COMM_WORLD.size, PETSc.COMM_WORLD.size],
        "mpi": f"{vendor} {'.'.join(map(str, numbers))}",
        "libraries": sorted(set(loaded)),
        "petsc": ".".join(map(str, PETSc.Sys.getVersion())),
        "petsc4py": petsc4py.__version__,
        "home": [petsc4py.get_config().get(name, "") for name in ("PETSC_DIR", "PETSC_ARCH")],
        "scalar": np.dtype(PETSc.ScalarType).name,
        "blas": [" ".join(filter(None, map(lib.get, words))) for lib in blas],
    }


if __name__ == "__main__":
    os.write(1, f"{json.dumps(look())}\n".encode())  # in one piece, so that the ranks' lines do not mix
