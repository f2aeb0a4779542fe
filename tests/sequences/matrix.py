"""A PETSc matrix and its twin in SciPy, and what programs do to one between solves.

The twin is changed by SciPy's own arithmetic, and never read back from PETSc. Every rank holds all of it.
"""

import numpy as np
import scipy.sparse
from petsc4py import PETSc

from library.programs.distributed import WORLD, gathered, to_mat, to_vec
from library.systems import convection, neumann

OPTION = PETSc.Mat.Option
LONG_SIDE = 116
"""Three ranks then have over 4,096 rows each, from where they sweep their interior apart."""


def _indices(numbers):
    return np.asarray(numbers, PETSc.IntType)


class Twins:
    def __init__(self, rng, earlier=None):
        """With an `earlier` one, it has the same layout, and often the same pattern."""
        self.rng, self.singular = rng, False
        if earlier:
            self.side, self.sizes, self.block = earlier.side, earlier.sizes, earlier.block
        else:
            self.side = int(rng.choice([1, 2, 3, 6, 8, 11, 16, 17, LONG_SIDE], p=[0.1225] * 8 + [0.02]))
            self.block = int(rng.choice([size for size in (1, 2, 3) if not self.side % size]))
            n, ranks = self.side**2 // self.block, WORLD.size
            uneven = rng.random() < 0.4  # which may leave a rank with no rows
            cuts = np.sort(rng.integers(0, n + 1, ranks - 1)) if uneven else np.arange(1, ranks) * n // ranks
            self.sizes = self.block * np.diff([0, *cuts, n])
        self.n = self.side**2
        twin = convection(self.side, rng.uniform(0, 0.6))
        if rng.random() < 0.3:
            twin = twin + self._scattered(self.n)
        self._become(twin)
        self.keep_solvable()

    def _become(self, twin):
        self.twin, self.mat = scipy.sparse.csr_array(twin), self.distributed(twin)

    def distributed(self, matrix):
        return to_mat(scipy.sparse.csr_array(matrix), own=int(self.sizes[WORLD.rank]), block=self.block)

    def _scattered(self, count):
        count = min(count, 100)  # or the direct solve of a large one would fill in
        places = self.rng.integers(0, self.n, (2, count))
        return scipy.sparse.csr_array((self.rng.uniform(-0.3, 0.3, count), places), shape=(self.n, self.n))

    def _some_rows(self):
        """The mesh's boundary, the rows where ranks meet, all of one rank's, or any."""
        row, edges = np.arange(self.n), np.cumsum([0, *self.sizes])
        rank = self.rng.integers(WORLD.size)
        choices = (
            np.isin(row % self.side, (0, self.side - 1)) | np.isin(row // self.side, (0, self.side - 1)),
            abs(row - edges[rank] + 0.5) < self.rng.integers(1, self.side + 1),
            (edges[rank] <= row) & (row < edges[rank + 1]),
            self.rng.random(self.n) < 0.2,
        )
        return choices[self.rng.integers(len(choices))]

    def _own(self, chosen):
        first, end = self.mat.getOwnershipRange()
        return _indices(first + chosen[first:end].nonzero()[0])

    @property
    def kind(self):
        return self.mat.getType().removeprefix("seq").removeprefix("mpi")

    @property
    def size(self):
        return abs(self.twin.diagonal()).max()

    def keep_solvable(self):
        """Shift it if need be, so that its diagonal dominates by rows and by columns, and every solve must succeed."""
        entries, diagonal = abs(self.twin), self.twin.diagonal()
        others = np.maximum(entries.sum(axis=0), entries.sum(axis=1)) - abs(diagonal)
        if (lack := (1.02 * others + 1e-3 * self.size - diagonal).max()) > 0:
            self.shift(1.1 * lack)

    def assert_alike(self):
        """If this fails, the fault is the test's or PETSc's."""
        x, y = np.cos(np.arange(self.n)), self.mat.createVecLeft()
        self.mat.mult(to_vec(x, self.mat), y)
        np.testing.assert_allclose(gathered(y), self.twin @ x, atol=1e-12 * self.size, err_msg=self.kind)

    def _add(self, entries):
        """In an AIJ matrix one rank sets them all, so that most travel to their owners."""
        self.mat.setOption(OPTION.NEW_NONZERO_LOCATIONS, True)
        self.mat.setOption(OPTION.NEW_NONZERO_ALLOCATION_ERR, False)
        self.mat.setOption(OPTION.NO_OFF_PROC_ENTRIES, False)
        setter, own = self.rng.integers(WORLD.size), range(*self.mat.getOwnershipRange())
        for row, column, value in zip(*scipy.sparse.find(entries), strict=True):
            if WORLD.rank == setter if self.kind == "aij" else row in own:
                self.mat.setValue(row, column, value, addv=True)
        self.mat.assemble()
        self.twin = self.twin + entries

    def new_values(self):
        change = self.twin.copy()
        change.data *= self.rng.uniform(-0.2, 0.2, change.nnz) * (
            self.rng.random(change.nnz) < 50 / change.nnz
        )
        self._add(change)

    def new_nonzeros(self):
        self._add(self.size * self._scattered(self.rng.integers(1, 9)))

    def zero_rows(self):
        chosen, size = self._some_rows(), self.size
        self.mat.setOption(OPTION.KEEP_NONZERO_PATTERN, self.rng.random() < 0.3)
        self.mat.zeroRows(self._own(chosen), size)
        self.twin = scipy.sparse.diags_array(1.0 - chosen) @ self.twin + scipy.sparse.diags_array(
            size * chosen
        )

    def zero_rows_columns(self):
        chosen, size = self._some_rows(), self.size
        self.mat.zeroRowsColumns(self._own(chosen), size)
        others = scipy.sparse.diags_array(1.0 - chosen)
        self.twin = others @ self.twin @ others + scipy.sparse.diags_array(size * chosen)

    def eliminate_zeros(self):
        if hasattr(self.mat, "eliminateZeros"):  # older petsc4py lacks it
            self.mat.eliminateZeros()

    def scale(self):
        factor = 10 ** self.rng.uniform(-6, 6) / self.size
        self.mat.scale(factor)
        self.twin = factor * self.twin

    def scale_rows_and_columns(self):
        left, right = self.rng.uniform(0.7, 1.4, (2, self.n))
        self.mat.diagonalScale(to_vec(left, self.mat), to_vec(right, self.mat))
        self.twin = scipy.sparse.diags_array(left) @ self.twin @ scipy.sparse.diags_array(right)

    def shift(self, amount=None):
        amount = amount or self.rng.uniform(-0.1, 0.3) * self.size
        self.mat.shift(amount)
        self.twin = self.twin + amount * scipy.sparse.eye_array(self.n)

    def axpy(self):
        if self.rng.random() < 0.5:
            self.mat.axpy(0.5, self.mat.copy(), PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
            self.twin = 1.5 * self.twin
        else:
            other, factor = self._scattered(self.n // 3 + 1), self.size / 4
            self.mat.axpy(factor, self.distributed(other), PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
            self.twin = self.twin + factor * other

    def change_type(self):
        """In place, as `MatConvert` does with `MAT_INPLACE_MATRIX`."""
        other = self.rng.choice(["baij", "dense"] if self.side < LONG_SIDE else ["baij"])
        self.mat.convert("aij" if self.kind != "aij" else str(other))

    def changes(self):
        """Those that PETSc offers for its type."""
        if self.singular:
            return [self.scale]
        every = [self.new_values, self.scale, self.scale_rows_and_columns, self.shift, self.change_type]
        if self.kind != "aij":
            return [*every, self.change_type]
        zeroing = [self.zero_rows, self.zero_rows, self.zero_rows_columns, self.eliminate_zeros]
        return [*every, *zeroing, self.new_nonzeros, self.axpy]

    def with_a_singular_block(self):
        """Another matrix, in which one row has no entry in its own rank's columns."""
        twin, row, edges = (
            scipy.sparse.lil_array(self.twin),
            self.rng.integers(self.n),
            np.cumsum([0, *self.sizes]),
        )
        rank = edges.searchsorted(row, "right") - 1
        twin[row, edges[rank] : edges[rank + 1]] = 0
        return self.distributed(twin)

    def make_singular(self):
        """With the constants as its null space, on both sides."""
        self._become(neumann(self.side))
        constants, self.singular = PETSc.NullSpace().create(constant=True, comm=WORLD), True
        self.mat.setNullSpace(constants)
        self.mat.setTransposeNullSpace(constants)

    def make_regular(self):
        self.mat.setNullSpace(PETSc.NullSpace())
        self.mat.setTransposeNullSpace(PETSc.NullSpace())
        self.singular = False
        self.keep_solvable()
