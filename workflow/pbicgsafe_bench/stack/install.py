"""Putting the workflow's packages, mpi4py and petsc4py into this Python's environment."""

import os
import re
import subprocess
import sys
import sysconfig
from pathlib import Path

from pbicgsafe.errors import UserError
from pbicgsafe_bench.stack import packages, system
from pbicgsafe_bench.stack.build import Builder
from pbicgsafe_bench.stack.plan import MPI4PY, MPICH, importable, make_plan

MODULES = ("petsc4py.PETSc", "mpi4py.MPI")


def _pip(*arguments: str | Path) -> None:
    if not importable("pip"):
        subprocess.run([sys.executable, "-m", "ensurepip"], stdout=subprocess.DEVNULL)
    if subprocess.run([sys.executable, "-m", "pip", "--quiet", *arguments]).returncode:
        raise UserError(f"pip could not {' '.join(map(str, arguments))}")


def install(force: bool = False) -> None:
    """mpi4py and petsc4py stay if both work, as with a cluster's modules or conda, unless `force` is set."""
    if lacking := packages.lacking("workflow"):
        print("Installing the workflow's Python packages (about a minute) ...", flush=True)
        _pip("install", *lacking)
    if not force and importable(*MODULES):
        print("petsc4py and mpi4py are installed.")
        return
    plan = make_plan()
    print(plan.describe(), flush=True)
    if not plan.petsc_dir:
        system.ensure_build_tools()
    wheels = Builder(plan).wheels()
    if plan.mpicc:
        _pip("uninstall", "--quiet", "--yes", "mpich")  # its mpiexec would come first on PATH
    _pip("install", "--no-deps", "--force-reinstall", *wheels, *([] if plan.mpicc else [MPICH, MPI4PY]))
    if not plan.petsc_dir:
        _record_petsc_location()
    if not importable(*MODULES):
        raise UserError("petsc4py and mpi4py were installed but do not load. `pbicgsafe doctor` tells why.")


def _record_petsc_location() -> None:
    """petsc4py remembers where PETSc was at build time, and packages such as slepc4py ask it."""
    site = Path(sysconfig.get_path("platlib"))
    settings = site / "petsc4py/lib/petsc.cfg"
    if os.access(settings, os.W_OK):
        line = f"PETSC_DIR  = {site / 'petsc'}"
        settings.write_text(re.sub(r"(?m)^PETSC_DIR.*", lambda _: line, settings.read_text()))
