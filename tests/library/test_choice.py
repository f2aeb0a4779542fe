"""What M="auto" makes of larger systems and of many solves, and renumbering a mesh."""

import copy
from unittest import mock

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_array_equal

from library.systems import convection, indefinite, mesh, random_vector, residual, shuffled, stokes
from pbicgsafe import Solver, solve
from pbicgsafe.instruments import Instruments
from pbicgsafe.preconditioners import own
from pbicgsafe.storage import numbering

WAVES = mesh(100, wind=0.001) - 0.2 * scipy.sparse.eye_array(10_000)


@pytest.fixture
def built(monkeypatch):
    """The names of the preconditioners that were begun, in order."""
    names, build = [], own.build
    monkeypatch.setattr(own, "build", lambda recipe, *rest: names.append(recipe.name) or build(recipe, *rest))
    return names


def solved(A, **settings):
    result = solve(A, b := random_vector(A.shape[0]) + 1, M="auto", **settings)
    assert residual(A, b, result.x) <= 1e-8
    return result


def test_a_fine_mesh_soon_gets_multigrid(built):
    assert solved(mesh(300, wind=0.003)).iterations < 30 and built == ["ilu", "amg"]


def test_a_short_time_step_keeps_ilu(built):
    solved(mesh(300) + 0.3 * scipy.sparse.eye_array(90_000))
    assert built == ["ilu"]


@pytest.mark.parametrize("A", [stokes(60), WAVES], ids=["saddle point", "indefinite"])
def test_what_defeats_ilu_and_multigrid_gets_lu(A, built):
    assert solved(A).iterations < 200 and built == ["ilu", "lu"]


def test_lu_is_not_begun_beyond_the_budget(built):
    solve(WAVES, np.ones(10_000), M="auto", memory_budget=1e7, maxiter=600)
    assert len(built) > 1 and "lu" not in built


def test_it_goes_back_to_what_was_doing_better(built, monkeypatch):
    """Multigrid is made out to be free, and is made for another matrix."""
    kind = own.KINDS["amg"]
    wrong = Solver(indefinite(150), "amg")._driver.operators.own
    free = kind._replace(
        build=lambda *_: wrong,
        forecast=None,
        guess=lambda *given: kind.guess(*given)._replace(set_up=0, rate=9),
    )
    monkeypatch.setitem(own.KINDS, "amg", free)
    built.clear()
    assert solved(mesh(150) + 0.01 * scipy.sparse.eye_array(22_500)).preconditioner == "ilu"
    assert built == ["ilu", "amg", "ilu"]


def test_a_lack_of_memory_makes_it_move_on(built):
    with mock.patch("scipy.sparse.linalg.splu", side_effect=RuntimeError("SUPERLU_MALLOC fails for buf")):
        assert solved(indefinite()).preconditioner.startswith("ilut") and "lu" in built
        with pytest.raises(MemoryError):
            solve(indefinite(), np.ones(1024), M="lu")


def test_it_counts_right_hand_sides_whether_they_come_together_or_in_turn():
    A, B = mesh(60), np.random.default_rng(0).random((3600, 30))
    assert solve(A, B[:, 0], M="auto").preconditioner == "ilu"
    assert {each.preconditioner for each in solve(A, B, M="auto").columns} == {"lu"}
    solver, chosen = Solver(A, "auto"), []
    for b in B.T:
        twin, result = copy.deepcopy(solver), solver.solve(b)
        assert_array_equal(twin.solve(b).x, result.x)
        chosen.append(result.preconditioner)
    assert chosen[0] == "ilu" and chosen[-1] == "lu"


def test_solves_do_not_count_once_the_matrix_has_changed():
    solver, b = Solver(A := mesh(60), "auto"), random_vector(3600)
    for step in range(30):
        solver.update(A + 1e-4 * step * scipy.sparse.eye_array(3600))
        assert solver.solve(b).preconditioner == "ilu"


def test_moving_on_to_jacobi_leaves_the_callers_matrix_alone():
    A, unfit = indefinite(), mock.Mock(side_effect=MemoryError)
    before = A.data.copy()
    with mock.patch.dict(
        own.KINDS, {name: own.KINDS[name]._replace(build=unfit) for name in ("amg", "lu", "ilut")}
    ):
        solve(A, np.ones(1024), M="auto", maxiter=3000)
    assert unfit.called
    assert_array_equal(A.data, before)


@pytest.mark.parametrize("block", [1, 2])
def test_auto_renumbers_for_its_ilu_and_the_named_one_does_not(block):
    A = scipy.sparse.kron(mesh(140) + 0.1 * scipy.sparse.eye_array(19_600), np.eye(block) + 0.2, "csr")
    solver, b = Solver(A := shuffled(A, block), "auto"), random_vector(A.shape[0])
    chosen, named = solver.solve(b), solve(A, b, M="ilu")
    assert chosen.preconditioner == "ilu" and chosen.iterations < 0.8 * named.iterations
    solver.update(3 * A)
    assert residual(A, b, chosen.x) <= 1e-8 and residual(3 * A.T, b, solver.solve(b, trans="T").x) <= 1e-8


@pytest.mark.parametrize("dtype", [float, complex])
def test_a_renumbered_storage_changes_no_bit(dtype):
    A, b = shuffled(mesh(370)), random_vector(370**2, 0, dtype)
    solver = Solver(A, maxiter=5, threads=2, instruments=Instruments(convert_first=True))
    solver.update(2 * A)
    assert_array_equal(solver.solve(b).residuals, solve(2 * A, b, maxiter=5, product="csr").residuals)
    assert solver._driver.operators.plain.A.stored.order is not None


def test_a_good_numbering_and_a_graph_that_has_none_are_left_alone():
    no_mesh = scipy.sparse.random_array((20_000, 20_000), density=5e-4, rng=0, format="csr")
    for A in (convection(150), mesh(30, 3), no_mesh):
        assert numbering.better(numbering.Pattern(A.indptr, A.indices)) is None
