"""What is installed, what does not fit together, and how to mend it."""

import json
import os
import platform
import shutil
import subprocess
import sys
from collections.abc import Iterator
from importlib import util
from typing import Any, NamedTuple

from pbicgsafe import __version__
from pbicgsafe.errors import UserError
from pbicgsafe_bench.project import matrix_path
from pbicgsafe_bench.stack import launching, packages
from pbicgsafe_bench.stack.launching import NETMOD
from pbicgsafe_bench.stack.packages import version

PATIENCE_SECONDS = 90
REBUILD = "Load the one MPI that you mean to use, or set MPICC, then run `pbicgsafe setup --force`."


class Finding(NamedTuple):
    state: str
    """ok, note, absent or BROKEN."""
    text: str
    remedy: str = ""


def _python(*arguments: str, launcher: tuple[str, ...] = ()) -> tuple[list[str], str]:
    """The lines that it printed, and why it failed if it did."""
    try:
        command = [*launcher, sys.executable, *arguments]
        done = subprocess.run(
            command, capture_output=True, text=True, timeout=PATIENCE_SECONDS, stdin=subprocess.DEVNULL
        )
    except (subprocess.TimeoutExpired, OSError) as error:
        return [], str(error)
    last_words = done.stderr.strip().splitlines()[-1:] or [f"exit status {done.returncode}"]
    return done.stdout.splitlines(), last_words[0] if done.returncode else ""


def _probe(*launcher: str) -> tuple[list[dict[str, Any]], str]:
    lines, failure = _python("-m", "pbicgsafe_bench.stack.probe", launcher=launcher)
    return [json.loads(line) for line in lines if line.startswith('{"sizes"')], failure


def _packages() -> Iterator[Finding]:
    yield Finding("ok", f"pbicgsafe {__version__} on Python {platform.python_version()}")
    for requirement in packages.lacking():
        yield Finding("BROKEN", f"{requirement} is not installed", f"pip install '{requirement}'")
    if lacking := packages.lacking("workflow"):
        yield Finding("absent", f"{', '.join(lacking)}: only the workflow needs them", "pbicgsafe setup")
    names = [each.name for extra in ("", "workflow") for each in packages.required(extra)]
    yield Finding("ok", ", ".join(f"{name} {version(name)}" for name in names if version(name)))
    _, failure = _python("-c", "import pbicgsafe; assert pbicgsafe.solve([[4, 1], [2, 3]], [5, 5]).converged")
    if failure:
        yield Finding("BROKEN", f"a small solve failed: {failure}", "pip install --upgrade numba numpy scipy")
    else:
        yield Finding("ok", "a small solve on the SciPy path converged")


def _launcher() -> Finding:
    try:
        mpiexec = launching.mpiexec()
    except UserError as error:
        return Finding("BROKEN", "mpiexec is missing", str(error))
    seen, failure = _probe(mpiexec, "-n", "2")
    if failure or not seen:
        return Finding("BROKEN", f"{mpiexec} -n 2 failed: {failure or 'no rank answered'}", REBUILD)
    by_mpi4py, by_petsc = seen[0]["sizes"]
    if by_mpi4py != 2:
        remedy = "That mpiexec is another MPI's. Put the right one first on PATH, or run `pbicgsafe setup --force`."
        fault = f"{mpiexec} -n 2 starts separate copies: mpi4py counts {by_mpi4py} rank"
        return Finding("BROKEN", fault, remedy)
    if by_petsc != 2:
        fault = f"PETSc counts {by_petsc} of 2 ranks: it was built without this MPI"
        return Finding("BROKEN", fault, REBUILD)
    return Finding("ok", f"{mpiexec}, mpi4py and PETSc agree on 2 ranks")


def _stack() -> Iterator[Finding]:
    if absent := [name for name in ("mpi4py", "petsc4py") if util.find_spec(name) is None]:
        text = f"{' and '.join(absent)}: the workflow and mpiexec need them, and a serial solve does not"
        yield Finding("absent", text, "pbicgsafe setup")
        return
    seen, failure = _probe()
    if failure:
        yield Finding("BROKEN", f"PETSc or MPI does not load: {failure}", REBUILD)
        return
    stack = seen[0]
    yield Finding("ok", f"PETSc {stack['petsc']} ({stack['scalar']}) and {stack['mpi']}")
    if stack["scalar"] != "float64":
        remedy = "Unset PETSC_DIR and run `pbicgsafe setup --force`."
        yield Finding("BROKEN", "the workflow needs a PETSc with real, double-precision numbers", remedy)
    if len(stack["libraries"]) > 1:
        yield Finding("BROKEN", f"two MPI libraries are loaded: {' and '.join(stack['libraries'])}", REBUILD)
    if stack["blas"]:
        yield Finding("ok", f"PETSc's BLAS is {', '.join(stack['blas'])}")
    else:
        yield Finding(
            "note", "PETSc's BLAS is not a tuned one, so its own solvers are slow", "Install OpenBLAS."
        )
    yield _launcher()


def _surroundings() -> Iterator[Finding]:
    if version("mpich") and shutil.which("srun") and NETMOD not in os.environ:
        remedy = f"The workflow sets {NETMOD}=ofi. Set it for runs of your own."
        yield Finding("note", "the MPICH wheel can hang between nodes on its default network layer", remedy)
    for folder in matrix_path():
        if not folder.is_dir():
            yield Finding("note", f"PBICGSAFE_MATRIX_PATH names {folder}, which is not a folder")
    for name in ("MPICH_ASYNC_PROGRESS", "MPIR_CVAR_ASYNC_PROGRESS"):
        if os.environ.get(name, "0") != "0":
            yield Finding("note", f"{name} is set", "Unless each rank has a spare core, unset it.")


def diagnose() -> Iterator[Finding]:
    yield from _packages()
    yield from _stack()
    yield from _surroundings()
