"""A C program takes the KSP through `-python`, by the very lines that `pbicgsafe doctor` prints."""

import os
import re
import shutil
import sys
from pathlib import Path

import pytest

from mpi_support import environment, launcher, run
from terminal_support import run_on_terminal


@pytest.fixture(scope="module")
def program(tmp_path_factory):
    launcher(2)  # skips without MPI
    report = run(None, Path(sys.executable).with_name("pbicgsafe"), "doctor", env={"PYTHONPATH": ""}).stdout
    assert "takes the KSP like this:\n" in report, report
    export, build, start = report.partition("takes the KSP like this:\n")[2].splitlines()[:3]
    folder = tmp_path_factory.mktemp("c program")
    shutil.copy(Path(__file__).with_name("program.c"), folder)

    bare = {"PYTHONPATH": "", "PATH": os.defpath, "VIRTUAL_ENV": ""}
    built = run(None, "sh", "-ec", f"{export}\n{build}", cwd=folder, env=bare)
    assert built.returncode == 0, built.stderr

    def launch(ranks, options, on_terminal=False, **env):
        words = "sh", "-ec", f"{export}\n{start.replace('-n 2', f'-n {ranks}')} {options}"
        if on_terminal:
            return run_on_terminal(*words, cwd=folder, env=environment(bare | env))
        return run(None, *words, cwd=folder, env=bare | env)

    return launch


def test_on_a_terminal(program):
    lines = program(2, "", on_terminal=True).screen.splitlines()
    assert [line.split()[0] for line in lines] == ["reason"] * 3 + ["monitored"], lines
    assert min(int(line.split()[1]) for line in lines) > 0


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
