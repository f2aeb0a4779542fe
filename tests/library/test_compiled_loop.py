"""Python stays out of the iteration, and what it raises there comes out. On PETSc: programs/loop_checks.py."""

import _thread
import signal
import threading
import time
import traceback

import pytest
from scipy.sparse.linalg import LinearOperator

from library.on_ranks import checks_of, outcome
from library.systems import general, indefinite, python_calls, random_vector
from pbicgsafe import Solver, solve


@pytest.mark.parametrize("M", [None, "jacobi", "ilu"])
def test_more_iterations_call_no_more_python(method, M):
    A, b = indefinite(), random_vector(1024)

    def calls(iterations, **settings):
        solver = Solver(A, M, method, rtol=0, maxiter=iterations, replace_every=9, **settings)
        for _ in range(10):  # converts the storages
            assert solver.solve(b).iterations == iterations
        return python_calls(lambda: solver.solve(b))

    assert calls(90) < calls(10) + 40 and calls(90, monitor=max) > calls(10) + 80


class Mine(BaseException):
    pass


@pytest.mark.parametrize("where", ["A", "M", "callback", "monitor"])
def test_an_exception_comes_out_as_itself(method, where):
    (A, b), error, left = general(), Mine(), [5]

    def failing(x, *unused):
        left[0] -= 1
        if not left[0]:
            raise error
        return A @ x if where == "A" else x

    given = {"A": A, where: LinearOperator(A.shape, failing, dtype=float) if where in "AM" else failing}
    solver = Solver(**given, method=method)
    with pytest.raises(Mine) as caught:
        solver.solve(b)
    assert caught.value is error and traceback.extract_tb(error.__traceback__)[-1].name == "failing"
    assert solver.solve(b).iterations == solve(A, b, method).iterations


@pytest.fixture
def listening():
    """A script's background job starts with the signal ignored."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


def test_ctrl_c_ends_a_solve_that_has_nothing_to_decide(listening):
    A, b = indefinite(200), random_vector(40_000)
    solver = Solver(A, rtol=0, maxiter=50_000, safeguards=False, product="csr")
    solver.solve(0 * b)
    progress = solver._driver.work.progress

    def interrupt():
        while progress.iteration < 100:
            time.sleep(0.01)
        _thread.interrupt_main()

    threading.Thread(target=interrupt, daemon=True).start()
    with pytest.raises(KeyboardInterrupt):
        solver.solve(b)
    assert progress.iteration < 25_000


@pytest.mark.ranks
@pytest.mark.parametrize("check", checks_of("loop_checks.py"))
@pytest.mark.parametrize("ranks", [1, 2])
def test_on_petsc(ranks, check):
    outcome("loop_checks.py", ranks, check)
