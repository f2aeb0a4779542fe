"""A kept KSP and kept Solvers, what programs do to them, and what must hold after each of their solves."""

import copy

import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
from petsc4py import PETSc

from library.programs.distributed import OURS, WORLD, gathered, options, to_vec
from library.systems import norm
from pbicgsafe import METHODS, Solver

REASON = PETSc.KSP.ConvergedReason
DENSE_UP_TO = 400
TOLERANCES = (1e-4, 1e-7, 1e-9)


class Raised(Exception):
    """By a monitor, a test or a preconditioner, on every rank."""


def pick(rng, choices):
    return choices[rng.integers(len(choices))]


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
            raise Raised
        if self.ksp:
            self.ksp.buildSolution(y)
        x.copy(y)

    applyTranspose = apply


def survives(call):
    """False if the call ended in our exception, which PETSc may have wrapped."""
    try:
        call()
    except (Raised, PETSc.Error) as error:
        while not isinstance(error, Raised):
            if not (error := error.__cause__):
                raise
        return False
    return True


class KeptKSP:
    PCS = ("none", "jacobi", "bjacobi", "asm", "python", "own-ilu", "own-ilu", "own-jacobi")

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

    def changes(self):
        return [self.new_settings, self.new_pc, self.new_pc, self.reset]

    def _watch(self, system, rtol):
        """Give it a monitor and a test, either of which may read x or raise. Returns what the test is asked."""
        rng, ksp, asked = self.rng, self.ksp, []

        def looker():
            reads, raises_at = rng.random() < 0.7, rng.integers(4) if rng.random() < 0.15 else None

            def look(ksp, iteration, residual):
                assert iteration == ksp.getIterationNumber()
                if reads:
                    system.assert_belongs(
                        gathered(ksp.buildSolution(self.twins.mat.createVecRight())), residual
                    )
                if iteration == raises_at:
                    raise Raised

            return look

        def test(ksp, iteration, residual, look=looker()):  # noqa: B008
            asked.append(iteration)
            look(ksp, iteration, residual)
            return REASON.CONVERGED_RTOL if residual <= rtol * norm(system.b) else None

        ksp.monitorCancel()
        if rng.random() < 0.4:
            ksp.setMonitor(looker())
        ksp.setConvergenceTest(test if rng.random() < 0.5 else None)
        self.shell.ksp = ksp if rng.random() < 0.5 else None
        self.shell.calls_left = rng.integers(1, 8) if rng.random() < 0.3 else -1
        return asked

    def solve(self):
        rng, ksp, mat = self.rng, self.ksp, self.twins.mat
        if (self.pc, self.twins.kind) == ("asm", "dense"):  # PETSc has no overlap for it
            self.new_pc("bjacobi")
        transposed, rtol = rng.random() < 0.25, pick(rng, TOLERANCES)
        system = System(self.twins, rng, transposed)
        asked = self._watch(system, rtol)
        ksp.setTolerances(rtol=rtol)
        ksp.setInitialGuessNonzero(system.guess is not None)
        b, x = to_vec(system.b, mat), to_vec(0 * system.b if system.guess is None else system.guess, mat)
        if survives(lambda: (ksp.solveTranspose if transposed else ksp.solve)(b, x)):
            assert ksp.is_converged, (ksp.getConvergedReason(), self.pc, ksp.getPythonContext().result)
            system.assert_solved(gathered(x), rtol)
            assert sorted(set(asked)) == list(range(ksp.getIterationNumber() + 1)) or not asked
        else:  # PETSc's PC counts a solve that an error has ended as still under way, and refuses a third
            self.renew_pc(reset=False)
        self.shell.ksp = None
        assert np.array_equal(gathered(b), system.b)


class KeptSolver:
    """It is not told of a change in place, unless `update` is among the steps."""

    PCS = (None, "ilu", "ilu", "jacobi", "pc", "shell")

    def __init__(self, rng, twins):
        self.rng, self.twins, self.rtol, self.shell = rng, twins, pick(rng, TOLERANCES), Shell()
        self.seen, self.raises_at, settings = [], None, any_settings(rng)
        callback = self._callback if rng.random() < 0.5 else None
        self.solver = self._make(settings, rtol=self.rtol, callback=callback, monitor=self._monitor)
        self.new_pc()

    def _make(self, settings, **others):
        return Solver(self.twins.mat, **settings, **others)

    def _monitor(self, iteration, residual):
        self.seen.append(residual)
        if iteration == self.raises_at:
            raise Raised

    def _callback(self, x):
        self.system.assert_belongs(self._whole(x), self.seen[-1] * norm(self.system.b))

    def _whole(self, x):
        return gathered(x)

    def _vector(self, entries):
        return to_vec(entries, self.twins.mat)

    def follow(self, twins):
        self.twins = twins
        self.update()

    def update(self):
        self.solver.update(self.twins.mat)

    def new_pc(self, name="any"):
        M = pick(self.rng, self.PCS) if name == "any" else name
        if M == "shell":
            M = PETSc.PC().createPython(self.shell, WORLD)
        elif M == "pc":
            M = PETSc.PC().create(WORLD)
            M.setType("jacobi")
        self.solver.update(self.twins.mat, M)

    def changes(self):
        return [self.update, self.new_pc]

    def solve(self):
        trans = pick(self.rng, "NNTH")
        self.system = system = System(self.twins, self.rng, trans != "N")
        self.seen, self.raises_at = [], self.rng.integers(4) if self.rng.random() < 0.1 else None
        self.shell.calls_left = self.rng.integers(1, 8) if self.rng.random() < 0.3 else -1
        b, guess = self._vector(system.b), None if system.guess is None else self._vector(system.guess)
        results = []
        if survives(lambda: results.append(self.solver.solve(b, guess, trans))):
            (result,) = results
            assert result.converged, result
            system.assert_solved(self._whole(result.x), self.rtol)
            system.assert_belongs(self._whole(result.x), result.true_residual * norm(system.b))


class KeptOnSciPy(KeptSolver):
    """The same on the twin, which is a new object after every change."""

    PCS = (None, "ilu", "jacobi")

    def _make(self, settings, **others):
        product = settings.pop("product").replace("petsc", "csr")
        return Solver(self.twins.twin, product=product, **settings, **others)

    def _whole(self, x):
        return x

    _vector = _whole

    def update(self):
        self.solver.update(self.twins.twin)

    def new_pc(self, name="any"):
        self.solver.update(self.twins.twin, pick(self.rng, self.PCS) if name == "any" else name)

    def copy(self):
        self.solver = copy.copy(self.solver)

    def changes(self):
        return [self.new_pc, self.copy]

    def solve(self):
        self.update()
        super().solve()
