"""A Solver among threads and processes, and its copies."""

import copy
import multiprocessing
import pickle
import sys
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy.sparse.linalg import LinearOperator

from library.systems import convection, general, random_vector
from mpi_support import run_python
from pbicgsafe import Solver

DUPLICATES = (copy.copy, copy.deepcopy, lambda solver: pickle.loads(pickle.dumps(solver)))


@pytest.fixture
def eager_switching():
    before = sys.getswitchinterval()
    sys.setswitchinterval(1e-6)
    yield
    sys.setswitchinterval(before)


def test_threads_are_refused_or_get_the_right_answer(eager_switching):
    A, barrier = convection(12), threading.Barrier(4)
    rhs = [random_vector(144, seed) for seed in range(4)]
    expected = [Solver(A, M="ilu").solve(b).x for b in rhs]

    def attempt(solver, thread):
        barrier.wait()
        try:
            if thread == 3:
                solver.update(A)
            return np.array_equal(solver.solve(rhs[thread]).x, expected[thread])
        except RuntimeError as error:
            return str(error)

    with ThreadPoolExecutor(4) as pool:
        outcomes = {
            each for _ in range(300) for each in pool.map(attempt, [Solver(A, M="ilu")] * 4, range(4))
        }
    assert outcomes == {True, "This Solver is in the middle of a solve. Another solve needs another Solver."}


def test_a_solver_is_taken_from_before_it_reads_b():
    """That is where two threads met."""

    class Intruding:
        def __array__(self, *unused, **others):
            for call in (lambda: solver.solve(b), lambda: solver.update(A), solver.close):
                with pytest.raises(RuntimeError, match="in the middle of a solve"):
                    call()
            return b

    A, b = general()
    solver = Solver(A)
    assert solver.solve(Intruding()).converged


@pytest.mark.parametrize("duplicate", DUPLICATES)
@pytest.mark.parametrize("M", [None, "ilu", "jacobi"])
def test_a_copy_gives_the_same_bits_and_goes_its_own_way(duplicate, M, method):
    A, b = general()
    solver = Solver(2 * A, M, method, rtol=1e-11)
    unused = duplicate(solver)
    solver.update(A)
    expected, solver.label = solver.solve(b), "the caller's"
    twin = duplicate(duplicate(solver))
    solver.close()
    assert twin.label == "the caller's"
    assert_array_equal(twin.solve(b).x, expected.x)
    assert_array_equal(unused.solve(b).x, expected.x / 2)
    with pytest.raises(ValueError, match="closed"):
        duplicate(solver).solve(b)


class Model(LinearOperator):
    def __init__(self, A):
        super().__init__(A.dtype, A.shape)
        self.A = A
        self.solver = Solver(self)

    def _matvec(self, x):
        return self.A @ x


@pytest.mark.parametrize("duplicate", DUPLICATES[1:])
def test_a_copy_of_an_operator_that_holds_its_own_solver(duplicate):
    A, b = general()
    model = Model(A)
    assert_array_equal(duplicate(model).solver.solve(b).x, model.solver.solve(b).x)


def test_in_a_process_pool():
    A, b = general()
    solver = Solver(A, "ilu")
    expected = solver.solve(b).x
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        assert_array_equal(pool.submit(solver.solve, b).result().x, expected)


def test_a_forked_process_starts_threads_of_its_own():
    program = """
import multiprocessing, numpy as np, pbicgsafe
from library.systems import tridiagonal
solver = pbicgsafe.Solver(tridiagonal(2**17), threads=2, maxiter=3)
def solved(): return solver.solve(np.ones(2**17)).x
expected = solved()
with multiprocessing.get_context("fork").Pool(1) as pool:
    assert np.array_equal(pool.apply_async(solved).get(60), expected)
"""
    finished = run_python(None, "-c", program)
    assert finished.returncode == 0, finished.stderr


def test_a_pickle_from_a_later_release_is_refused():
    state = Solver(general()[0]).__getstate__() | {"version": 3}
    with pytest.raises(ValueError, match="later release"):
        Solver.__new__(Solver).__setstate__(state)
