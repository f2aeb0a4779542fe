"""What one rank may have alone. Every rank must return alike, and what is kept must then solve correctly."""

import contextlib
import gc
import itertools
import os
import resource
import sys
import warnings
from functools import partial
from types import SimpleNamespace
from unittest import mock

import numpy as np
import psutil
import scipy.sparse
from petsc4py import PETSc

import pbicgsafe
from library.on_ranks import main
from library.programs.distributed import IS_LAST, WORLD, gathered, make_ksp, options, to_mat, to_vec
from library.systems import convection
from pbicgsafe.errors import NotFinite, ZeroPivot
from pbicgsafe.instruments import LATENCY, Instruments, Trace
from sequences.faults import deadline, outcome, refused
from sequences.sweep import GRID, RTOL, SCENARIOS, Problem, kept, used

REASON = PETSc.KSP.ConvergedReason
SAME = "must be the same on every rank"
EACH_RANK = [WORLD.rank == rank for rank in range(WORLD.size)]
"""For a loop in which each rank in turn is the odd one."""
FORMS = [{"method": name} for name in pbicgsafe.METHODS] + [{"pipeline": True}]


def assert_solves(p, by, *arguments):
    if error := outcome(partial(by, *arguments)):
        raise error
    p.assert_solved()


def under_petsc(p, text=""):
    """One of PETSc's solvers with our PC."""
    ksp = PETSc.KSP().create(WORLD)
    ksp.setOperators(p.mat)
    with options(f"-ksp_pc_side right -ksp_rtol {RTOL} -pc_type python -pc_python_type pbicgsafe.PC {text}"):
        ksp.setFromOptions()
    return ksp


def with_a_singular_block():
    """The first rank's part of the first row is zero. The whole matrix is regular."""
    A = scipy.sparse.lil_array(GRID + 2 * scipy.sparse.eye_array(36))
    A[[0, 35]] = A[[35, 0]]
    return Problem(scipy.sparse.csr_array(A))


# Observers


def check_a_monitor_changes_no_bit():
    p = Problem()
    for M, is_odd in itertools.product((None, "ilu", "jacobi", "auto"), EACH_RANK):
        seen, plain = [], pbicgsafe.solve(p.mat, p.b, M=M)
        with deadline():
            monitor = (lambda _, norm, seen=seen: seen.append(norm)) if is_odd else None
            watched = pbicgsafe.solve(p.mat, p.b, M=M, monitor=monitor)
        assert watched.converged and np.array_equal(gathered(watched.x), gathered(plain.x))
        assert seen == list(plain.residuals) * is_odd


def check_a_ksp_monitor_changes_no_bit():
    p = Problem()
    for text, is_odd in itertools.product(("-pc_type bjacobi", "-ksp_pbicgsafe_pc ilu"), EACH_RANK):
        ksp, seen = make_ksp(p.mat, text), []
        _, iterations = p.by_ksp(ksp)
        plain = gathered(p.x)
        if is_odd:
            ksp.setMonitor(lambda _, iteration, norm, seen=seen: seen.append(iteration))
        assert not outcome(partial(p.by_ksp, ksp))
        assert np.array_equal(gathered(p.x), plain) and seen == list(range(iterations + 1)) * is_odd


class Raising:
    """An observer that raises on one rank, at its call with this number."""

    calls_left, error = -1, LookupError("from an observer")

    def __call__(self, *unused):
        self.calls_left -= 1
        if self.calls_left == -1:
            raise self.error


def check_an_observer_raises_in_any_iteration():
    p, observer = Problem(), Raising()
    for settings, hook in itertools.product(FORMS, ("monitor", "callback")):
        solver = kept(p, "ilu", **settings, **{hook: observer})
        calls = p.by_solver(solver)[1] + (hook == "monitor")
        for at in {0, 1, calls // 2, calls - 2, calls - 1}:
            observer.calls_left = at if EACH_RANK[at % WORLD.size] else -1
            refused(partial(p.by_solver, solver), LookupError, "from an observer")
        assert_solves(p, p.by_solver, solver)


def check_an_observer_raises_at_the_limit():
    p, observer = Problem(), Raising()
    for settings, safeguards in itertools.product(FORMS, (True, False)):
        solver = kept(p, monitor=observer, maxiter=2, safeguards=safeguards, **settings)
        for at in range(3):
            observer.calls_left = at if IS_LAST else -1
            refused(partial(p.by_solver, solver), LookupError, "from an observer")


def check_a_ksp_monitor_raises():
    p, observer = Problem(), Raising()
    iterations = p.by_ksp(make_ksp(p.mat, "-pc_type jacobi"))[1]
    for at in (0, 1, iterations):
        ksp = make_ksp(p.mat, "-pc_type jacobi")
        if EACH_RANK[at % WORLD.size]:
            observer.calls_left = at
            ksp.setMonitor(observer)
        refused(partial(p.by_ksp, ksp), LookupError, "from an observer")
        assert_solves(p, p.by_ksp, ksp)


def check_a_product_fails_after_a_monitor_has_raised():
    p, observer, apply = Problem(), Raising(), Raising()
    apply.error, observer.calls_left = ArithmeticError("from all ranks"), 1 if IS_LAST else -1

    def monitor(iteration, _):
        apply.calls_left = 0 if iteration == 1 and is_first else -1
        observer()

    shell, is_first = SimpleNamespace(apply=lambda _, x, y: apply() or x.copy(y)), True
    solver = kept(p, PETSc.PC().createPython(shell, WORLD), monitor=monitor)
    refused(partial(p.by_solver, solver), ArithmeticError, "from all ranks")
    is_first = False
    assert_solves(p, p.by_solver, solver)


def check_a_monitor_exits():
    p, observer = Problem(), Raising()
    solver = kept(p, monitor=observer)
    for observer.error in (SystemExit("from an observer"), KeyboardInterrupt()):
        observer.calls_left = 2 if IS_LAST else -1
        refused(partial(p.by_solver, solver), type(observer.error), "")
    assert_solves(p, p.by_solver, solver)


def check_each_rank_raises_another_error():
    def monitor(iteration, _):
        if iteration == 1:
            raise (ZeroDivisionError, OSError, TypeError)[WORLD.rank](f"of rank {WORLD.rank}")

    refused(partial((p := Problem()).by_solver, kept(p, monitor=monitor)), ZeroDivisionError, "of rank 0")


# Arguments and settings


def check_a_solver_is_made_otherwise():
    p = Problem()
    others = {
        "method": "idr",
        "rtol": 0.1,
        "atol": 1.0,
        "maxiter": 3,
        "safeguards": False,
        "s": 2,
        "replace_every": 7,
        "replace_until": 7,
        "product": "petsc",
        "pipeline": True,
        "keep_last": True,
        "trust_recurrence": True,
        "callback": print,
        "memory_budget": 1e9,
        "M": "ilu",
    }
    bad = {"method": "none", "rtol": -1, "threads": 0, "monitor": 3, "M": "sor", "product": None}
    for is_odd in EACH_RANK:
        for name, value in others.items():
            refused(partial(pbicgsafe.Solver, p.mat, **{name: value} if is_odd else {}), ValueError, SAME)
        for name, value in bad.items():
            call = partial(pbicgsafe.solve, p.mat, p.b, **{name: value} if is_odd else {})
            refused(call, (ValueError, TypeError), f"{name}|preconditioner")


def check_a_solver_is_called_otherwise():
    solver, short = used(p := Problem(), "ilu"), Problem(convection(4))
    with_nan, factors = p.b.copy(), pbicgsafe.ILU(p.mat)
    with_nan.array[-1:] = np.nan if IS_LAST else 0
    solve, update = partial(solver.solve, p.b), partial(solver.update, p.mat)
    for is_odd in EACH_RANK:
        for usual, odd, kind, words in (
            (solve, partial(solver.solve, p.entries), TypeError, "b must be a PETSc.Vec"),
            (solve, partial(solver.solve, short.b), ValueError, "b has the"),
            (solve, partial(solver.solve, PETSc.Vec()), ValueError, "b is an empty"),
            (solve, partial(solve, p.b), ValueError, f"x0 {SAME}"),
            (solve, partial(solve, trans="T"), ValueError, f"trans {SAME}"),
            (solve, partial(solve, trans="Q"), ValueError, "trans"),
            (solve, update, ValueError, f"{SAME}|same call"),
            (update, partial(update, "jacobi"), ValueError, f"M {SAME}"),
            (update, partial(update, p.mat), ValueError, f"M {SAME}"),
            (update, partial(update, 3), TypeError, "M must be"),
            (update, partial(solver.update, GRID), TypeError, "A must be"),
            (update, partial(solver.update, PETSc.Mat()), ValueError, "A is an empty"),
            (update, partial(update, factors), ValueError, f"M {SAME}"),
        ):
            refused(odd if is_odd else usual, kind, words)
            assert_solves(p, p.by_solver, solver)
    refused(partial(solver.solve, with_nan), NotFinite, "b")
    refused(partial(solve, with_nan), NotFinite, "x0")
    assert_solves(p, p.by_solver, solver)


def check_factors_are_made_otherwise():
    mat = Problem().mat
    for is_odd in EACH_RANK:
        refused(partial(pbicgsafe.ILU, mat, drop=-1 if is_odd else 1e-3), ValueError, "drop must be")
        refused(partial(pbicgsafe.ILU, mat, drop=1e-2 if is_odd else 1e-3), ValueError, SAME)
        refused(partial(pbicgsafe.Jacobi if is_odd else pbicgsafe.ILU, mat), ValueError, SAME)


def check_a_ksp_is_changed():
    p, constants = Problem(), PETSc.NullSpace().create(constant=True, comm=WORLD)

    def attribute(name, odd, usual):
        return lambda ksp, is_odd: setattr(ksp.getPythonContext(), name, odd if is_odd else usual)

    changes = (
        attribute("method", "bicgstab", "p-bicgsafe-auto"),
        attribute("product", "petsc", "auto"),
        attribute("pc", "jacobi", "ilu"),
        lambda ksp, is_odd: ksp.setTolerances(rtol=0.1 if is_odd else RTOL),
        lambda ksp, is_odd: ksp.setTolerances(max_it=2 if is_odd else 10_000),
        lambda ksp, is_odd: ksp.setInitialGuessNonzero(is_odd),
        lambda ksp, is_odd: ksp.getPC().setReusePreconditioner(is_odd),
        lambda ksp, is_odd: ksp.setConvergenceTest((lambda *_: REASON.CONVERGED_ITS) if is_odd else None),
        lambda ksp, is_odd: p.mat.setNullSpace(constants if is_odd else PETSc.NullSpace()),
    )
    for change, is_odd, is_used in itertools.product(changes, EACH_RANK, (False, True)):
        ksp = make_ksp(p.mat, "-ksp_pbicgsafe_pc ilu")
        if is_used:
            p.by_ksp(ksp)
        change(ksp, is_odd)
        refused(partial(p.by_ksp, ksp), ValueError, SAME)
        change(ksp, False)
        assert_solves(p, p.by_ksp, ksp)
    refused(partial(p.by_ksp, ksp, "T" if IS_LAST else "N"), ValueError, f"trans {SAME}")


def check_the_options_differ():
    p = Problem()
    for make, text, words in (
        (make_ksp, "-ksp_pbicgsafe_method idr", SAME),
        (make_ksp, "-ksp_pbicgsafe_method none", "method"),
        (make_ksp, "-ksp_pbicgsafe_pc ilu", SAME),
        (make_ksp, "-ksp_pbicgsafe_pc sor", "sor"),
        (make_ksp, "-ksp_norm_type preconditioned", "supports only"),
        (under_petsc, "-pc_pbicgsafe_type jacobi", SAME),
        (under_petsc, "-pc_pbicgsafe_drop -1", "drop must be"),
    ):
        refused(partial(make, p.mat if make is make_ksp else p, text * IS_LAST), ValueError, words)
    ksp = make_ksp(p.mat, "-pc_type jacobi" if IS_LAST else "-pc_type none")
    refused(partial(p.by_ksp, ksp), ValueError, SAME)


def check_the_stated_latency_differs():
    solver = used(p := Problem())
    for text, words in (("50", SAME), ("soon", "must be a number")):
        with mock.patch.dict(os.environ, {LATENCY: text} if IS_LAST else {}):
            refused(partial(solver.update, p.mat), ValueError, f"{LATENCY} {words}")
        assert_solves(p, p.by_solver, solver)


# Matrices


def check_a_singular_block():
    p = with_a_singular_block()
    solver = used(p)
    for M in ("ilu", "ilut"):
        refused(partial(solver.update, p.mat, M), ZeroPivot, "singular")
        assert_solves(p, p.by_solver, solver)
    refused(partial(pbicgsafe.ILU, p.mat), ZeroPivot, "singular")
    assert_solves(p, p.by_solver, kept(p, "auto"))


def check_a_singular_block_in_a_ksp():
    """Only the first rank warns. If its filter makes that an error, so it is on all."""
    for make, action in itertools.product(
        (lambda p: make_ksp(p.mat, "-ksp_pbicgsafe_pc ilu"), under_petsc), ("ignore", "error")
    ):
        ksp = make(p := with_a_singular_block())
        with warnings.catch_warnings():
            warnings.simplefilter(action)
            if action == "error":
                refused(partial(p.by_ksp, ksp), RuntimeWarning, "singular")
            else:
                assert not outcome(partial(p.by_ksp, ksp))
                assert ksp.getConvergedReason() == REASON.DIVERGED_PCSETUP_FAILED
        ksp.setOperators((p := Problem()).mat)
        assert_solves(p, p.by_ksp, ksp)


def check_an_entry_is_not_finite_or_not_assembled():
    solver = used(p := Problem(), "ilu")
    for value in (np.nan, GRID[35, 35]):
        if IS_LAST:
            p.mat.setValue(35, 35, value)
        refused(partial(p.by_solver, solver), ValueError, "not assembled")
        p.mat.assemble()
        if np.isnan(value):
            refused(partial(p.by_solver, solver), NotFinite, "A")
    assert_solves(p, p.by_solver, solver)


# The process


@contextlib.contextmanager
def spare_address_space(megabytes):
    """On the last rank."""
    before = resource.getrlimit(resource.RLIMIT_AS)
    gc.collect()
    if IS_LAST:
        resource.setrlimit(
            resource.RLIMIT_AS, (psutil.Process().memory_info().vms + megabytes * 2**20, before[1])
        )
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_AS, before)


def check_memory_runs_out():
    if sys.platform != "linux":  # others do not enforce the limit
        return
    solver, large = used(p := Problem(), "ilut"), to_mat(convection(600, 0.3))
    # These work vectors are more than the 64 MB that the C library may have reserved for another thread.
    b, wide = to_vec(np.ones(600**2), large), pbicgsafe.Solver(large, method="idr", s=32, maxiter=1)
    for call in (partial(solver.update, large), partial(wide.solve, b)):
        with spare_address_space(20):
            refused(call, MemoryError, "")
    assert_solves(p, p.by_solver, solver)
    assert wide.solve(b).iterations == 1


def check_a_failed_conversion_is_survived_though_warnings_are_errors():
    def convert(self):
        raise RuntimeError("no conversion")

    p, call = SCENARIOS["conversion"]()
    failing = mock.patch("pbicgsafe.operators.sparse.Sparse.convert", convert)
    with failing if IS_LAST else contextlib.nullcontext(), warnings.catch_warnings():
        warnings.simplefilter("error")
        assert_solves(p, call)
    assert (p.result.product == "csr") == IS_LAST or not p.b.getLocalSize()


def check_what_changes_no_bit():
    p = Problem()

    def solutions(**settings):
        solvers = [kept(p, M, pipeline=pipeline, **settings) for M in (None, "ilu") for pipeline in (0, 1)]
        with deadline():
            return [gathered(solver.solve(p.b, trans=trans).x) for solver in solvers for trans in "NT"]

    plain = solutions()
    for settings in (
        {"threads": 2},
        {"instruments": Instruments(convert_first=True)},
        {"instruments": Instruments(observe=lambda *_: None)},
        {"instruments": Instruments(make_space=Trace().make_space)},
    ):
        assert np.array_equal(solutions(**settings if IS_LAST else {}), plain), settings
    with np.errstate(all="raise" if IS_LAST else "ignore"):
        assert np.array_equal(solutions(), plain)


if __name__ == "__main__":
    main(globals())
