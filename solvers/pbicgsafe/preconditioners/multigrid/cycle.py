"""A V-cycle as one list of compiled steps: on each level the coarse correction, and then one step of ILU(0).

A step before the correction too would cost more than it gains, and would square the error wherever ILU(0) is unstable.
The transposed cycle smooths first.
"""

from functools import cached_property
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from scipy.sparse import csr_array

from pbicgsafe.engine import copies
from pbicgsafe.engine.compiler import Array
from pbicgsafe.engine.packs import packed, packs
from pbicgsafe.engine.steps import Step, kernel
from pbicgsafe.engine.sweeps import clear_padding
from pbicgsafe.engine.vectors import Vectors
from pbicgsafe.errors import ZeroPivot
from pbicgsafe.operators import Operator
from pbicgsafe.operators.sparse import Sparse
from pbicgsafe.preconditioners import ilu, jacobi
from pbicgsafe.preconditioners.base import Preconditioner
from pbicgsafe.storage import ell, regrouping
from pbicgsafe.storage.csr import Stored
from pbicgsafe.storage.diagonals import product
from pbicgsafe.storage.numbering import Numbering
from pbicgsafe.storage.pattern import Pattern

COARSEST = 100
"""A coarse level with no more rows than this is inverted."""
SINGULAR = 1e-11
"""Its singular values under this share of the largest are taken for the rounding errors of a null space."""
B, X, S, ROWS = range(4)
"""The vectors of a level: its right-hand side, its solution, and a correction."""
Matrix = tuple[Pattern, Array]


@kernel()
def _residual(A: Any, V: Array, lo: int, hi: int, sums: Array) -> None:
    v = packed(V)
    for k in packs(lo, hi):
        v[S, k] = v[B, k] - product(A, v, S, k, False)


@kernel()
def _correct(A: Any, V: Array, lo: int, hi: int, sums: Array, n: int) -> None:
    v = packed(V)
    for k in packs(lo, hi):
        v[X, k] = v[X, k] + v[S, k]
    clear_padding(V, X, n)  # or a NaN there would outlast this application


class Rectangular:
    """A transfer from the vectors of one level to those of another."""

    def __init__(self, matrix: csr_array) -> None:
        self.matrix = matrix

    def __reduce__(self) -> Any:
        return Rectangular, (self.matrix,)

    @cached_property
    def stored(self) -> Stored:
        pattern = Pattern(self.matrix.indptr, self.matrix.indices, copy=False)
        stored = ell.store_rectangular(pattern, self.matrix.dtype, self.matrix.shape[1])
        stored.fill(self.matrix.data)
        return stored

    @cached_property
    def transposed(self) -> "Rectangular":
        return Rectangular(csr_array(self.matrix.T))

    def bind(self, sources: Vectors, source: int, targets: Vectors, target: int) -> Step:
        if self.matrix.shape != (targets.n, sources.n):
            raise RuntimeError(f"A transfer of shape {self.matrix.shape} does not fit its levels")
        return targets.bind(self.stored.multiply, (*self.stored.arrays, sources[source][None], target))


Transfers = list[tuple[Rectangular, Rectangular]]
"""Each level's P and R."""


class Level(NamedTuple):
    n: int
    smoother: Operator
    """On the last level it is all that is applied."""
    A: Operator | None = None


def _converted(operator: Operator) -> Operator:
    if operator.conversion:
        operator.convert()
    return operator


def _stored(pattern: Pattern, values: Array) -> Sparse:
    return Sparse(pattern, values, values.dtype, "auto", 1.0)


def _smoother(pattern: Pattern, values: Array) -> Preconditioner:
    try:
        return ilu.factored(None, pattern, values, 0)
    except ZeroPivot:
        return jacobi.Diagonal(jacobi.inverse(_as_scipy(pattern, values).diagonal()) * (2 / 3))


def _as_scipy(pattern: Pattern, values: Array) -> Any:
    return regrouping.as_scipy(pattern.indptr, pattern.indices, values, pattern.form)


@np.errstate(all="ignore")
def _pseudo_inverse(pattern: Pattern, values: Array) -> Array:
    """Of the matrix with its rows and columns scaled alike, so that only a null space counts as singular."""
    dense = _as_scipy(pattern, values).toarray()
    scale = np.ones(len(dense))
    for _ in range(8):
        sizes = abs(scale[:, None] * dense * scale)
        largest = np.maximum(sizes.max(0), sizes.max(1))
        scale /= np.sqrt(np.where(largest > 0, largest, 1))
    return scale[:, None] * np.linalg.pinv(scale[:, None] * dense * scale, SINGULAR) * scale


def _dense(matrix: Array) -> Sparse:
    n = len(matrix)
    return Sparse(
        Pattern(n * np.arange(n + 1), np.tile(np.arange(n), n)), matrix.flatten(), matrix.dtype, "csr", 1.0
    )


class Multigrid(Preconditioner):
    """It never changes. Each set of work vectors gets vectors of its own for the levels, so threads can share it."""

    exact = False

    def __init__(
        self,
        matrices: list[Matrix],
        transfers: Transfers,
        order: tuple[Array, Array] | None,
        plain: "Multigrid | None" = None,
        finest: tuple[Sparse | None, Preconditioner | None] = (None, None),
    ) -> None:
        """`order` and its inverse renumber the finest level.

        With `plain`, this is the transpose of that one. `finest` is that level's storage and smoother, if they exist.
        """
        self.matrices, self.transfers, self.order, self.is_transposed = (
            matrices,
            transfers,
            order,
            bool(plain),
        )
        self.levels = [
            self._level(depth, plain, *(None, None) if depth else finest) for depth in range(len(matrices))
        ]
        self.n, self.dtype = self.levels[0].n, matrices[0][1].dtype
        between = sum(P.matrix.nnz + R.matrix.nnz for P, R in transfers)
        self.nnz = between + sum(2 * len(values) for _, values in matrices)
        self.flops = 2 * self.nnz
        self._vectors: WeakKeyDictionary[Vectors, list[Vectors]] = WeakKeyDictionary()

    def _level(self, depth: int, plain: "Multigrid | None", A: Sparse | None, smoother: Any) -> Level:
        pattern, values = self.matrices[depth]
        n, is_last = (
            pattern.n * (pattern.form.block if pattern.form.grouped else 1),
            depth == len(self.transfers),
        )
        if is_last and depth and n <= COARSEST:
            inverse = _pseudo_inverse(pattern, values)
            return Level(n, _dense(inverse.T if plain else inverse))
        smoother = (
            plain.levels[depth].smoother if plain else _converted(smoother or _smoother(pattern, values))
        )
        if is_last:
            return Level(n, smoother.transposed() if plain else smoother)
        if plain:
            return Level(
                n, smoother.transposed(), _converted(_stored(*regrouping.transposed(pattern, values)))
            )
        return Level(n, smoother, _converted(A or _stored(pattern, values)))

    def __reduce__(self) -> Any:
        bare = [
            (Pattern(each.indptr, each.indices, form=each.form), values) for each, values in self.matrices
        ]
        return Multigrid, (bare, self.transfers, self.order)

    def is_for(self, pattern: Pattern, values: Array, order: Numbering | None) -> bool:
        own, own_values = self.matrices[0]
        is_same = (
            own is pattern and (self.order is None) == (order is None) and own_values.dtype == values.dtype
        )
        return is_same and np.array_equal(own_values, values)

    @cached_property
    def _transposed(self) -> "Multigrid":
        transfers = [(R.transposed, P.transposed) for P, R in self.transfers]
        return Multigrid(self.matrices, transfers, self.order, self)

    def transposed(self) -> "Multigrid":
        return self._transposed

    def _cycle(self, vectors: list[Vectors], depth: int) -> Step:
        """From row B of a level to its row X."""
        (n, smoother, A), fine = self.levels[depth], vectors[depth]
        if A is None:
            return smoother.bind(fine, B, X)
        (P, R), coarse = self.transfers[depth], vectors[depth + 1]
        residual, correct = A.bind_with(fine, X, S, _residual, ()), fine.bind(_correct, None, (n,))
        below = self._cycle(vectors, depth + 1)
        if self.is_transposed:
            down = smoother.bind(fine, B, X) + residual + R.bind(fine, S, coarse, B)
            return down + below + P.bind(coarse, X, fine, S) + correct
        up = P.bind(coarse, X, fine, X) + residual + smoother.bind(fine, S, S) + correct
        return R.bind(fine, B, coarse, B) + below + up

    def bind(self, vectors: Vectors, source: int, target: int) -> Step:
        if vectors not in self._vectors:
            self._vectors[vectors] = [Vectors(ROWS, level.n, vectors.dtype) for level in self.levels]
        own, (order, inverse) = self._vectors[vectors], self.order or (None, None)
        return (
            copies.copy(vectors, vectors[source], own[0][B], order)
            + self._cycle(own, 0)
            + copies.copy(vectors, own[0][X], vectors[target], inverse)
        )
