"""The library's multigrid and LU, named in the config for every kind of solver."""

import sys

import pytest

from library.systems import convection
from mpi_support import TESTS, run
from pbicgsafe_bench import config as configs
from pbicgsafe_bench.experiments.survey_cells import Cell
from pbicgsafe_bench.terms.methods import OURS, PETSC

A = convection(40)
SUBJECT = {"name": "flow", "n": A.shape[0], "nnz": A.nnz}
USERS = """
from scipy.sparse.linalg import bicgstab
def solve(A, b, *, rtol, maxiter, M):
    return bicgstab(A, b, rtol=rtol, maxiter=maxiter, M=M)
"""


def cell(method, preconditioner, matrix=A):
    survey = configs.load({"survey": {"methods": [method], "preconditioners": [preconditioner]}})["survey"]
    (name,), (kind,) = survey["methods"], survey["kinds"].values()
    return Cell(
        matrix, SUBJECT, survey | {"method": name, "peer": survey["peers"].get(name), "kind": kind}
    ).outcome()


def test_the_plain_name_lu_is_ours_and_the_pc_type_is_petscs():
    given = ["amg", "own-amg", "lu", "own-lu", {"pc": "lu"}]
    kinds = configs.load({"survey": {"preconditioners": given}})["survey"]["kinds"].values()
    expected = [(OURS, "amg"), (OURS, "amg"), (OURS, "lu"), (OURS, "lu"), (PETSC, "lu")]
    assert [(kind["library"], kind["name"]) for kind in kinds] == expected
    for name in given[:4]:
        configs.load(
            {"matrices": [{"source": "HB/sherman3", "preconditioner": name}], "preconditioner": name}
        )
    assert cell("p-bicgsafe-auto", {"pc": "lu"}, 1j * A)["status"] == "not applicable"


def check_that_it_gets_them(method):
    amg, lu = cell(method, "amg"), cell(method, "lu")
    assert amg["status"] == lu["status"] == "solved"
    assert lu["products"] <= 6 < amg["products"] <= 24 and lu["fill"] > 3


@pytest.mark.parametrize("method", ["p-bicgsafe-auto", "scipy-bicgstab"])
def test_our_solvers_and_scipys_get_them(method):
    check_that_it_gets_them(method)


def test_a_budget_that_is_too_small_costs_the_cell_its_preconditioner():
    found = cell({"method": "bicgstab", "options": {"memory_budget": "1e3"}}, "lu")
    assert found["status"] == "no preconditioner" and "budget" in found["cause"]


def test_a_ksp_and_a_users_function_get_them(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "mine.py").write_text(USERS)
    program = f"""
import sys
sys.path.insert(0, {str(TESTS)!r})
from harness.test_multigrid_and_lu import cell, check_that_it_gets_them
check_that_it_gets_them("bcgs")
check_that_it_gets_them(dict(python="mine.py:solve"))
print(cell("bcgs", "block-jacobi")["status"])
"""
    finished = run(1, sys.executable, "-c", program)
    assert (finished.returncode, finished.stdout) == (0, "no preconditioner\n"), finished.stderr
