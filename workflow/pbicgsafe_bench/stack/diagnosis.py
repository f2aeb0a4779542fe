"""What is installed, what does not fit together, and how to mend it."""

import json
import os
import platform
import re
import shutil
import subprocess
import sys
from collections.abc import Iterator
from importlib import util
from pathlib import Path
from typing import Any, NamedTuple

from pbicgsafe import __version__
from pbicgsafe.errors import UserError
from pbicgsafe_bench.project import matrix_path
from pbicgsafe_bench.stack import c_callers, launching, packages
from pbicgsafe_bench.stack.launching import NETMOD
from pbicgsafe_bench.stack.packages import version

PATIENCE_SECONDS = 90
REBUILD = "Load the one MPI that you mean to use, or set MPICC, then run `pbicgsafe setup --force`."
NUMPY_MISMATCH = re.compile(
    r"numpy\.\w+ size changed|numpy\._?core\.\w+ failed to import|_ARRAY_API not found|compiled using NumPy 1"
    r"|compiled against (NumPy )?(C-)?A[BP]I version"
)
"""What an extension says beside another NumPy than it was built for."""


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
    lines = done.stderr.strip().splitlines()
    last_words = (
        [*filter(NUMPY_MISMATCH.search, lines)][-1:] or lines[-1:] or [f"exit status {done.returncode}"]
    )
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
        needed = " ".join(f"'{each}'" for each in packages.required(""))
        yield Finding("BROKEN", f"a small solve failed: {failure}", f"pip install --upgrade {needed}")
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


def _unloadable(failure: str) -> Finding:
    """Each is tried alone, to find the one at fault."""
    for module in ("mpi4py.MPI", "petsc4py.PETSc"):
        name, (_, cause) = module.partition(".")[0], _python("-c", f"import {module}")
        found = util.find_spec(name)
        which = f"the {name} in {Path(found.origin).parent}" if found and found.origin else name
        remedy = f"Run `pbicgsafe setup --force`, which installs a {name} that fits, and keep the other off PYTHONPATH."
        if NUMPY_MISMATCH.search(cause):
            return Finding(
                "BROKEN", f"{which} was built for another NumPy than {version('numpy')}: {cause}", remedy
            )
        if cause:
            return Finding("BROKEN", f"{which} does not load: {cause}", REBUILD)
    return Finding("BROKEN", f"PETSc and MPI do not load together: {failure}", REBUILD)


def _for_c_callers(petsc_dir: str, petsc_arch: str) -> Finding:
    if not c_callers.python_library():
        remedy = "Install libpython3-dev, or use a Python that was built with --enable-shared."
        return Finding(
            "note", "C and Fortran programs cannot take the KSP: this Python has no shared library", remedy
        )
    commands = "\n".join(c_callers.commands(petsc_dir, petsc_arch))
    return Finding("ok", "a C or Fortran program takes the KSP like this:", commands)


def _stack() -> Iterator[Finding]:
    if absent := [name for name in ("mpi4py", "petsc4py") if util.find_spec(name) is None]:
        text = f"{' and '.join(absent)}: the workflow and mpiexec need them, and a serial solve does not"
        yield Finding("absent", text, "pbicgsafe setup")
        return
    seen, failure = _probe()
    if failure:
        yield _unloadable(failure)
        return
    stack = seen[0]
    yield Finding("ok", f"{stack['build']}, with {stack['scalar']} numbers")
    wanted = next(each for each in packages.required("petsc") if each.name == "petsc4py")
    if not wanted.specifier.contains(stack["petsc4py"], prereleases=True):
        text = f"petsc4py is {stack['petsc4py']}, and pbicgsafe needs {wanted.specifier}"
        yield Finding("BROKEN", text, "Unset PETSC_DIR and run `pbicgsafe setup --force`.")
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
    yield _for_c_callers(*stack["home"])
    yield Finding(
        "note", "run this command under mpiexec or srun to learn when pipelining pays on those ranks"
    )


def _surroundings() -> Iterator[Finding]:
    if packages.has_ready_made_mpich() and shutil.which("srun") and NETMOD not in os.environ:
        remedy = f"The workflow sets {NETMOD}=ofi. Set it for runs of your own."
        yield Finding("note", "this MPICH can hang between nodes on its default network layer", remedy)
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
