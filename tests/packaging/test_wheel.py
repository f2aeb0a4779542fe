"""Installs in a new environment outside the checkout. They need the package index, so `make test-wheel` runs them."""

import functools
import json
import os
import re
import shutil
import subprocess
import sys
import zipfile

import h5py
import pandas as pd
import pytest
import yaml

from pbicgsafe_bench.matrices.generate import convection_diffusion
from pbicgsafe_bench.project import ROOT
from pbicgsafe_bench.report.commit import commit
from terminal_support import run_on_terminal
from workflow_support import QUICK, grid

pytestmark = pytest.mark.wheel


def follow_the_worked_page(folder, shell):
    """Each block is a script, or the change of one line in a file."""
    page = (ROOT / "docs/your-solver.md").read_text(encoding="utf-8")
    for language, block in re.findall(r"^```(\w+)\n(.*?)^```", page, re.M | re.S):
        if language == "sh":
            output = shell(block)
        else:
            name, old, new = block.splitlines()
            text = (path := folder / name.removeprefix("--- ")).read_text(encoding="utf-8")
            assert text.count(old[1:]) == 1
            path.write_text(text.replace(old[1:], new[1:]), encoding="utf-8")

    def table(name):
        return pd.read_csv(folder / f"study/results/{name}.csv").set_index("method")

    methods = ["Mine", "plain-p-bicgsafe", "plain-ssbicgsafe2"]
    successes = table("ensembles").query("matrix == 'generated-2d'").successes
    assert successes["Mine"] > successes["plain-p-bicgsafe"]
    assert table("costs").loc[methods, ["products", "overlapped"]].to_numpy().tolist() == [
        [3, 1],
        [2, 1],
        [2, 0],
    ]
    for name in ("ensembles", "phases", "scaling", "weak_scaling", "hiding", "model"):
        assert set(methods) <= set(table(name).index), name
    assert dict(table("payoff").over.items()) == dict.fromkeys(methods[:2], methods[2])
    report = (folder / "study/results/report.html").read_text(encoding="utf-8")
    assert "Solvers on your matrices" in report and "How much latency each method hides" in report
    return output


def contents(wheel):
    with zipfile.ZipFile(wheel) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


@pytest.fixture(scope="module")
def wheel_of(tmp_path_factory):
    @functools.cache
    def build(source):
        folder = tmp_path_factory.mktemp("dist")
        command = [
            sys.executable,
            "-m",
            "pip",
            "wheel",
            "--quiet",
            "--no-deps",
            "--wheel-dir",
            folder,
            source,
        ]
        subprocess.run(command, check=True)
        (wheel,) = folder.glob("*.whl")
        return wheel

    return build


def lend_kernels(venv):
    """Spare the installed library the compiling that the checkout has done. It takes no kernel of other sources."""
    checkout, (installed,) = ROOT / "solvers/pbicgsafe", venv.glob("lib/*/site-packages/pbicgsafe")
    for path in checkout.rglob("*.kernel"):
        twin = installed / path.relative_to(checkout)
        twin.parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(path, twin)


def test_the_wheel_from_a_bare_install_to_the_report(tmp_path, wheel_of):
    install_and_use(tmp_path, wheel_of(ROOT))


def test_the_last_commit_is_that_wheel_or_works_as_well(tmp_path, wheel_of):
    if not (ROOT / ".git").exists():
        pytest.skip("this is not a git clone")
    committed = wheel_of(f"git+{ROOT.as_uri()}")
    if contents(committed) != contents(wheel_of(ROOT)):
        install_and_use(tmp_path, committed)


def install_and_use(tmp_path, source):
    programs = tmp_path / "venv/bin"
    unwanted = ("PYTHONPATH", "PYTHONDONTWRITEBYTECODE")
    environment = {name: value for name, value in os.environ.items() if name not in unwanted}
    environment |= {"PBICGSAFE_OFFLINE": "1", "PIP_COMPILE": "0"}
    environment["PATH"] = os.pathsep.join(
        each for each in os.get_exec_path() if not each.startswith(sys.prefix)
    )

    def run(*command, status=0, typed="", **changes):
        """What it leaves on a terminal."""
        options = {"cwd": tmp_path, "env": environment | changes, "timeout": 3600}  # it may compile PETSc
        return run_on_terminal(*command, status=status, typed=typed, **options).screen

    run(sys.executable, "-m", "venv", "venv")
    run(programs / "pip", "install", source)
    installed = {
        each["name"] for each in json.loads(run(programs / "pip", "list", "--format=json").splitlines()[0])
    }
    assert len(installed) <= 25
    assert not installed & {"snakemake", "pandas"}
    pbicgsafe = programs / "pbicgsafe"

    with h5py.File(tmp_path / "A.mat", "w", userblock_size=512) as file:
        file.create_dataset("A", data=convection_diffusion([12, 12], 0.2).toarray().T).attrs[
            "MATLAB_class"
        ] = b"double"
    with (tmp_path / "A.mat").open("r+b") as file:
        file.write(b"MATLAB 7.3".ljust(124) + b"\x00\x02IM")
    flags = ["--json", "--progress", "--plot", "history.pdf", "--output", "x.mtx", "--pc", "own-ilu"]
    output = run(pbicgsafe, "solve", "A.mat", *flags, PATH="")  # so, with no compiler
    solved = json.loads(output)
    assert (solved["converged"], solved["n"]) == (True, 144)
    assert (tmp_path / "history.pdf").read_bytes().startswith(b"%PDF")
    lend_kernels(tmp_path / "venv")
    assert re.search("absent .*snakemake(?s:.*)absent  mpi4py and petsc4py", run(pbicgsafe, "doctor"))

    cite = "from pbicgsafe_bench.report import commit; print(commit.STAMP.read_text())"
    assert json.loads(run(programs / "python", "-c", cite))["commit"] == commit(ROOT)["commit"]
    released = ROOT / "tests/compatibility/version-1"
    assert "the reference have no solve in common" in run(pbicgsafe, "compare", released, status=2)

    declined = run(pbicgsafe, "reproduce", "my study", status=2, typed="n\n")
    assert "Install them now?" in declined and "add --yes" in declined
    unasked = run("sh", "-c", '"$0" reproduce "my study" < /dev/null', pbicgsafe, status=2)
    assert "Install them now?" not in unasked and "add --yes" in unasked
    config = tmp_path / "my study/config/config.yaml"
    assert config.read_text() == (ROOT / "config/config.yaml").read_text()
    config.write_text(
        yaml.safe_dump(QUICK | {"methods": ["p-bicgsafe"], "matrices": [grid("generated-a", 20, 20)]})
    )
    own_study = follow_the_worked_page(
        tmp_path, lambda script: run("sh", "-ec", script, PATH=f"{programs}:{environment['PATH']}")
    )
    assert "Report: " in own_study
    assert "localrule" not in own_study + run(pbicgsafe, "reproduce", "my study", "results/iterations.csv")
    assert list(pd.read_csv(tmp_path / "my study/results/iterations.csv").status) == ["converged"]
    assert f"{programs / 'mpiexec'}, mpi4py and PETSc agree on 2 ranks" in run(pbicgsafe, "doctor")
