"""`solve` on PETSc's matrices."""

from unittest import mock

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal
from petsc4py import PETSc

from library.on_ranks import main
from library.programs.distributed import IS_LAST, WORLD, gathered, options, to_mat, to_shell, to_vec
from library.systems import convection, general, norm, oscillators, random_vector, residual, tridiagonal
from pbicgsafe import METHODS, Solver, solve
from pbicgsafe.names import PRODUCTS

A, B = general(side=14)
N = len(B)
MAT = to_mat(A)
VEC = to_vec(B, MAT)
EARLY = 10


def assert_as_scipy(mat, method="p-bicgsafe-auto", matrix=A, b=B, vec=None, **settings):
    """The solve converges, and starts as it does on the SciPy path."""
    result = solve(mat, vec or to_vec(b, mat), method, replace_every=4, **settings)
    b = np.asarray(b, np.result_type(b, PETSc.ScalarType))  # a complex IDR(s) has complex shadow vectors
    expected = solve(matrix, b, method, replace_every=4, product="csr")
    assert result.converged and isinstance(result.x, PETSc.Vec), (method, result)
    assert_allclose(result.residuals[:EARLY], expected.residuals[:EARLY], rtol=1e-7, atol=1e-11)
    assert result.true_residual == pytest.approx(residual(matrix, b, gathered(result.x)), rel=1e-4, abs=1e-15)
    return result


def make_pc(kind, mat=MAT):
    pc = PETSc.PC().create(mat.getComm())
    pc.setType(kind)
    pc.setOperators(mat)
    return pc


def check_sweeps_of_the_interior_while_the_halo_is_under_way():
    for method in METHODS:
        with mock.patch("pbicgsafe.operators.distributed.SHORTEST_INTERIOR", 0):
            fused, plain = (assert_as_scipy(MAT, method, product=each) for each in ("diagonals", "csr"))
        assert_array_equal(fused.residuals, plain.residuals)


def check_every_method_and_product():
    summary = {}
    for method in METHODS:
        results = {product: assert_as_scipy(MAT, method, product=product) for product in PRODUCTS}
        names = [result.product for result in results.values()]
        assert names == ["csr", *PRODUCTS[1:]]
        again = solve(MAT, VEC, method, replace_every=4)
        assert_array_equal(gathered(again.x), gathered(results["auto"].x))
        summary[method] = {"residuals": again.residuals.tolist(), "x": gathered(again.x).real.tolist()}
    return summary


def check_against_petscs_own_solvers():
    for method, peer in (("bicgstab", "bcgs"), ("p-bicgstab", "pipebcgs")):
        for kind in ("none", "jacobi"):
            ksp = PETSc.KSP().create(WORLD)
            ksp.setType(peer)
            ksp.setPC(make_pc(kind))
            ksp.setPCSide(PETSc.PC.Side.RIGHT)
            ksp.setTolerances(rtol=1e-30, max_it=EARLY)
            ksp.setConvergenceHistory()
            x = VEC.duplicate()
            ksp.solve(VEC, x)
            result = solve(MAT, VEC, method, maxiter=EARLY, M=make_pc(kind), safeguards=False)
            assert_allclose(norm(B) * result.residuals, ksp.getConvergenceHistory(), rtol=1e-7)
            assert_allclose(gathered(result.x), gathered(x), rtol=0, atol=1e-7)


def check_ranks_that_own_no_rows():
    for empty in range(WORLD.size if WORLD.size > 1 else 0):
        shares = np.insert(list(map(len, np.array_split(B, WORLD.size - 1))), empty, 0)
        mat = to_mat(A, own=int(shares[WORLD.rank]))
        for method in METHODS:
            assert_as_scipy(mat, method)
        for product in PRODUCTS:
            assert_as_scipy(mat, product=product)
        assert solve(mat, to_vec(B, mat), x0=to_vec(B, mat), M=make_pc("bjacobi", mat)).converged
    one = scipy.sparse.csr_array([[4.0]])
    assert_as_scipy(to_mat(one), matrix=one, b=np.ones(1))


def check_no_unknowns():
    mat = to_mat(scipy.sparse.csr_array((0, 0)))
    assert solve(mat, mat.createVecLeft()).converged


def check_rows_that_all_need_other_ranks():
    matrix = scipy.sparse.csr_array(A + 0.1 * np.eye(N)[::-1])
    for product in PRODUCTS:
        assert_as_scipy(to_mat(matrix), matrix=matrix, product=product)


def check_sub_communicators():
    """The groups solve different systems by different methods, at the same time."""
    comm = WORLD.Split(IS_LAST)
    matrix, b = general(side=9 + IS_LAST)
    assert_as_scipy(to_mat(matrix, comm), METHODS[IS_LAST], matrix, b)
    assert_as_scipy(to_mat(matrix, PETSc.COMM_SELF), METHODS[WORLD.rank], matrix, b)


def check_other_types_of_matrix():
    blocked = to_mat(A, block=2)
    # PETSc 3.21.3 and 3.24.3 convert a parallel matrix to SELL wrongly, and 3.25.6 does not.
    has_sell = WORLD.size == 1 or PETSc.Sys.getVersion() >= (3, 25, 6)
    for mat in (
        to_shell(MAT),
        MAT.convert("dense", PETSc.Mat()),
        to_mat(A, block=14).convert("baij", PETSc.Mat()),
        *([MAT.convert("sell", PETSc.Mat())] if has_sell else []),
        PETSc.Mat().createTranspose(to_mat(A.T.tocsr())),
    ):
        assert assert_as_scipy(mat).product == "petsc", mat.getType()
    assert assert_as_scipy(blocked.convert("baij", PETSc.Mat())).product == "blocks"
    assert assert_as_scipy(blocked, product="diagonals").product == "diagonals"


def check_nest():
    half = to_mat(0.5 * scipy.sparse.eye_array(N, format="csr"))
    nest = PETSc.Mat().createNest([[MAT, half], [None, MAT]]).setUp()
    nest.assemble()
    plain = nest.createVecLeft()
    plain.set(1)
    for b in (plain, PETSc.Vec().createNest([VEC.copy(), VEC.copy()], comm=WORLD)):
        result, product = solve(nest, b), b.duplicate()
        nest.mult(result.x, product)
        assert result.converged and norm(gathered(product) - gathered(b)) <= 1.001e-8 * b.norm()


def check_matrix_of_a_mesh():
    """A DMDA numbers the unknowns its own way."""
    mesh = PETSc.DMDA().create((9, 9), dof=2, stencil_width=1, comm=WORLD)
    mat, b = mesh.createMat(), mesh.createGlobalVec()
    mat.setRandom()
    mat.shift(8)
    b.set(1)
    result = solve(mat, b)
    assert result.converged and (b - mat @ result.x).norm() <= 1.001e-8 * b.norm()


def check_preconditioners():
    matrix = convection(24, wind=0.05)
    mat, b = to_mat(matrix), random_vector(24**2)
    vec = to_vec(b, mat)
    plain = {method: solve(mat, vec, method).iterations for method in METHODS}
    for kind, share in (("jacobi", 1.2), ("bjacobi", 0.5), ("asm", 0.5), ("gamg", 0.2)):
        pc = make_pc(kind, mat)
        for method in METHODS:
            result = solve(mat, vec, method, M=pc)
            assert result.converged and residual(matrix, b, gathered(result.x)) <= 1e-8, (kind, method)
            assert result.iterations <= share * plain[method], (kind, method)
            if "safe" in method:
                short, long = (solve(mat, vec, method, M=pc, maxiter=limit) for limit in (1, 3))
                assert long.reductions - short.reductions == 2, (kind, method)


def check_a_matrix_or_a_bare_pc_as_preconditioner():
    inverse = scipy.sparse.diags_array(1 / A.diagonal(), format="csr")
    bare = PETSc.PC().create(WORLD)
    bare.setType("jacobi")
    expected = solve(A, B, M=inverse).residuals[:EARLY]
    for M in (to_mat(inverse), bare):
        assert_allclose(solve(MAT, VEC, M=M).residuals[:EARLY], expected, rtol=1e-7)


def check_exact_ilu_used_twice():
    matrix = tridiagonal()
    mat = to_mat(matrix, PETSc.COMM_SELF)
    pc = make_pc("ilu", mat)
    for method in METHODS:
        for safeguards, x in ((True, np.ones(50)), (False, random_vector(50))):
            result = solve(mat, to_vec(matrix @ x, mat), method, M=pc, safeguards=safeguards)
            assert (result.converged, result.iterations) == (True, 1)
            assert_allclose(result.x.array, x, rtol=1e-10)


def check_guess_and_callback_leave_the_arguments_alone():
    guess, seen = random_vector(N, 5), []
    x0 = to_vec(guess, MAT)
    result = solve(MAT, VEC, x0=x0, callback=lambda x: seen.append((VEC - MAT @ x).norm() / norm(B)))
    assert result.residuals[0] == pytest.approx(residual(A, B, guess))
    assert_allclose(seen, result.residuals[1:], rtol=1e-6, atol=1e-11)
    assert result.x.norm() == pytest.approx(norm(gathered(result.x)), rel=1e-13)
    assert_array_equal(gathered(x0), guess)
    assert_array_equal(gathered(VEC), B)
    assert MAT.equal(to_mat(A))


def check_borrowing_the_matrix_changes_no_bit():
    """Only a one-off solve that calls none of the caller's functions does."""
    for M in (None, "jacobi", "ilu"):
        borrowed, copied = solve(MAT, VEC, x0=VEC, M=M), Solver(MAT, M).solve(VEC, VEC)
        assert_array_equal(gathered(borrowed.x), gathered(copied.x))
    assert MAT.equal(to_mat(A))


def check_the_halo_of_an_older_petsc4py():
    with mock.patch("pbicgsafe.operators.distributed.hasattr", return_value=False, create=True):
        older = solve(MAT, VEC, M="jacobi")
    assert_array_equal(gathered(older.x), gathered(solve(MAT, VEC, M="jacobi").x))


def check_monitor_on_one_rank():
    entries = []
    result = solve(MAT, VEC, M=make_pc("asm"), monitor=(lambda i, _: entries.append(i)) if IS_LAST else None)
    assert entries == list(range(result.iterations + 1 if IS_LAST else 0))


def check_all_ranks_restart_and_refresh_together():
    rotation = to_mat(scipy.sparse.csr_array([[0, 1.0], [-1, 0]]))
    decisions = []
    for method in METHODS:
        result = solve(rotation, to_vec(np.array([1.0, 0]), rotation), method)
        assert result.restarts or method == "idr"  # whose shadow space is random from the start
        assert_allclose(gathered(result.x), [0, 1], atol=1e-8)
        decisions.append((result.iterations, result.restarts))
    mat = to_mat(convection(40, wind=0.05))
    result = solve(mat, to_vec(random_vector(1600), mat), rtol=1e-12, pipeline=True)
    assert result.converged and result.refreshes
    return decisions, result.refreshes


def check_a_kept_solver():
    mat, pc = to_mat(A), PETSc.PC().create(WORLD)
    pc.setType("bjacobi")
    solver, results, expected = Solver(mat, pc), [], []

    def step(matrix, b):
        fresh = to_mat(matrix)
        results.append(solver.solve(to_vec(b, fresh)))
        expected.append(solve(fresh, to_vec(b, fresh), M=make_pc("bjacobi", fresh)))

    step(A, B)
    step(A, B[::-1])
    mat.scale(2)  # with no update
    step(2 * A, B)
    with pytest.raises(ValueError, match="A contains NaN"):
        solver.update(to_mat(np.nan * A))
    with pytest.raises(TypeError, match=r"A must be a PETSc\.Mat"):
        solver.update(A if IS_LAST else mat)
    mat.destroy()
    step(2 * A, B)
    for matrix in (A.T.tocsr(), tridiagonal()):
        solver.update(to_mat(matrix))
        step(matrix, B[: matrix.shape[0]])
    solver.close()
    for result, other in zip(results, expected, strict=True):
        assert result.converged
        assert_array_equal(gathered(result.x), gathered(other.x))


def check_a_pc_that_refuses_an_update_goes_back_to_the_matrix_before():
    pc, gapped = PETSc.PC().create(WORLD), A.copy()
    pc.setType("bjacobi")
    gapped[0, 0] = 0
    gapped.eliminate_zeros()
    solver = Solver(MAT, pc)
    expected = solver.solve(VEC)
    with pytest.raises(ValueError, match="could not be set up"):
        solver.update(to_mat(gapped))
    assert_array_equal(solver.solve(VEC).residuals, expected.residuals)


def check_a_change_that_petsc_cannot_see():
    """The matrix uses the caller's array, so its state does not move."""
    values = A.data.astype(PETSc.ScalarType)
    csr = A.indptr.astype(PETSc.IntType), A.indices.astype(PETSc.IntType), values
    mat = PETSc.Mat().createAIJWithArrays((N, N), csr, comm=PETSc.COMM_SELF)
    solver, vec = Solver(mat), to_vec(B, mat)
    old = solver.solve(vec).x
    values *= 3
    for x0 in (old, None):
        result = solver.solve(vec, x0)
        assert result.converged and residual(3 * A, B, gathered(result.x)) <= 1e-8


def check_the_flexible_form_takes_one_reduction_and_stops_halfway():
    result = solve(MAT, VEC, M=make_pc("redundant"))
    assert (result.converged, result.iterations, result.matvecs) == (True, 1, 2)
    result = solve(MAT, VEC, M=make_pc("jacobi"))
    assert not result.pipelined_iterations and result.reductions <= result.iterations + 3


def check_all_ranks_turn_to_idr_together():
    mat, b = to_mat(stalling := oscillators()), random_vector(200)
    for pipeline in (False, True):
        result = solve(mat, to_vec(b, mat), pipeline=pipeline, maxiter=2500)
        assert result.converged and residual(stalling, b, gathered(result.x)) <= 1e-8
        assert set(WORLD.allgather(result.idr_iterations)) == {result.idr_iterations} != {0}
        assert result.reductions <= 1.05 * (result.iterations + result.idr_iterations)


def check_auto_pipelines_across_machines():
    slow = mock.patch("pbicgsafe.control.pipelining.BETWEEN_MACHINES", 50)
    with slow, mock.patch("mpi4py.MPI.Get_processor_name", lambda: f"machine-{IS_LAST}"):
        result = solve(MAT, VEC)
    with slow:
        assert not solve(MAT, VEC).pipelined_iterations
    assert result.converged and result.pipelined_iterations == (result.iterations if WORLD.size > 1 else 0)


def check_auto_follows_a_stated_latency():
    with mock.patch.dict("os.environ", PBICGSAFE_LATENCY_US="50"):
        assert bool(solve(MAT, VEC).pipelined_iterations) == (WORLD.size > 1)
    if WORLD.size > 1:
        unequal = mock.patch.dict("os.environ", PBICGSAFE_LATENCY_US=str(50 * IS_LAST))
        with unequal, pytest.raises(ValueError, match="PBICGSAFE_LATENCY_US must be the same on every rank"):
            solve(MAT, VEC)


def check_scales():
    """A scaled operator is not fused with the sums, which on several ranks changes their order."""
    for product in PRODUCTS:
        expected = solve(MAT, VEC, product="petsc" if product == "petsc" else "csr")
        for a, s in ((-600, -500), (600, 900)):
            result = solve(to_mat(2.0**a * A), to_vec(2.0**s * B, MAT), product=product)
            assert_array_equal(gathered(result.x), 2.0 ** (s - a) * gathered(expected.x))


def check_errors_on_one_rank_are_raised_on_all():
    spoiled, poisoned = B.copy(), A.copy()
    spoiled[-1], poisoned.data[-1] = np.nan, np.inf
    for change, error, message in (
        ({"b": to_vec(spoiled, MAT)}, ValueError, "b contains NaN"),
        ({"x0": to_vec(spoiled, MAT)}, ValueError, "x0 contains NaN"),
        ({"A": to_mat(poisoned)}, ValueError, "A contains NaN"),
        ({"A": to_shell(to_mat(poisoned))}, ValueError, "A .*NaN"),
        ({"M": to_mat(poisoned)}, ValueError, "preconditioner.*NaN"),
        ({"b": B if IS_LAST else VEC}, TypeError, "b must be a PETSc.Vec"),
        ({"M": A if IS_LAST else None}, TypeError, "M must be a PETSc.PC"),
        ({"method": "gmres" if IS_LAST else "bicgstab"}, ValueError, "Unknown method 'gmres'"),
        ({"rtol": -1 if IS_LAST else 0.1}, ValueError, "rtol must be"),
    ):
        with pytest.raises(error, match=message):
            solve(**{"A": MAT, "b": VEC} | change)
    assert solve(MAT, VEC).converged


def check_ranks_must_agree():
    if WORLD.size == 1:
        return
    settings = {"method": "gpbicg", "rtol": 0.1, "atol": 0.1, "maxiter": 3, "safeguards": False}
    settings |= {"replace_every": 3, "product": "petsc", "x0": VEC, "M": MAT, "callback": print}
    settings |= {"pipeline": True, "trust_recurrence": True, "keep_last": True}
    for name, value in settings.items():
        with pytest.raises(ValueError, match=f"{name} must be the same on every rank"):
            solve(MAT, VEC, **{name: value} if IS_LAST else {})
    with pytest.raises(ValueError, match="M must be the same on every rank"):
        solve(MAT, VEC, M=[make_pc("jacobi"), make_pc("none")][IS_LAST])
    lopsided = to_mat(A, own=N if IS_LAST else 0)
    with pytest.raises(ValueError, match=r"b has the \(local, global\) size"):
        solve(lopsided, VEC)
    alone = to_mat(A, PETSc.COMM_SELF)
    with pytest.raises(ValueError, match="b and A are on different communicators"):
        solve(MAT, to_vec(B, alone))
    with pytest.raises(ValueError, match="M and A are on different communicators"):
        solve(MAT, VEC, M=make_pc("jacobi", alone))
    skewed = PETSc.Mat().createAIJ((MAT.getSizes()[0], lopsided.getSizes()[1]), comm=WORLD)
    skewed.assemble()
    with pytest.raises(ValueError, match="shared out among the ranks in the same way"):
        solve(skewed, VEC)


def check_unfit_objects():
    small, wide = to_mat(tridiagonal()), PETSc.Mat().createAIJ((N, N + 1), comm=WORLD)
    wide.assemble()
    unassembled = PETSc.Mat().createAIJ((N, N), comm=WORLD)
    for change, error, message in (
        ({"A": wide}, ValueError, "A must be a square matrix"),
        ({"A": unassembled}, ValueError, "A is not assembled"),
        ({"A": PETSc.Mat().create(WORLD)}, ValueError, "A is not assembled"),
        ({"A": PETSc.Mat()}, ValueError, "A is an empty PETSc.Mat"),
        ({"b": PETSc.Vec()}, ValueError, "b is an empty PETSc.Vec"),
        ({"b": PETSc.Vec().create(WORLD)}, ValueError, "b is an empty PETSc.Vec"),
        ({"b": small.createVecLeft()}, ValueError, "b has the"),
        ({"x0": small.createVecLeft()}, ValueError, "x0 has the"),
        ({"M": small}, ValueError, "M has the sizes"),
        ({"M": unassembled}, ValueError, "M is not assembled"),
        ({"M": PETSc.PC()}, ValueError, "M is an empty PETSc.PC"),
        ({"M": make_pc("jacobi", small)}, ValueError, "M is for the sizes"),
        ({"A": A}, TypeError, "b is a PETSc.Vec, but A is not a PETSc.Mat"),
    ):
        with pytest.raises(error, match=message):
            solve(**{"A": MAT, "b": VEC} | change)


def check_a_preconditioner_that_fails_on_one_rank():
    no_diagonal = scipy.sparse.lil_array(A)
    no_diagonal[-1, -1] = 0
    mat = to_mat(no_diagonal.tocsr())
    for kind in ("bjacobi", "asm"):
        with pytest.raises(ValueError, match=r"could not be set up.*diagonal"):
            solve(mat, VEC, M=make_pc(kind, mat))
    zero_pivot = scipy.sparse.eye_array(N, format="csr")
    zero_pivot.data[-1] = 0
    mat = to_mat(zero_pivot)
    with options("-sub_pc_type lu"), pytest.raises(ValueError, match="preconditioner"):
        pc = make_pc("bjacobi", mat)
        pc.setFromOptions()
        solve(MAT, VEC, M=pc)


main(globals())
