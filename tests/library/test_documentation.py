"""The examples in the docstrings, and what the library's pages name. tests/documentation runs the pages' examples."""

import doctest
import re
import shlex

import pytest

from library.on_ranks import PROGRAMS
from mpi_support import TESTS, run_python
from pbicgsafe import METHODS, Reason, Result, api, solver

PAGE, PETSC_PAGE = (
    (TESTS.parent / "docs" / name).read_text(encoding="utf-8") for name in ("library.md", "petsc.md")
)


@pytest.mark.parametrize("module", [api, solver])
def test_docstrings(module):
    outcome = doctest.testmod(module)
    assert outcome.attempted and not outcome.failed


@pytest.mark.ranks
def test_ksp_options():
    words = shlex.split(re.search(r"^    python program.py (.*)", PETSC_PAGE, re.MULTILINE)[1])
    words = [re.sub("^-", "-a_", word) for word in words]
    finished = run_python(1, PROGRAMS / "plain_program.py", "-prefixes", "a", "-a_ksp_view", *words)
    assert "KSP Residual norm" in finished.stdout and "last solve: converged" in finished.stdout


@pytest.mark.parametrize("names", [METHODS, Reason, Result.__dataclass_fields__, api.solve.__kwdefaults__])
def test_the_page_names_everything(names):
    assert not [name for name in names if f"`{name}`" not in PAGE]
