"""Choosing the MPI and PETSc to use, and what is said when something is missing."""

import os
import shutil
import subprocess
import sys

import pytest

from pbicgsafe.errors import UserError
from pbicgsafe_bench.stack import system
from pbicgsafe_bench.stack.plan import make_plan


def test_a_loaded_mpi_is_used_but_not_another_environments_wheel(programs, tmp_path, monkeypatch):
    wheel = make_plan()
    assert (wheel.mpicc, wheel.petsc_dir) == (None, None)
    mpicc = programs("mpicc")
    assert make_plan().mpicc == mpicc
    assert make_plan().cache != wheel.cache
    monkeypatch.setenv("MPICC", "wheel")
    assert make_plan() == wheel
    monkeypatch.delenv("MPICC")
    (tmp_path / "pyvenv.cfg").touch()
    assert make_plan() == wheel
    monkeypatch.setenv("MPICC", "mpicc-missing")
    with pytest.raises(UserError, match="mpicc-missing"):
        make_plan()


def test_the_users_petsc_decides_the_bindings_and_the_compiler(programs, tmp_path, monkeypatch):
    monkeypatch.setenv("PETSC_DIR", str(tmp_path))
    with pytest.raises(UserError, match="do not point to a built PETSc"):
        make_plan()
    for name, text in {
        "lib/petsc/conf/petscvariables": f"PCC = {programs('site-mpicc')}\n",
        "include/petscversion.h": "#define PETSC_VERSION_MAJOR  3\n#define PETSC_VERSION_MINOR  22\n",
    }.items():
        (tmp_path / name).parent.mkdir(parents=True)
        (tmp_path / name).write_text(text)
    plan = make_plan()
    assert (plan.petsc4py, plan.mpicc) == ("petsc4py==3.22.*", shutil.which("site-mpicc"))


def test_blas_is_installed_when_allowed_and_asked_for_otherwise(programs, tmp_path, monkeypatch):
    programs("make")
    programs("cc", "exit 1")
    programs("apt-get", f'echo "$@" >> "{tmp_path}/calls"')
    monkeypatch.setattr(os, "geteuid", lambda: 1000)
    with pytest.raises(UserError, match=r"sudo apt-get install -y libopenblas-dev$"):
        system.ensure_build_tools()
    assert not (tmp_path / "calls").exists()
    monkeypatch.setattr(os, "geteuid", lambda: 0)
    system.ensure_build_tools()
    assert (tmp_path / "calls").read_text().splitlines()[-1] == "install -y libopenblas-dev"


def test_doctor_finds_a_launcher_that_starts_separate_copies(programs, tmp_path):
    """The environment's own mpiexec would come first, so the search is confined to the bad one."""
    programs("mpiexec", 'shift 2; "$@"; "$@"')
    doctor = (
        "import sys; from pbicgsafe.cli import main; from pbicgsafe_bench.stack import launching;"
        f"launching.search_path = lambda: {str(tmp_path / 'bin')!r}; sys.exit(main(['doctor']))"
    )
    environment = os.environ | {"PATH": os.defpath}  # Open MPI looks there for its own helpers
    done = subprocess.run([sys.executable, "-c", doctor], capture_output=True, text=True, env=environment)
    assert done.returncode == 1
    assert "starts separate copies" in done.stdout
    assert "-> That mpiexec is another MPI's" in done.stdout


@pytest.mark.parametrize(
    "failure",
    [
        'raise ValueError("numpy.dtype size changed, may indicate binary incompatibility.")',
        'import sys; print("AttributeError: _ARRAY_API not found", file=sys.stderr); raise ImportError("no")',
    ],
)
def test_doctor_names_a_petsc4py_that_was_built_for_another_numpy(tmp_path, monkeypatch, failure):
    (tmp_path / "petsc4py").mkdir()
    (tmp_path / "petsc4py/__init__.py").touch()
    (tmp_path / "petsc4py/PETSc.py").write_text(failure)
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    program = "from pbicgsafe_bench.stack.diagnosis import _stack; print(*_stack())"
    found = subprocess.check_output([sys.executable, "-c", program], text=True)
    assert f"the petsc4py in {tmp_path / 'petsc4py'} was built for another NumPy than 2." in found
    assert "BROKEN" in found and "MPI" not in found.replace(str(tmp_path), "")
