"""Putting the workflow's packages, mpi4py and petsc4py into this Python's environment."""

import contextlib
import json
import os
import re
import shutil
import subprocess
import sys
from collections.abc import Iterator, Sequence
from importlib import metadata
from pathlib import Path

import pbicgsafe
from pbicgsafe.errors import UserError
from pbicgsafe.files import write_text
from pbicgsafe_bench.stack import packages, ready_made, system
from pbicgsafe_bench.stack.build import Builder
from pbicgsafe_bench.stack.plan import (
    BUILD_INSTEAD,
    MPI4PY,
    MPICH,
    asks_for_a_build,
    has_own_stack,
    importable,
    make_plan,
    own_folder,
)

MODULES = ("petsc4py.PETSc", "mpi4py.MPI")
UNFINISHED = "pbicgsafe-pip.json"
"""It holds pip's arguments while pip runs. A killed pip leaves packages that only look installed."""


def _pip(*arguments: str | Path) -> None:
    if not importable("pip"):
        subprocess.run([sys.executable, "-m", "ensurepip"], stdout=subprocess.DEVNULL)
    note = own_folder("purelib") / UNFINISHED
    write_text(note, json.dumps(list(map(str, arguments))))
    status = subprocess.run([sys.executable, "-m", "pip", "--quiet", *arguments]).returncode
    if status >= 0:
        note.unlink()
    if status:
        raise UserError(f"pip could not {' '.join(map(str, arguments))}")


def _finish_pip() -> None:
    note = own_folder("purelib") / UNFINISHED
    if note.exists():
        print("Finishing an interrupted install ...", flush=True)
        for folder in note.parent.glob("*.dist-info"):
            if folder.stat().st_mtime >= note.stat().st_mtime and not (folder / "INSTALLER").exists():
                shutil.rmtree(folder)
        _pip(*json.loads(note.read_text()))


def _uninstall(*names: str) -> None:
    here = {each.name for each in metadata.distributions(path=[str(own_folder("platlib"))])}
    if present := here.intersection(names):
        _pip("uninstall", "--yes", *present)


def takes_ready_made() -> bool:
    return bool(ready_made.tool()) and not asks_for_a_build() and not has_own_stack()


@contextlib.contextmanager
def _kernels_compiled_meanwhile() -> Iterator[None]:
    command = [sys.executable, "-c", "import pbicgsafe; pbicgsafe.compile_kernels()"]
    with subprocess.Popen(command, stderr=subprocess.DEVNULL) as process:
        try:
            yield
            print("Compiling the solvers' kernels, unless they are in the cache ...", flush=True)
            if process.wait():
                pbicgsafe.compile_kernels()  # to show the cause, unless it was that pip replaced a package
        finally:
            process.kill()


def install(force: bool = False, build: bool = False, conda_forge: Sequence[str] | None = None) -> None:
    """mpi4py and petsc4py stay if both work, as with a cluster's modules, unless something else is asked for."""
    _finish_pip()
    with _kernels_compiled_meanwhile():
        if lacking := packages.lacking("workflow"):
            print("Installing the workflow's Python packages (about a minute) ...", flush=True)
            _pip("install", *lacking)
        force |= build or (ready_made.is_linked() and asks_for_a_build())
        if conda_forge is not None:
            _link(conda_forge)
        elif not force and importable(*MODULES):
            print("petsc4py and mpi4py are installed.")
        elif not build and takes_ready_made():
            _link(())
        else:
            _build(suggest=not (build or asks_for_a_build() or has_own_stack()))
        _record_petsc_location()


def _check(advice: str = "") -> None:
    if not importable(*MODULES):
        problem = "petsc4py and mpi4py were installed but do not load. `pbicgsafe doctor` tells why."
        raise UserError(f"{problem} {advice}".strip())


def _link(wanted: Sequence[str]) -> None:
    ready_made.check_room()
    stack = ready_made.ReadyMade(wanted)
    stack.fetch()
    ready_made.unlink()
    _uninstall("petsc4py", "petsc", "mpi4py", "mpich")
    stack.link()
    _check(BUILD_INSTEAD)


def _build(suggest: bool) -> None:
    plan = make_plan()
    print(plan.describe(), flush=True)
    if suggest and not any(plan.cache.glob("petsc4py-*.whl")):
        print("With micromamba, mamba or conda on PATH, a ready-made PETSc would take a minute instead.")
    if not plan.petsc_dir:
        system.ensure_build_tools()
    wheels = Builder(plan).wheels()
    ready_made.unlink()
    if plan.mpicc:
        _uninstall("mpich")  # its mpiexec would come first on PATH
    _pip("install", "--no-deps", "--force-reinstall", *wheels, *([] if plan.mpicc else [MPICH, MPI4PY]))
    _check()


def _record_petsc_location() -> None:
    """petsc4py remembers the folder in the cache where it found PETSc, and packages such as slepc4py ask it."""
    site = own_folder("platlib")
    settings = site / "petsc4py/lib/petsc.cfg"
    if os.access(settings, os.W_OK):
        old = settings.read_text()
        new = re.sub(r"(?m)^PETSC_DIR.*/work/tools/.*", lambda _: f"PETSC_DIR  = {site / 'petsc'}", old)
        if new != old:
            write_text(settings, new)
