"""What a new process loads, and where it keeps its compiled kernels."""

import json
import shutil
import sys
from pathlib import Path

import pytest
import scipy.io

import pbicgsafe
from library.systems import general
from mpi_support import TESTS, run, run_python

SOLVE = """
import pbicgsafe
from pbicgsafe.methods import bicgstab
assert pbicgsafe.solve([[4, 1], [2, 3]], [5, 6], "bicgstab").converged
(compiled,), cache = bicgstab.step.compiled, bicgstab.step.cache
print(f"{pbicgsafe.__file__} compiled={1 - compiled.cache_hits} cache={cache and cache.cache_path}\\n", end="")
"""


def output(ranks, program, **options):
    finished = run_python(ranks, "-c", program, **options)
    assert (finished.returncode, finished.stderr) == (0, "")
    return finished.stdout


def test_a_scipy_solve_loads_nothing_else_and_gives_the_same_bits():
    program = """
import json, sys
from pbicgsafe import *
from library.systems import general
x = solve(*general()).x
print(json.dumps([x.tolist(), [name.partition(".")[0] for name in sys.modules]]))
"""
    expected = pbicgsafe.solve(*general()).x.tolist()
    x, modules = json.loads(output(None, program))
    assert x == expected
    assert not {"petsc4py", "mpi4py", "pbicgsafe_bench", "pandas", "matplotlib", "snakemake"} & {*modules}


def test_the_import_alone_loads_no_numerical_library():
    assert output(None, "import sys, pbicgsafe; print({'numpy', 'numba'} & {*sys.modules})") == "set()\n"


def test_an_install_with_nowhere_to_write(tmp_path):
    """A file stands where each cache folder would be made, which stops even the superuser."""
    package, home = tmp_path / "pbicgsafe", tmp_path / "home"
    shutil.copytree(Path(pbicgsafe.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__"))
    for blocked in (home, *(path.with_name("__pycache__") for path in package.rglob("__init__.py"))):
        blocked.touch()
    before = set(tmp_path.rglob("*"))
    env = dict.fromkeys(("HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"), str(home))
    assert output(None, SOLVE, env=env, cwd=tmp_path) == f"{package / '__init__.py'} compiled=1 cache=None\n"
    assert set(tmp_path.rglob("*")) == before


@pytest.mark.ranks
def test_ranks_that_meet_an_empty_cache_compile_once(tmp_path):
    lines = output(3, SOLVE, env={"NUMBA_CACHE_DIR": str(tmp_path)}).splitlines()
    assert all(f"cache={tmp_path}" in line for line in lines)
    assert sorted(line.split()[-2] for line in lines) == ["compiled=0", "compiled=0", "compiled=1"]


@pytest.mark.ranks
def test_without_the_compiler_one_line_says_so(tmp_path):
    off = {"NUMBA_DISABLE_JIT": "1"}
    line = "pbicgsafe's kernels run only when compiled. Unset NUMBA_DISABLE_JIT.\n"
    assert run_python(None, "-c", SOLVE, env=off).stderr.endswith(f"CompilerOff: {line}")
    scipy.io.mmwrite(tmp_path / "A.mtx", general()[0])
    for ranks in (None, 2):
        command = run(
            ranks, Path(sys.executable).with_name("pbicgsafe"), "solve", tmp_path / "A.mtx", env=off
        )
        assert (
            command.returncode == 2 and command.stderr.count(line) == 1 and "Traceback" not in command.stderr
        )


@pytest.mark.ranks
def test_a_petsc4py_below_the_floor_is_named():
    program = "import petsc4py, pbicgsafe; petsc4py.__version__ = '3.21.2'; pbicgsafe.KSP"
    assert "needs petsc4py 3.21.3 or later, but this is 3.21.2" in run_python(1, "-c", program).stderr
    assert "petsc4py>=3.21.3" in (TESTS.parent / "pyproject.toml").read_text()
