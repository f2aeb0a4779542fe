"""The choice of the next attempt, with no solve; and what it makes of solves that used to end badly."""

import copy
import itertools
import math
import random
from unittest import mock

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_array_equal

from library.systems import convection, indefinite, neumann, random_vector, residual
from pbicgsafe import Solver, solve
from pbicgsafe.control import costs
from pbicgsafe.control.attempts import CANDIDATES, FORESIGHT, UNUSABLE, Attempt, Plan, is_late
from pbicgsafe.control.costs import Demand
from pbicgsafe.io import read_matrix
from pbicgsafe.preconditioners import ilu
from pbicgsafe.preconditioners.base import Forecast, Size

ILU, AMG, LU, ILUT, PIVOTED, JACOBI, NONE = CANDIDATES
AUTO = Plan.of(("first", "idr"), CANDIDATES)
RATES = UNUSABLE, -14.0, 0.0, 0.1
"""It cannot be built, diverges, stalls, or crawls."""


def price(recipe, rate):
    """The untried cost 1,000, 2,000 and so on. At a rate of 0.1, one that was tried costs 2,500."""
    if rate is None:
        return 1000 * CANDIDATES.index(recipe)
    return 250 / rate if rate > 0 else math.inf


def walk(plan, *rates, is_late=False):
    for rate in rates:
        plan = plan.after(rate, price, is_late)
    return plan and plan.current


def test_whatever_happens_the_attempts_end_and_none_is_repeated_or_known_to_be_unusable():
    choose, lengths = random.Random(0).choice, set()
    for _ in range(2000):
        plan, seen, unusable = AUTO, [], set()
        while plan:
            assert plan.current in AUTO.attempts and plan.current not in seen
            assert plan.current.preconditioner not in unusable
            seen.append(plan.current)
            if (rate := choose(RATES)) == UNUSABLE:
                unusable.add(plan.current.preconditioner)
            plan = plan.after(rate, price, choose([False, False, True]))
        lengths.add(len(seen))
    assert max(lengths) > 2 * len(CANDIDATES)


def test_the_cheapest_comes_next_though_it_was_given_up_before():
    assert [walk(AUTO, *[0.0] * count) for count in range(7)] == [
        Attempt("first", each, True) for each in CANDIDATES
    ]
    assert walk(AUTO, 0.1, 0.0) == Attempt("first", LU, True)
    assert walk(AUTO, 0.1, 0.0, UNUSABLE) == Attempt("first", ILU)
    assert walk(AUTO, 0.1, 0.0, UNUSABLE, 0.01) == Attempt("first", ILUT, True)


def test_if_all_have_stalled_each_method_has_jacobi_and_the_last_stays():
    assert walk(AUTO, *[0.0] * 7) == Attempt("first", JACOBI)
    assert walk(AUTO, *[0.0] * 8) == Attempt("idr", JACOBI)
    assert walk(AUTO, *[0.0] * 9) is None


def test_a_method_that_is_late_has_no_second_attempt():
    assert walk(AUTO, 1.0) == Attempt("first", ILU)
    assert walk(AUTO, 1.0, is_late=True) == Attempt("idr", ILU)


def test_what_diverges_ranks_above_what_cannot_be_built():
    assert walk(AUTO, *[UNUSABLE] * 6, -14.0) == Attempt("first", NONE)
    assert walk(AUTO, *[UNUSABLE] * 7) is None


def test_a_named_preconditioner_has_no_trial():
    plan = Plan.of(("first", "idr"), (LU,))
    assert [walk(plan, *[0.0] * count) for count in range(3)] == [
        Attempt("first", LU),
        Attempt("idr", LU),
        None,
    ]
    assert walk(plan, UNUSABLE) is None


def test_a_stall_is_not_believed_beyond_the_foresight_unless_the_limit_is_near():
    size, forecast = Size(1000, 5000, 1), Forecast(1e6, 10_000, 0.5)
    each = costs.iteration(size, forecast)
    assert costs.of_going_on(size, forecast, Demand(10, 20), 0.0, 30) == pytest.approx(FORESIGHT * 30 * each)
    assert costs.of_going_on(size, forecast, Demand(10, 20), 0.5, 30) == pytest.approx(20 * each)
    assert costs.of_going_on(size, forecast, Demand(10, 20, solves=3), 0.5, 30) == pytest.approx(100 * each)
    assert costs.of_going_on(size, forecast, Demand(10, 20, left=100), 0.0, 60) == math.inf
    assert costs.of_going_on(size, forecast, Demand(10, 20, left=10), 0.0, 60) < math.inf
    assert costs.of_taking_up(size, forecast, Demand(10, 20, solves=3), None) == pytest.approx(
        1e6 + 100 * each
    )
    assert costs.of_taking_up(size, forecast, Demand(10, 20), 0.0) == math.inf


@pytest.mark.parametrize("succeeded", [True, False])
def test_the_next_solve_keeps_the_preconditioner_and_goes_back_to_the_first_method(succeeded):
    for rates in itertools.product(RATES, repeat=5):
        plan = AUTO
        for rate in rates:
            if not (plan := plan.after(rate, price)):
                break
            again = plan.for_the_next_solve(succeeded)
            assert again.current[:2] == ("first", plan.current.preconditioner)
            assert again.current not in again.rates and bool(again.rates) == succeeded


@pytest.mark.parametrize(
    ("decades", "left", "expected"),
    [(2, 10_000, False), (2, 250, True), (0.01, 10**9, True), (0, 10**9, True), (9, 0, False)],
    ids=["on time", "not within the limit", "crawling", "stalled", "there already"],
)
def test_the_rule_for_lateness(decades, left, expected):
    assert is_late(np.logspace(0, -decades, 101).tolist(), 1e-8, left) == expected


EASY, HARD, B = convection(32, 0.3), indefinite(), random_vector(1024)


def assert_as_a_new_solver(solver, A):
    result, expected = solver.solve(B), solve(A, B, M="auto")
    assert result.converged and result.preconditioner == expected.preconditioner
    assert_array_equal(result.x, expected.x)
    return result


@pytest.mark.parametrize("first", ["an empty row", "zeros", "an operator"])
@pytest.mark.parametrize("solved", [False, True])
def test_a_solver_that_was_made_on_an_unfit_matrix_chooses_again(first, solved):
    unfit = {
        "an empty row": scipy.sparse.diags_array(1.0 * (np.arange(1024) != 7)) @ EASY,
        "zeros": 0 * EASY,
        "an operator": scipy.sparse.linalg.aslinearoperator(EASY),
    }[first]
    solver = Solver(unfit, "auto", maxiter=2000)
    if solved:
        assert solver.solve(B).preconditioner != "ilu"
    solver.update(EASY)
    assert assert_as_a_new_solver(solver, EASY).preconditioner == "ilu"


@pytest.mark.parametrize("copied", [False, True])
def test_easy_steps_after_a_hard_one_go_back_to_the_cheapest(copied):
    solver = Solver(EASY, "auto")
    for _ in range(30):
        solver.solve(B)
    for A, name in ((HARD, "lu"), (EASY, "ilu")) * 2:
        solver = copy.copy(solver) if copied else solver
        solver.update(A)
        assert assert_as_a_new_solver(solver, A).preconditioner.startswith(name)
    assert solver.solve(B).preconditioner == "ilu"


def test_trials_that_were_dear_are_not_repeated_at_every_step(monkeypatch):
    """Here the failed trial of ILU(0) costs less than a step with LU, so it is made out to be dearer."""
    monkeypatch.setattr("pbicgsafe.control.choice.RETRY_SHARE", 10)
    solver = Solver(HARD, "auto")
    solver.solve(B)
    tried = []
    for step in range(1, 17):
        with mock.patch.object(ilu, "factored", wraps=ilu.factored) as factoring:
            solver.update(HARD + 1e-4 * step * scipy.sparse.eye_array(1024))
        tried.append(factoring.called)
        assert solver.solve(B).converged
    assert 1 < sum(tried) < 8


def test_no_attempt_starts_from_an_x_whose_rounding_hides_the_tolerance(method):
    """The guess is far out along the null space, as unstable factors can leave an x."""
    A = neumann(20)
    b, far = A @ random_vector(400), 1e11 * np.pi * np.ones(400)
    assert not solve(A, b, method, far, M="ilu", maxiter=500).converged
    result = solve(A, b, method, far, M="auto")
    assert result.converged and residual(A, b, result.x) <= 1e-8


def test_that_x_is_still_returned_if_nothing_better_is_found():
    A = neumann(20)
    b, far = A @ random_vector(400), 1e11 * np.pi * np.ones(400)
    results = [solve(A, b, x0=far, M="auto", maxiter=limit) for limit in range(30, 120)]
    assert results[0].preconditioner == "ilu" != results[-1].preconditioner
    for result in results:
        assert result.true_residual == pytest.approx(residual(A, b, result.x), abs=1e-12)
        assert result.true_residual < 1e-3


def test_auto_solves_a_system_of_optimal_power_flow(real_matrix, method):
    A = read_matrix(real_matrix("ACOPP30_0000.mtx"))
    for seed in range(10):
        b = A @ np.random.default_rng(seed).standard_normal(A.shape[0])
        assert residual(A, b, solve(A, b, method, M="auto").x) <= 1e-8


def test_a_restart_does_not_factor_the_same_matrix_again():
    solver = Solver(EASY, "ilut", rtol=0, maxiter=60)
    with mock.patch("scipy.sparse.linalg.spilu", side_effect=AssertionError):
        assert solver.solve(B).restarts


def test_a_trial_is_not_blamed_for_a_matrix_that_was_changed_in_place():
    solver = Solver(A := EASY.copy(), "auto")
    A.data *= 2.5
    result = solver.solve(B)
    assert result.converged and result.restarts and result.preconditioner == "ilu"
