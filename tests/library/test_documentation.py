"""The examples in the docstrings and in docs/library.md."""

import doctest
import re
import shlex

import pytest
import scipy.io

from library.on_ranks import PROGRAMS
from library.systems import convection
from mpi_support import TESTS, launcher, run, run_python
from pbicgsafe import METHODS, Reason, Result, api, solver
from pbicgsafe_bench.stack.launching import search_path

PAGE = (TESTS.parent / "docs" / "library.md").read_text(encoding="utf-8")


def blocks(language):
    return re.findall(rf"^```{language}\n(.*?)^```", PAGE, re.MULTILINE | re.DOTALL)


@pytest.mark.parametrize("module", [api, solver])
def test_docstrings(module):
    outcome = doctest.testmod(module)
    assert outcome.attempted and not outcome.failed


def test_scipy_examples():
    namespace = {}
    for block in blocks("python"):
        if "petsc4py" not in block:
            exec(block, namespace)
    assert namespace["info"] == 0


@pytest.mark.ranks
def test_petsc_example():
    (block,) = (block for block in blocks("python") if "petsc4py" in block)
    finished = run_python(2, "-c", block)
    assert (finished.returncode, finished.stderr) == (0, "")


@pytest.mark.ranks
def test_ksp_options():
    words = shlex.split(re.search(r"^    python program.py (.*)", PAGE, re.MULTILINE)[1])
    words = [re.sub("^-", "-a_", word) for word in words]
    finished = run_python(1, PROGRAMS / "plain_program.py", "-prefixes", "a", "-a_ksp_view", *words)
    assert "KSP Residual norm" in finished.stdout and "last solve: converged" in finished.stdout


@pytest.mark.ranks
def test_commands(tmp_path):
    launcher(2)  # skips without MPI
    scipy.io.mmwrite(tmp_path / "sherman3.mtx", convection())
    (block,) = blocks("sh")
    finished = run(None, "sh", "-ec", block, cwd=tmp_path, env={"PATH": search_path()})
    assert finished.returncode == 0, finished.stderr
    assert {path.name for path in tmp_path.iterdir()} == {"sherman3.mtx", "x.mtx", "history.png"}


@pytest.mark.parametrize("names", [METHODS, Reason, Result.__dataclass_fields__, api.solve.__kwdefaults__])
def test_the_page_names_everything(names):
    assert not [name for name in names if f"`{name}`" not in PAGE]
