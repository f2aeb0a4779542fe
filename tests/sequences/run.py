"""Seeded sequences of changes and solves, on the ranks that run it.

    mpiexec -n 2 python -m mpi4py -m sequences.run FIRST_SEED COUNT [SECONDS]

Every rank draws the same numbers, some of which say that one rank is to differ or to fail.
Hypothesis is not used, as its ranks would have to shrink a failure in step.
A failure prints its seed and its steps, and that seed alone repeats it.
"""

import collections
import faulthandler
import json
import sys
import time
import warnings

import numpy as np
from petsc4py import PETSc

from library.programs.distributed import WORLD
from sequences.clients import FAULTS, KeptKSP, KeptOnSciPy, KeptSolver, pick
from sequences.faults import deadline
from sequences.matrix import Twins

STEPS = 25


class Program:
    def __init__(self, seed, done):
        self.rng = rng = np.random.default_rng([seed, WORLD.size])
        self.twins, self.done = Twins(rng), done
        self.ksp, *self.solvers = (kind(rng, self.twins) for kind in (KeptKSP, KeptSolver, KeptOnSciPy))
        self.clients = [self.ksp, *self.solvers]

    def _follow(self):
        for client in self.clients:
            client.follow(self.twins)

    def new_matrix(self):
        self.twins = Twins(self.rng, self.twins if self.rng.random() < 0.6 else None)
        self._follow()

    def null_space(self):
        """Give it one, or take that away."""
        if self.twins.singular:
            self.twins.make_regular()
        elif 2 < self.twins.side < 20:
            self._spare_the_factorisations()
            self.twins.make_singular()
            self._follow()

    def _spare_the_factorisations(self):
        """That of a singular matrix need not exist."""
        self.ksp.new_pc(pick(self.rng, ["none", "jacobi", "own-jacobi", "python"]))
        for solver in self.solvers:
            solver.new_pc(pick(self.rng, [None, "jacobi"]))

    def _do(self, action):
        self.done.append(f"{type(action.__self__).__name__}.{action.__name__}")
        with deadline():
            action()

    def step(self):
        twins = self.twins
        groups = (
            *[twins.changes()] * 4,
            *[[] if twins.singular else pick(self.rng, self.clients).changes()] * 2,
            [self.new_matrix, self.null_space],
        )
        self._do(pick(self.rng, pick(self.rng, groups) or [self.null_space]))
        if self.ksp.pc == "asm" or (self.ksp.pc == "bjacobi" and self.done[-1] == "Twins.change_type"):
            self.ksp.renew_pc(reset=False)
        if not self.twins.singular:
            self.twins.keep_solvable()
        self.twins.assert_alike()
        for client in self.clients:
            if self.rng.random() < 0.6:
                self._do(client.solve)


def main(first, count, seconds=np.inf):
    faulthandler.enable()
    warnings.simplefilter("error", RuntimeWarning)
    end, tally = time.monotonic() + seconds, collections.Counter()
    for seed in range(first, first + count):
        done = []
        if not WORLD.rank:
            print(f"seed {seed}", flush=True)  # a crash leaves nothing else
        try:
            program = Program(seed, done)
            for _ in range(STEPS):
                program.step()
        except BaseException:
            print(
                f"Seed {seed} failed on rank {WORLD.rank} after: {' '.join(done)}",
                file=sys.stderr,
                flush=True,
            )
            raise
        program.ksp.ksp.destroy()
        PETSc.garbage_cleanup(WORLD)
        tally.update(["sequences", *done])
        if WORLD.bcast(time.monotonic() > end):
            break
    if not WORLD.rank:
        print(json.dumps(tally + FAULTS, sort_keys=True))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
