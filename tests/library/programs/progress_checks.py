"""Whether a reduction finishes during the product, on real ranks. It is counted, and nothing is timed.

From three ranks on a reduction is several rounds, and a rank sends the next only from inside an MPI call. No
rank needs another's entries here, so that no halo exchange makes such a call. With more ranks than cores
they take turns, so each window is stretched: it repeats the product a bounded number of times.
"""

import os
import tempfile
import threading
import time
from pathlib import Path
from unittest import mock

if os.environ.get("PETSC_STARTS_MPI"):
    from petsc4py import PETSc  # it asks for MPI_THREAD_FUNNELED

import numpy as np
import scipy.sparse
from mpi4py import MPI
from numpy.testing import assert_array_equal
from petsc4py import PETSc

from library.on_ranks import main
from library.programs.distributed import WORLD, gathered, to_mat, to_shell, to_vec
from library.systems import convection, random_vector
from pbicgsafe import Solver, solve
from pbicgsafe.engine.foreign import python_step
from pbicgsafe.engine.reductions import MPIReduction
from pbicgsafe.engine.steps import NOTHING
from pbicgsafe.engine.watcher import LONGEST_NAP
from pbicgsafe.instruments import Instruments
from pbicgsafe.methods.space import Space
from pbicgsafe.storage import STORAGES

A = scipy.sparse.block_diag([convection(40)] * WORLD.size, format="csr")
MAT = to_mat(A)
VEC = to_vec(random_vector(A.shape[0]), MAT)
PIPELINED = ("p-bicgsafe-auto", "p-bicgsafe", "p-bicgsafe-rr", "p-bicgstab")
ITERATIONS = 4
PATIENCE = 30_000
"""Naps of 2 ms, for a reduction that must finish. On a busy machine another rank may stand still for seconds."""
THREADS = MPI.Query_thread() == MPI.THREAD_MULTIPLE


def finished_in_the_window(method, patience, mat=MAT, polls=True, converted=False, **settings):
    """For each overlapped reduction, whether it had finished before the wait. Also returns the result.

    A finished request is null, and looking at that is no MPI call.
    """
    finished, reduction = [], MPIReduction(WORLD)
    reduction.test *= polls

    class Stretched(Space):
        started = overlapped = False

        def shown(self, step, kind, sums=0):
            def stretched():
                if kind == "wait" and self.overlapped:
                    finished.append(not reduction.request)
                self.overlapped = self.started and "product" in kind
                self.started, saved = kind == "start", self.vectors.array.copy()
                step()
                for _ in range(patience if self.overlapped else 0):
                    if not reduction.request:
                        break
                    time.sleep(0.002)
                    self.vectors.array[:] = saved
                    step()

            return python_step(stretched)

    instruments = Instruments(reduction=reduction, make_space=Stretched, convert_first=converted)
    # PETSc's scatter enters MPI even when it has nothing to send.
    with mock.patch("pbicgsafe.operators.distributed.Distributed._exchange", lambda *_: (NOTHING, NOTHING)):
        solver = Solver(
            mat, method=method, maxiter=ITERATIONS, pipeline=True, instruments=instruments, **settings
        )
        result = solver.solve(VEC)
    assert len(finished) > ITERATIONS
    return finished, result


def check_every_method_and_storage_finishes_it_during_the_product():
    for method in PIPELINED:
        for storage in STORAGES:
            finished, result = finished_in_the_window(method, PATIENCE, product=storage)
            assert all(finished) and result.progress == "polled", (method, storage, finished)


def check_our_preconditioners_finish_it_too():
    """The product with A does not poll here, so it is each storage of the factors that does."""
    scattered = to_mat(scipy.sparse.csr_array(A + scipy.sparse.eye_array(A.shape[0], k=2) / 100))

    def unpolled(self, vectors, source, target):
        return python_step(
            lambda: np.copyto(vectors[target], 4 * vectors[source] - np.roll(vectors[source], 1))
        )

    for mat, converted in ((MAT, False), (scattered, False), (scattered, True)):
        with mock.patch("pbicgsafe.operators.distributed.Distributed.bind", unpolled):
            finished, result = finished_in_the_window(
                "p-bicgsafe-rr", PATIENCE, mat, M="ilu", converted=converted
            )
        assert all(finished) and result.progress == "polled", finished
    finished, result = finished_in_the_window("p-bicgsafe-auto", PATIENCE, M="jacobi")
    assert all(finished) and result.progress == "polled", finished


def check_without_polling_it_stands_still_and_no_bit_differs():
    """Returns whether a rank that does test can finish it while the others do not."""
    for method in PIPELINED:
        finished, unpolled = finished_in_the_window(method, 3, polls=False)
        assert not any(finished) and unpolled.progress == "none"
        assert_array_equal(gathered(unpolled.x), gathered(finished_in_the_window(method, PATIENCE)[1].x))

    with tempfile.TemporaryDirectory() as own:
        folder = Path(WORLD.bcast(own))  # its files let the ranks take turns with no MPI call

        def wait_for(turn):
            while turn and not (folder / str(turn - 1)).exists():
                time.sleep(0.001)

        wait_for(WORLD.rank)
        request = WORLD.Iallreduce(np.ones(10), sums := np.empty(10))
        (folder / str(WORLD.rank)).touch()
        wait_for(WORLD.size + bool(WORLD.rank))
        tests = [request.Test() or time.sleep(0.001) for _ in range(0 if WORLD.rank else 100)]
        (folder / str(WORLD.size)).touch()
        request.Wait()
        assert sums[0] == WORLD.size
        WORLD.Barrier()
    return WORLD.bcast(any(tests))


class Dozing:
    """A preconditioner or a matrix that makes no MPI call, and takes until the reduction has finished."""

    def __init__(self):
        self.header, self.patience, self.seen = None, PATIENCE if THREADS else 5, []

    def apply(self, _, x, y):
        y.array = x.array_r / 4
        if self.header.test:
            for _ in range(self.patience):
                if self.header.test:
                    time.sleep(0.002)
            self.seen.append(not self.header.test)
        time.sleep(2e-9 * LONGEST_NAP)  # after a shorter call, the thread would not be woken for the next


def check_a_thread_drives_it_during_a_preconditioner_if_mpi_allows():
    dozing = Dozing()

    def make_space(vectors, *others):
        dozing.header = vectors.header
        return Space(vectors, *others)

    pc = PETSc.PC().createPython(dozing, WORLD)
    with Solver(
        MAT, pc, maxiter=ITERATIONS, pipeline=True, instruments=Instruments(make_space=make_space)
    ) as solver:
        result = solver.solve(VEC)
    assert dozing.seen and set(dozing.seen) == {THREADS}
    jacobi = to_mat(scipy.sparse.eye_array(A.shape[0], format="csr") / 4)
    assert_array_equal(
        gathered(result.x), gathered(solve(MAT, VEC, M=jacobi, maxiter=ITERATIONS, pipeline=True).x)
    )
    for thread in threading.enumerate():
        if "watcher" in thread.name:
            thread.join(10)
            assert not thread.is_alive()
    return result.progress


def check_the_thread_beside_petscs_own_messages():
    """MatMult and the additive Schwarz method are inside MPI while it tests."""
    coupled, pc = to_mat(convection(80, 0.05)), PETSc.PC().create(WORLD)
    b = to_vec(random_vector(6400), coupled)
    pc.setType("asm")
    pc.setOperators(coupled)
    result = solve(to_shell(coupled), b, M=pc, pipeline=True)
    with mock.patch("pbicgsafe.engine.reductions.mpi_test", lambda: 0):
        unpolled = solve(to_shell(coupled), b, M=pc, pipeline=True)
    assert result.converged and result.pipelined_iterations == result.iterations
    assert_array_equal(gathered(result.x), gathered(unpolled.x))
    return result.progress, unpolled.progress


main(globals())
