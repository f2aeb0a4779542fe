"""A short solve converts nothing that it cannot repay, and a kept solver does its set-up once. Nothing is timed."""

from unittest import mock

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_array_equal

from library.systems import convection, random_vector
from mpi_support import run_python
from pbicgsafe import Solver, solve
from pbicgsafe.engine.vectors import Vectors
from pbicgsafe.instruments import Instruments
from pbicgsafe.preconditioners.factors import Factors
from pbicgsafe.storage import csr
from pbicgsafe.storage.pattern import Pattern

STENCIL, B = convection(100, 0.05), random_vector(10_000)
ORDER = np.random.default_rng(0).permutation(10_000)
SCATTERED = STENCIL[ORDER][:, ORDER].sorted_indices()
EASY = scipy.sparse.csr_array(STENCIL + 1000 * scipy.sparse.eye_array(10_000))


def test_only_a_long_solve_converts():
    assert solve(EASY, B).product == "csr"
    assert solve(STENCIL, B, maxiter=3).product == "csr"
    assert solve(STENCIL, B).product == "diagonals"


@pytest.mark.parametrize("M", [None, "ilu"])
def test_a_one_off_solve_copies_the_matrix_only_if_the_caller_could_change_it(M):
    def borrows(**settings):
        with mock.patch("pbicgsafe.storage.csr.store", wraps=csr.store) as store:
            solve(STENCIL, B, maxiter=1, **{"M": M} | settings)
        pattern, values = store.call_args.args
        return np.shares_memory(values, STENCIL.data), not pattern.is_a_copy

    assert all(borrows())
    for settings in ({"callback": id}, {"monitor": max}, {"M": EASY}):
        assert not any(borrows(**settings))


def test_short_solves_add_up_unless_the_values_change_in_between():
    kept, updated = Solver(EASY, rtol=1e-4), Solver(EASY, rtol=1e-4)
    for _ in range(16):
        updated.update(EASY)
        products = kept.solve(B).product, updated.solve(B).product
    assert products == ("diagonals", "csr")


@pytest.mark.parametrize("M", [None, "jacobi", "ilu"])
@pytest.mark.parametrize("A", [STENCIL, SCATTERED], ids=["stencil", "scattered"])
def test_when_it_converts_changes_no_bit(method, A, M):
    late = solve(A, B, method, M=M, maxiter=40)
    early = Solver(A, M, method, maxiter=40, instruments=Instruments(convert_first=True)).solve(B)
    with mock.patch("pbicgsafe.storage.conversion.Conversion.pays", return_value=False):
        never = solve(A, B, method, M=M, maxiter=40)
    assert late.product == early.product != never.product
    for result in (early, never):
        assert_array_equal(result.x, late.x)


@pytest.mark.parametrize("converted", [False, True])
@pytest.mark.parametrize("M", [None, "jacobi", "ilu", "matrix", "operator"])
@pytest.mark.parametrize("A", [STENCIL, SCATTERED], ids=["stencil", "scattered"])
def test_new_values_need_no_analysis_and_no_binding(A, M, converted):
    M = {"matrix": A / 16, "operator": scipy.sparse.linalg.aslinearoperator(A / 16)}.get(M, M)
    new = A.copy()
    solver = Solver(new, M, maxiter=2, instruments=Instruments(convert_first=converted))
    solver.solve(B)
    new.data *= 1 + 0.01 * random_vector(A.nnz)
    with (
        mock.patch.object(Vectors, "bind_span", side_effect=AssertionError),
        mock.patch.object(Pattern, "__init__", side_effect=AssertionError),
        mock.patch.object(Factors, "__init__", side_effect=AssertionError),
    ):
        solver.update(new)
        result = solver.solve(B)
    assert_array_equal(result.x, solve(new, B, M=M, maxiter=2).x)


@pytest.mark.parametrize("product", ["auto", "diagonals", "ell", "csr"])
def test_a_pattern_that_changes_in_place_is_noticed(product):
    A = STENCIL.copy()
    solver = Solver(A, "ilu", product=product, maxiter=20)
    solver.solve(B)
    A.indices[2] += 1
    solver.update(A)
    assert_array_equal(solver.solve(B).x, solve(A, B, M="ilu", maxiter=20).x)


PROGRAM = """
import numpy as np, pbicgsafe
from library.systems import convection
from pbicgsafe.storage import conversion, diagonals

A, b = convection(100, 0.05), np.ones(10_000)
first = pbicgsafe.solve(A, b)
assert first.product == "csr" and not diagonals.find_pieces.is_ready()
products = [pbicgsafe.solve(A, b).product for _ in range(int(conversion.COMPILING / A.nnz / first.iterations))]
assert products[0] == "csr" and products[-1] == "diagonals"
"""


def test_with_an_empty_cache_only_a_process_with_much_to_do_compiles_a_conversion(tmp_path):
    finished = run_python(None, "-c", PROGRAM, env={"NUMBA_CACHE_DIR": str(tmp_path)})
    assert finished.returncode == 0, finished.stderr


AFTER_AHEAD = """
import numpy as np, pbicgsafe, scipy.sparse
from numba.core.event import install_recorder
from library.systems import convection, oscillators

A = convection(100, 0.05)
order = np.random.default_rng(0).permutation(10_000)
with install_recorder("numba:run_pass") as compiled:
    for matrix in (A, A[order][:, order]):
        for M in (None, "jacobi", "ilu"):
            for method in pbicgsafe.METHODS:
                assert pbicgsafe.solve(matrix, np.ones(10_000), method, M=M, maxiter=150).product != "csr"
            assert pbicgsafe.solve(matrix, np.ones(10_000), M=M, pipeline=True).converged
            assert pbicgsafe.solve(1j * matrix, np.ones(10_000), M=M).converged
    assert pbicgsafe.solve(A[order], np.ones(10_000), M="ilu").permuted
    assert pbicgsafe.solve(oscillators(), np.ones(200)).idr_iterations
assert not compiled.buffer, {event.data["qualname"] for _, event in compiled.buffer}
"""


AHEAD = """
import os, shutil, pbicgsafe
from pbicgsafe.engine import cache

names, read = set(), cache._read
cache._read = lambda name: names.add(name) or read(name)
pbicgsafe.compile_kernels()
os.mkdir((shared := cache.folders()[-1]).name)
for name in names:
    shutil.copy(shared / name, shared.name)
"""


def test_after_compiling_ahead_no_solve_compiles(tmp_path):
    """The solves get a cache that holds only the entries which `compile_kernels` asked for."""
    for program, env in ((AHEAD, {}), (AFTER_AHEAD, {"NUMBA_CACHE_DIR": str(tmp_path)})):
        finished = run_python(None, "-c", program, env=env, cwd=tmp_path)
        assert finished.returncode == 0, finished.stderr
