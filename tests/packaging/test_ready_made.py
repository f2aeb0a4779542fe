"""When conda-forge's PETSc is taken, and how it is linked. `make test-wheel` runs the real conda tool."""

import json
import os
import re
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

import pytest

from mpi_support import launcher, run_python
from pbicgsafe.errors import UserError
from pbicgsafe_bench.stack import install, ready_made
from pbicgsafe_bench.stack.packages import conda_record
from pbicgsafe_bench.stack.probe import origin
from terminal_support import run_on_terminal


@pytest.fixture(autouse=True)
def _cache(request, tmp_path, monkeypatch):
    if "programs" in request.fixturenames:
        monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "my cache"))


@pytest.mark.parametrize("name", ready_made.TOOLS)
def test_each_tool_is_taken_and_held_to_conda_forge(programs, tmp_path, name):
    assert not install.takes_ready_made()
    programs(name, f'echo "$@" > "{tmp_path}/call"; echo no such package; exit 1')
    assert install.takes_ready_made()
    with pytest.raises(UserError, match=rf"(?s)no such package.*{name} could not.*setup --build.*build\.log"):
        ready_made.ReadyMade().fetch()
    call = (tmp_path / "call").read_text()
    assert "--override-channels --channel conda-forge" in call
    assert f"python={sysconfig.get_python_version()} " in call


@pytest.mark.parametrize(
    "variable", ["MPICC=wheel", "MPICC=cc", "PETSC_DIR=/opt/petsc", "PETSC_CONFIGURE_OPTIONS=--with-x=0"]
)
def test_the_users_own_choice_comes_first(programs, monkeypatch, variable):
    programs("micromamba")
    monkeypatch.setenv(*variable.split("=", 1))
    assert not install.takes_ready_made()


def test_a_loaded_mpi_comes_first_but_not_one_that_setup_linked(programs):
    programs("micromamba")
    mpicc = Path(programs("mpicc"))
    assert not install.takes_ready_made()
    (folder := ready_made.ReadyMade().programs).mkdir(parents=True)
    mpicc.symlink_to(mpicc.rename(folder / "mpicc"))
    assert install.takes_ready_made()


def test_asking_for_conda_forge_without_a_tool(programs):
    with pytest.raises(UserError, match=r"needs micromamba, mamba or conda on PATH.*setup --build"):
        ready_made.ReadyMade().fetch()


def test_a_tool_that_cannot_start(programs):
    Path(programs("conda")).write_text("#!/gone/python\n")
    with pytest.raises(UserError, match=r"(?s)conda could not.*setup --build"):
        ready_made.ReadyMade().fetch()


def test_a_killed_tool_leaves_nothing_that_passes_for_finished(programs):
    stack = ready_made.ReadyMade()
    programs("micromamba", f'/bin/mkdir "{stack.prefix}"; kill -9 $$')
    with pytest.raises(KeyboardInterrupt):
        stack.fetch()
    programs("micromamba", f'test -e "{stack.prefix}" || echo started afresh; exit 1')
    with pytest.raises(UserError, match="started afresh"):
        stack.fetch()


def test_another_mpi_beside_this_python_is_not_replaced(programs, tmp_path, monkeypatch):
    monkeypatch.setattr(ready_made, "own_folder", lambda kind: tmp_path / "bin")
    monkeypatch.setattr(ready_made, "version", lambda package: None)
    mpiexec = programs("mpiexec")
    with pytest.raises(UserError, match="mpiexec belongs to an MPI that pbicgsafe did not install"):
        ready_made.check_room()
    ready_made.unlink()
    assert Path(mpiexec).exists()


def test_each_build_is_named_for_what_it_is(tmp_path):
    def write(name, text):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)

    home = tmp_path / "petsc"
    assert origin(home) == f"in {home}"
    write("petsc/lib/petsc/conf/petscvariables", "PCC_FLAGS = -O0\nCC_FLAGS = -fPIC -O2 -march=haswell\n")
    write("petsc-3.26.1.dist-info/direct_url.json", '{"url": "file:///home/petsc-3.26.1-py3-none-any.whl"}')
    assert origin(home) == f"in {home}, built with -O2 -march=haswell"
    write("petsc/conda-meta/petsc-3.25.6-real.json", '{"url": "file:///my-channel/linux-64/petsc.conda"}')
    assert origin(home).startswith("in ")
    write("petsc/conda-meta/petsc-3.25.6-real.json", '{"url": "file:///conda-forge/linux-64/petsc.conda"}')
    assert origin(home) == "from conda-forge"
    assert conda_record("petsc", home / "lib") and not conda_record("mpich", home / "lib")
    write(
        "petsc-3.26.1.dist-info/direct_url.json", '{"url": "file:///c/petsc-0123456789ab/petsc-3.26.1.whl"}'
    )
    assert origin(home) == "built by pbicgsafe with -O2 -march=haswell"


def test_petsc_loads_before_or_after_the_systems_libraries_and_displaces_none():
    launcher(1)  # skips without MPI
    theirs, ours = "import hashlib, ssl, scipy.sparse", "import petsc4py.PETSc, mpi4py.MPI"
    report = "print(ssl.OPENSSL_VERSION, ssl.get_default_verify_paths())"
    orders = ([theirs], [theirs, ours], [ours, theirs])
    done = [run_python(None, "-c", "; ".join([*order, report])) for order in orders]
    assert [(each.returncode, each.stdout) for each in done] == [(0, done[0].stdout)] * 3, done


@pytest.mark.wheel
def test_linking_replaces_pips_packages_and_outlasts_a_killed_pip(tmp_path):
    """The environment borrows this one's packages, without the .pth file that may link its PETSc."""
    if not ready_made.tool():
        pytest.skip("there is no conda tool")
    venv = tmp_path / "my venv"
    subprocess.run([sys.executable, "-m", "venv", "--without-pip", venv], check=True)
    (site,) = venv.glob("lib/*/site-packages")
    borrowed = tmp_path / "borrowed"
    borrowed.mkdir()
    for path in Path(sysconfig.get_path("purelib")).iterdir():
        if not re.match("petsc|mpi|pbicgsafe-p", path.name):
            (borrowed / path.name).symlink_to(path)
    (site / "rest.pth").write_text(f"import site; site.addsitedir({str(borrowed)!a})\n")

    def pbicgsafe(*words):
        command = [venv / "bin/python", shutil.which("pbicgsafe", path=sysconfig.get_path("scripts")), *words]
        return run_on_terminal(*command, env=os.environ | {"PYTHONPATH": ""}).screen

    (site / install.UNFINISHED).write_text(json.dumps(["install", "--no-compile", install.MPI4PY]))
    (half := site / "mpi4py-4.1.2.dist-info").mkdir()
    (half / "METADATA").write_text("Metadata-Version: 2.1\nName: mpi4py\nVersion: 4.1.2\n")
    assert "Finishing an interrupted install" in pbicgsafe("setup", "--conda-forge")
    assert not list(site.glob("mpi4py*"))
    report = pbicgsafe("doctor")
    assert re.search(r"PETSc [\d.]+ from conda-forge, MPICH", report)
    assert f"{venv / 'bin/mpiexec'}, mpi4py and PETSc agree on 2 ranks" in report
