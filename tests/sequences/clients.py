"""A kept KSP and kept Solvers, what programs do to them, and what must hold after each of their solves."""

import collections
import copy
import warnings
from functools import partial

import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
from petsc4py import PETSc

from library.programs.distributed import OURS, WORLD, gathered, options, to_vec
from library.systems import norm
from pbicgsafe import ILU, METHODS, Solver
from pbicgsafe.errors import ZeroPivot
from sequences.faults import ERRORS, Injection, outcome, refused

REASON = PETSc.KSP.ConvergedReason
DENSE_UP_TO = 400
TOLERANCES = (1e-4, 1e-7, 1e-9)
SAME = "must be the same on every rank"
MOST_CALLS = 600
"""About as many as a set-up makes."""
FAULTS = collections.Counter()
"""How many calls have ended in each kind of exception."""


class Raised(Exception):
    """By a monitor or a callback on one rank, or by a test or a preconditioner on all."""

    is_due = False
    """Whether this rank has raised it in the call under way."""


def pick(rng, choices):
    return choices[rng.integers(len(choices))]


def on_one_rank(rng):
    return rng.integers(WORLD.size) == WORLD.rank


def any_settings(rng):
    return {
        "method": pick(rng, [*METHODS, *["p-bicgsafe-auto"] * 8]),
        "pipeline": bool(rng.random() < 0.4),
        "product": pick(rng, ["auto", "auto", "auto", "diagonals", "ell", "csr", "petsc"]),
        "trust_recurrence": bool(rng.random() < 0.4),
    }


class System:
    """One A x = b, and its solution by a direct method."""

    def __init__(self, twins, rng, transposed=False):
        self.A, self.singular = (
            scipy.sparse.csr_array(twins.twin.T if transposed else twins.twin),
            twins.singular,
        )
        self.b = rng.standard_normal(twins.n) * 10 ** rng.uniform(-6, 6)
        A = self.A
        if self.singular:  # of the solutions, this picks the one whose first entry is zero
            self.b -= self.b.mean()
            A = A + scipy.sparse.csr_array(([twins.size], ([0], [0])), shape=A.shape)
        small = twins.n <= DENSE_UP_TO
        self.x = (
            np.linalg.solve(A.toarray(), self.b) if small else scipy.sparse.linalg.spsolve(A.tocsc(), self.b)
        )
        self.condition = 1e6 if self.singular else 1e4
        self.guess = self.x * rng.uniform(0, 2, twins.n) if rng.random() < 0.3 else None

    def residual(self, x):
        return norm(self.b - self.A @ x)

    def assert_solved(self, x, rtol):
        assert self.residual(x) <= 1.01 * rtol * norm(self.b), (self.residual(x) / norm(self.b), rtol)
        assert norm(x - self.singular * x[0] - self.x) <= self.condition * rtol * norm(self.x)

    def assert_belongs(self, x, residual):
        assert self.residual(x) == pytest.approx(residual, rel=0.05, abs=1e-10 * norm(self.b))


class Shell:
    """A preconditioner that may ask the KSP for x from inside a product, and may raise."""

    ksp, calls_left = None, -1

    def apply(self, pc, x, y):
        self.calls_left -= 1
        if not self.calls_left:
            give_up()
        if self.ksp:
            self.ksp.buildSolution(y)
        x.copy(y)

    applyTranspose = apply


def give_up():
    Raised.is_due = True
    raise Raised


def survives(rng, call, may_inject=True):
    """Make the call, perhaps with an error injected on one rank. False if it raised that or ours, on every rank."""
    injection, Raised.is_due = None, False
    if rng.random() < 0.3 and may_inject:
        injection = Injection(
            rng.integers(WORLD.size), int(MOST_CALLS * rng.random() ** 3), pick(rng, ERRORS)
        )
    error, is_due = outcome(call, injection), WORLD.allreduce(Raised.is_due)
    if injection and injection.has_caused(error):
        FAULTS["injected"] += 1
    elif is_due:
        assert isinstance(error, Raised), error
        FAULTS["raised"] += 1
    elif error:
        raise error
    return not error


class KeptKSP:
    PCS = ("none", "jacobi", "bjacobi", "asm", "python", "own-ilu", "own-ilu", "own-jacobi", "own-amg")

    def __init__(self, rng, twins):
        self.rng, self.ksp, self.shell = rng, PETSc.KSP().create(WORLD), Shell()
        with options(f"{OURS} -ksp_divtol 1e100"):
            self.ksp.setFromOptions()
        self.follow(twins)
        self.new_settings()
        self.new_pc()

    def follow(self, twins):
        is_resized = twins.sizes is not getattr(self, "sizes", None)
        self.twins, self.sizes = twins, twins.sizes
        if self.ksp.getPC().getType() in ("bjacobi", "asm"):
            self.renew_pc()
        elif is_resized:
            self.ksp.reset()
        self.ksp.setOperators(twins.mat)

    def renew_pc(self, reset=True):
        """A new object, where PETSc's own would keep something of the old matrix, or of a failed solve."""
        if reset:
            self.ksp.reset()
        self.ksp.setPC(PETSc.PC().create(WORLD))
        self.ksp.setOperators(self.twins.mat)
        self.new_pc(self.pc)

    def new_settings(self):
        with options(
            " ".join(f"-ksp_pbicgsafe_{name} {value}" for name, value in any_settings(self.rng).items())
        ):
            if not survives(self.rng, self.ksp.setFromOptions):
                self.ksp.setFromOptions()

    def new_pc(self, name=None):
        name, pc = name or pick(self.rng, self.PCS), self.ksp.getPC()
        self.pc = name
        pc.setType("none" if name.startswith("own") else name)
        self.ksp.getPythonContext().pc = name.removeprefix("own-") if name.startswith("own") else None
        if name == "python":
            pc.setPythonContext(self.shell)

    def reset(self):
        self.ksp.reset()
        self.ksp.setOperators(self.twins.mat)

    def _by_itself(self):
        """A solve with none of the monitors, tests and raising shells that the last one had."""
        ksp, mat = self.ksp, self.twins.mat
        if (self.pc, self.twins.kind) == ("asm", "dense"):  # PETSc has no overlap for it
            self.new_pc("bjacobi")
        ksp.monitorCancel()
        ksp.setConvergenceTest(None)
        ksp.setInitialGuessNonzero(False)
        self.shell.calls_left = -1
        return partial(ksp.solve, *(to_vec(np.cos(np.arange(self.twins.n)), mat) for _ in "bx"))

    def mistake(self):
        """One rank's KSP is not like the others."""
        solve, context = self._by_itself(), self.ksp.getPythonContext()
        other_method = "idr" if context.method != "idr" else "bicgstab"
        thing, name, value = pick(
            self.rng,
            [(context, "method", other_method), (self.ksp, "max_it", 3), (self.ksp, "guess_nonzero", True)],
        )
        before = getattr(thing, name)
        if on_one_rank(self.rng):
            setattr(thing, name, value)
        if WORLD.size > 1:
            refused(solve, ValueError, SAME)
            self.renew_pc(reset=False)
        setattr(thing, name, before)

    def singular_block(self):
        before = self.pc
        self.new_pc("own-ilu")
        self.ksp.setOperators(self.twins.with_a_singular_block())
        with warnings.catch_warnings(action="ignore"):
            assert not outcome(self._by_itself())
        assert self.ksp.getConvergedReason() == REASON.DIVERGED_PCSETUP_FAILED
        self.ksp.setOperators(self.twins.mat)
        self.new_pc(before)

    def changes(self):
        return [self.new_settings, self.new_pc, self.new_pc, self.reset, self.mistake, self.singular_block]

    def _watch(self, system, rtol):
        """Give it a monitor and a test, either of which may read x or raise. Returns what the test is asked."""
        rng, ksp, asked = self.rng, self.ksp, []

        def looker(may_read=True, may_raise=True):
            reads, raises_at = rng.random() < 0.7, rng.integers(4) if rng.random() < 0.15 else None

            def look(ksp, iteration, residual):
                assert iteration == ksp.getIterationNumber()
                if reads and may_read:
                    system.assert_belongs(
                        gathered(ksp.buildSolution(self.twins.mat.createVecRight())), residual
                    )
                if iteration == raises_at and may_raise:
                    give_up()

            return look

        def test(ksp, iteration, residual, look=looker()):  # noqa: B008
            asked.append(iteration)
            look(ksp, iteration, residual)
            return REASON.CONVERGED_RTOL if residual <= rtol * norm(system.b) else None

        if rng.random() < 0.4:
            ksp.setMonitor(looker(may_raise=on_one_rank(rng)))
        elif rng.random() < 0.4:
            monitor = looker(may_read=False)  # as building x is collective
            if on_one_rank(rng):
                ksp.setMonitor(monitor)
        ksp.setConvergenceTest(test if (has_test := rng.random() < 0.5) else None)
        self.shell.ksp = ksp if rng.random() < 0.5 else None
        self.shell.calls_left = rng.integers(1, 8) if rng.random() < 0.3 else -1
        return asked if has_test else None

    def solve(self):
        rng, ksp, mat = self.rng, self.ksp, self.twins.mat
        self._by_itself()
        transposed, rtol = rng.random() < 0.25, pick(rng, TOLERANCES)
        system = System(self.twins, rng, transposed)
        asked = self._watch(system, rtol)
        ksp.setTolerances(rtol=rtol)
        ksp.setInitialGuessNonzero(system.guess is not None)
        b, x = to_vec(system.b, mat), to_vec(0 * system.b if system.guess is None else system.guess, mat)
        if survives(rng, lambda: (ksp.solveTranspose if transposed else ksp.solve)(b, x)):
            assert ksp.is_converged, (ksp.getConvergedReason(), self.pc, ksp.getPythonContext().result)
            system.assert_solved(gathered(x), rtol)
            assert asked is None or sorted(set(asked)) == list(range(ksp.getIterationNumber() + 1))
        else:  # PETSc's PC counts a solve that an error has ended as still under way, and refuses a third
            self.renew_pc(reset=False)
        self.shell.ksp = None
        assert np.array_equal(gathered(b), system.b)


class KeptSolver:
    """It is not told of a change in place, unless `update` is among the steps."""

    PCS = (None, "ilu", "ilu", "jacobi", "auto", "amg", "frozen", "pc", "shell")
    is_collective, is_frozen = True, False

    def __init__(self, rng, twins):
        self.rng, self.twins, self.rtol, self.shell = rng, twins, pick(rng, TOLERANCES), Shell()
        self.seen, self.raises_at, settings = [], None, any_settings(rng)
        self.has_callback = rng.random() < 0.5
        callback = self._callback if self.has_callback else None
        self.is_watching = on_one_rank(rng) or not self.is_collective
        """Only this rank raises in a monitor or a callback. Without a callback, the others have no monitor."""
        monitor = self._monitor if self.is_watching or callback else None
        self._insist(partial(self._make, settings, rtol=self.rtol, callback=callback, monitor=monitor))
        self.new_pc()

    def _survives(self, call):
        return survives(self.rng, call, self.is_collective or WORLD.size == 1)

    def _insist(self, call):
        if not self._survives(call):
            call()

    def _make(self, settings, **others):
        self.solver = Solver(self.twins.mat, **settings, **others)

    def _monitor(self, iteration, residual):
        """It leaves raising to a callback that follows, as the other ranks would wait in that one's gather."""
        self.seen.append(residual)
        if iteration == self.raises_at and self.is_watching and not (iteration and self.has_callback):
            give_up()

    def _callback(self, x):
        self.system.assert_belongs(self._whole(x), self.seen[-1] * norm(self.system.b))
        if len(self.seen) - 1 == self.raises_at and self.is_watching:
            give_up()

    def _whole(self, x):
        return gathered(x)

    def _vector(self, entries):
        return to_vec(entries, self.twins.mat)

    def follow(self, twins):
        self.twins = twins
        if self.is_frozen:  # those factors may be of another size
            self.new_pc("ilu")
        else:
            self.update()

    def update(self):
        self._insist(partial(self.solver.update, self.twins.mat))

    def new_pc(self, name="any"):
        M = pick(self.rng, self.PCS) if name == "any" else name
        if M == "shell":
            M = PETSc.PC().createPython(self.shell, WORLD)
        elif M == "pc":
            M = PETSc.PC().create(WORLD)
            M.setType("jacobi")
        self.is_frozen = M == "frozen"
        self._insist(lambda: self.solver.update(self.twins.mat, ILU(self.twins.mat) if self.is_frozen else M))

    def failed_update(self):
        """It may have put some of the other matrix into the storages, and must yet go on with the one before."""
        other = self.twins.mat.copy()
        other.scale(-3.0)
        if self._survives(partial(self.solver.update, other)):
            self.update()

    def mistake(self):
        """One rank has a bad argument."""
        solver, mat, b = self.solver, self.twins.mat, self.twins.mat.createVecLeft()
        usual, odd, words = pick(
            self.rng,
            [
                (partial(solver.solve, b), partial(solver.solve, None), "b must be"),
                (partial(solver.solve, b), partial(solver.solve, b, PETSc.Vec()), "x0 is an empty"),
                (partial(solver.solve, b), partial(solver.solve, b, trans="Q"), "trans"),
                (partial(solver.update, mat), partial(solver.update, self.twins.twin), "A must be"),
                (partial(solver.update, mat), partial(solver.update, mat, "sor"), "sor"),
                (partial(ILU, mat), partial(ILU, mat, drop=-1), "drop must be"),
            ],
        )
        refused(odd if on_one_rank(self.rng) else usual, (TypeError, ValueError), words)

    def singular_block(self):
        M = pick(self.rng, ["ilu", "ilut"])
        refused(partial(self.solver.update, self.twins.with_a_singular_block(), M), ZeroPivot, "")

    def changes(self):
        return [self.update, self.new_pc, self.new_pc, self.failed_update, self.mistake, self.singular_block]

    def solve(self):
        trans = pick(self.rng, "NNTH")
        self.system = system = System(self.twins, self.rng, trans != "N")
        self.seen, self.raises_at = [], self.rng.integers(4) if self.rng.random() < 0.2 else None
        self.shell.calls_left = self.rng.integers(1, 8) if self.rng.random() < 0.3 else -1
        b, guess = self._vector(system.b), None if system.guess is None else self._vector(system.guess)
        results = []
        if self._survives(lambda: results.append(self.solver.solve(b, guess, trans))):
            (result,) = results
            assert result.converged, result
            system.assert_solved(self._whole(result.x), self.rtol)
            system.assert_belongs(self._whole(result.x), result.true_residual * norm(system.b))


class KeptOnSciPy(KeptSolver):
    """The same on the twin, which is a new object after every change."""

    PCS = (None, "ilu", "jacobi", "amg", "lu")
    is_collective = False

    def _make(self, settings, **others):
        product = settings["product"].replace("petsc", "csr")
        self.solver = Solver(self.twins.twin, **settings | {"product": product}, **others)

    def _whole(self, x):
        return x

    _vector = _whole

    def update(self):
        self._insist(partial(self.solver.update, self.twins.twin))

    def new_pc(self, name="any"):
        M = pick(self.rng, self.PCS) if name == "any" else name
        self._insist(partial(self.solver.update, self.twins.twin, M))

    def copy(self):
        self.solver = copy.copy(self.solver)

    def changes(self):
        return [self.new_pc, self.copy]

    def solve(self):
        self.update()
        super().solve()
