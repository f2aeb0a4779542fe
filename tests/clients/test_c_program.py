"""A C program takes the KSP through `-python`, by the very lines that `pbicgsafe doctor` prints."""

import os
import re
import shutil
import sys
from pathlib import Path

import pytest

from mpi_support import launcher, run


@pytest.fixture(scope="module")
def program(tmp_path_factory):
    launcher(2)  # skips without MPI
    report = run(None, Path(sys.executable).with_name("pbicgsafe"), "doctor", env={"PYTHONPATH": ""}).stdout
    assert "takes the KSP like this:\n" in report, report
    export, build, start = report.partition("takes the KSP like this:\n")[2].splitlines()[:3]
    folder = tmp_path_factory.mktemp("c program")
    shutil.copy(Path(__file__).with_name("program.c"), folder)

    def shell(line, **env):
        bare = {"PYTHONPATH": "", "PATH": os.defpath, "VIRTUAL_ENV": ""}
        return run(None, "sh", "-ec", f"{export}\n{line}", cwd=folder, env=bare | env)

    built = shell(build)
    assert built.returncode == 0, built.stderr
    return lambda ranks, options, **env: shell(f"{start.replace('-n 2', f'-n {ranks}')} {options}", **env)


@pytest.mark.parametrize("options", ["", "-ksp_pbicgsafe_pc ilu -ksp_pbicgsafe_pipeline"])
@pytest.mark.parametrize("ranks", [1, 2])
def test_it_solves(program, ranks, options):
    finished = program(ranks, f"{options} -ksp_view -log_view")
    assert (finished.returncode, finished.stderr) == (0, "")
    solves = re.findall(r"reason (\S+) iterations (\d+) residual (\S+)", finished.stdout)
    assert len(solves) == finished.stdout.count("last solve: converged") == 3
    assert all(int(reason) > 0 and float(residual) <= 1e-8 for reason, _, residual in solves)
    monitored, difference = re.search(r"monitored (\d+) difference (\S+)", finished.stdout).groups()
    assert int(monitored) == int(solves[-1][1]) + 1 and float(difference) < 1e-3
    products = sum(map(int, re.findall(r"(\d+) products", finished.stdout)))
    assert products <= int(re.search(r"^MatMult +(\d+)", finished.stdout, re.MULTILINE)[1])


@pytest.mark.parametrize(
    ("options", "env", "message"),
    [
        ("-sets_pc -ksp_pbicgsafe_pc ilu", {}, "has its own ilu and PETSc's jacobi"),
        ("-ksp_pbicgsafe_method gmres", {}, "Unknown method 'gmres'"),
        ("", {"NUMBA_DISABLE_JIT": "1"}, "Unset NUMBA_DISABLE_JIT"),
    ],
)
def test_our_errors_reach_the_terminal(program, options, env, message):
    """PETSc's own report of them is off, as it is in effect under a caller that turns codes into exceptions."""
    finished = program(1, f"{options} -error_output_none", **env)
    assert finished.returncode and re.search(rf"^pbicgsafe: .*{message}", finished.stderr, re.MULTILINE)
