"""Running programs under the real mpiexec, without loading MPI into the test process."""

import contextlib
import functools
import importlib.util
import os
import subprocess
import sys
from pathlib import Path

import psutil
import pytest

from pbicgsafe.errors import UserError
from pbicgsafe_bench.stack.launching import ONE_THREAD, mpiexec

TESTS = Path(__file__).parent
CROWDED = {
    "MPIR_CVAR_CH4_PROGRESS_THROTTLE": "1",
    "MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT": "10",
    "MPIR_CVAR_ENABLE_HEAVY_YIELD": "1",  # sleep: see `_forker`
    "OMPI_MCA_pml": "ob1",  # with the next, it spends no second in looking for a network, and warns of none
    "OMPI_MCA_btl": "^tcp,ofi,uct,openib",
    "OMPI_MCA_mpi_yield_when_idle": "1",
    "OMPI_MCA_orte_execute_quiet": "1",  # or its mpiexec adds a notice to any status but 0
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
}
"""Allow more ranks than cores, and have a waiting rank give up its core."""


def launcher(ranks):
    """The words that start a command on this many ranks, or none for `None`. Skips the test without MPI."""
    if ranks is None:
        return []
    if not all(map(importlib.util.find_spec, ("mpi4py", "petsc4py"))):
        pytest.skip("PETSc and MPI are not installed")
    try:
        return [mpiexec(), "-n", str(ranks)]
    except UserError as error:
        pytest.skip(str(error))


@functools.cache
def is_open_mpi():
    version = subprocess.check_output([mpiexec(), "--version"], text=True)
    return "open-mpi.org" in version


def _forker():
    """MPICH's simplest launcher, if it is installed.

    Linux passes a core that is yielded only to a process of the same session, and MPICH's usual launcher gives each
    rank a session of its own. On a busy machine a reduction then takes 4 ms, or 1 ms if the ranks sleep as they wait.
    This launcher leaves them in one session, where it takes 0.15 ms. But it refuses a long command, and cuts short
    output that is not ASCII.
    """
    path = Path(mpiexec()).resolve().parents[1] / "bin/mpiexec.gforker"
    return str(path) if path.exists() and not is_open_mpi() else None


def environment(added=None):
    """That of a test's commands, in which the modules of tests/ can be imported."""
    path = os.pathsep.join(filter(None, [str(TESTS), os.environ.get("PYTHONPATH")]))
    return os.environ | ONE_THREAD | CROWDED | {"PYTHONPATH": path} | (added or {})


def kill(process):
    """With all that it has started, unless it has ended."""
    if process.poll() is None:
        for member in [*psutil.Process(process.pid).children(recursive=True), process]:
            with contextlib.suppress(psutil.NoSuchProcess):
                member.kill()


@contextlib.contextmanager
def started(ranks, *command, env=None, many_messages=False, **options):
    """The running launcher. If it outlasts the block, it is killed with all of its ranks.

    `env` adds to the environment. With `many_messages` the ranks start in the way that passes them soonest,
    which may not be the way that a user starts them.
    """
    variables = environment(env)
    streams = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    words = [*launcher(ranks), *map(str, command)]
    if many_messages:
        options["start_new_session"] = True  # so that the ranks yield to one another, and not to other tests
        if forker := _forker():
            options["errors"] = "replace"
            words[0], variables["MPIR_CVAR_ENABLE_HEAVY_YIELD"] = forker, "0"
    with subprocess.Popen(words, env=variables, text=True, **streams | options) as process:
        try:
            yield process
        finally:
            kill(process)


def run(ranks, *command, **options):
    """Run a command to its end, as `subprocess.run` does. A hang fails the test, but a busy machine does not.

    MPICH on UCX now and then aborts inside MPI_Init, as the ranks exchange their addresses. Only then is the command
    started a second time.
    """
    finished = _run_once(ranks, *command, **options)
    stack = finished.stderr or ""
    if "Fatal error in internal_Init" in stack and "MPIDI_UCX_comm_addr_exchange" in stack:
        return _run_once(ranks, *command, **options)
    return finished


def _run_once(ranks, *command, timeout=600, **options):
    with started(ranks, *command, **options) as process:
        try:
            output, errors = process.communicate(timeout=timeout)
        except subprocess.TimeoutExpired as expired:
            pytest.fail(f"{process.args} still ran after {timeout} s\n{(expired.stderr or b'').decode()}")
    return subprocess.CompletedProcess(process.args, process.returncode, output, errors)


def run_python(ranks, *arguments, **options):
    """Run a script, or `-c` and a program. An exception on one rank ends them all."""
    runner = [] if ranks is None else ["-m", "mpi4py"]
    return run(ranks, sys.executable, *runner, *arguments, **options)
