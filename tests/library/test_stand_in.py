"""`pbicgsafe.pbicgsafe` beside `scipy.sparse.linalg.bicgstab`."""

import inspect
import re

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse.linalg import aslinearoperator, bicgstab

from library.systems import convection, general, norm, random_vector, tridiagonal
from mpi_support import run_python
from pbicgsafe import pbicgsafe

A, B = general()
M = tridiagonal(len(B), 0.05, 0.25, 0.02)


def test_the_signature_is_scipys():
    def described(function):
        return [(p.name, p.kind, p.default) for p in inspect.signature(function).parameters.values()]

    assert described(pbicgsafe)[:-2] == described(bicgstab)


@pytest.mark.parametrize(
    "settings",
    [{}, {"rtol": 1e-10}, {"rtol": 0, "atol": 1e-2}, {"x0": 100 * B}, {"M": M}, {"M": M, "x0": "Mb"}],
    ids=lambda settings: " ".join(settings),
)
def test_the_stopping_rule_is_scipys(settings):
    threshold = max(settings.get("rtol", 1e-5) * norm(B), settings.get("atol", 0))
    iterates = []
    x, info = pbicgsafe(A, B, callback=iterates.append, **settings)
    assert type(info) is int and info == 0
    assert_array_equal(iterates[-1], x)
    assert norm(B - A @ x) <= threshold < min(norm(B - A @ earlier) for earlier in iterates[:-1])


@pytest.mark.parametrize("settings", [{}, {"M": M, "x0": "Mb"}, {"x0": random_vector(len(B))}])
def test_bicgstab_gives_scipys_iterates_and_info(settings):
    ours, theirs = [], []
    _, info = pbicgsafe(A, B, maxiter=7, callback=ours.append, method="bicgstab", **settings)
    _, expected = bicgstab(A, B, maxiter=7, callback=lambda x: theirs.append(x.copy()), **settings)
    assert info == expected == 7
    assert_allclose(ours, theirs, rtol=0, atol=1e-9)


def test_a_column_gives_a_flat_solution_and_zero_gives_zero():
    assert pbicgsafe(A, B[:, None])[0].shape == bicgstab(A, B[:, None])[0].shape
    x, info = pbicgsafe(A, 0 * B, x0=B)
    assert (x.any(), info) == (False, 0)


def test_the_default_limit_is_ten_n():
    hard = convection(3, wind=0).toarray() * np.logspace(0, 30, 9)
    assert pbicgsafe(hard, random_vector(9), rtol=0)[1] == 90


def test_info_is_never_zero_without_convergence():
    assert pbicgsafe(A, B, maxiter=0)[1] > 0
    assert pbicgsafe(A, B, rtol=1e-30)[1] > 0
    assert pbicgsafe(np.zeros((2, 2)), [1, 1])[1] == bicgstab(np.zeros((2, 2)), np.ones(2))[1] == -11


@pytest.mark.parametrize("b", [[[1, 2], [3]], None, 1.0])
def test_a_bad_b_is_named(b):
    with pytest.raises((TypeError, ValueError), match=r"^b "):
        pbicgsafe(np.eye(2), b)


@pytest.mark.parametrize("limit", [1, 5, 20])
def test_the_last_iterate_is_returned_at_the_limit_even_if_it_is_worse(limit, method):
    hard, b, iterates = convection(100, wind=0), np.ones(10_000), []
    x, info = pbicgsafe(hard, b, maxiter=limit, callback=iterates.append, method=method)
    assert info == limit and x.any()
    assert_array_equal(x, iterates[-1])
    assert norm(b - hard @ iterates[0]) > norm(b)


@pytest.mark.parametrize("of_b", ["float32", "complex64", "float64", "int32"])
@pytest.mark.parametrize("of_A", ["float32", "complex64", "float64", "int16"])
def test_the_type_of_x_is_scipys(of_A, of_b):
    matrix, b, seen = tridiagonal().astype(of_A), np.ones(50, of_b), set()
    x, info = pbicgsafe(matrix, b, callback=lambda x: seen.add(x.dtype))
    assert info == 0 and seen == {x.dtype} == {bicgstab(matrix, b)[0].dtype}


def test_tolerances_as_scipy_takes_them():
    for settings in ({"atol": np.inf}, {"rtol": np.inf}):
        x, info = pbicgsafe(A, B, x0=B, **settings)
        assert info == 0 and np.array_equal(x, B)
    arrays = {"rtol": np.array(1e-8), "atol": np.array(0), "maxiter": np.array(500)}
    assert_array_equal(pbicgsafe(A, B, **arrays)[0], pbicgsafe(A, B, rtol=1e-8)[0])


def test_psolve_is_the_preconditioner_unless_one_is_given():
    operator = aslinearoperator(A)
    operator.psolve = M.dot
    assert_array_equal(pbicgsafe(operator, B)[0], pbicgsafe(A, B, M=M)[0])
    assert_array_equal(pbicgsafe(operator, B, M=M.T)[0], pbicgsafe(A, B, M=M.T)[0])
    assert not np.array_equal(pbicgsafe(A, B, M=M)[0], pbicgsafe(A, B)[0])


SCIPYS_TESTS = """
import sys, pytest, pbicgsafe, scipy.sparse.linalg._isolve as solvers

def bicgstab(*arguments, **settings):
    return pbicgsafe.pbicgsafe(*arguments, **settings)

solvers.bicgstab = bicgstab
tests = "scipy.sparse.linalg._isolve.tests.test_iterative"
sys.exit(pytest.main(["-rf", "-q", "-p", "no:cacheprovider", "--pyargs", tests, "-k", "bicgstab or precond_inverse"]))
"""


def test_scipys_own_tests_pass_but_for_the_one_that_demands_a_breakdown(tmp_path):
    output = run_python(None, "-c", SCIPYS_TESTS, cwd=tmp_path).stdout
    assert re.findall(r"^FAILED \S*::(\S+)", output, re.MULTILINE) == [
        "test_convergence[sym-nonpd-bicgstab]"
    ], output
    assert (
        int(re.search(r"1 failed, (\d+) passed", output)[1]) > 70 and " error" not in output.splitlines()[-1]
    )
