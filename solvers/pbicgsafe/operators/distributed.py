"""An AIJ or BAIJ matrix on several ranks: our product for a rank's own columns, while PETSc fetches the rest."""

from collections.abc import Callable
from typing import Any

import numpy as np
from petsc4py import PETSc

from pbicgsafe.engine.compiler import Array
from pbicgsafe.engine.packs import LANES
from pbicgsafe.engine.petsc import broadcast
from pbicgsafe.engine.steps import NOTHING, Kernel, Slot, Step
from pbicgsafe.engine.vectors import RowNumbers, Vectors
from pbicgsafe.operators.sparse import Sparse
from pbicgsafe.storage import csr, ell
from pbicgsafe.storage.pattern import Pattern

REMOTE_FILL = 2.5
"""Most numbers stored per nonzero at which sliced ELL is used for the other ranks' columns."""
SHORTEST_INTERIOR = 4096
"""Rows. Over fewer, a sweep that is fused with the product saves less than the calls for its edges take."""


class Halo:
    """The entries of a vector that a rank needs from the others. Making, using and closing it are collective."""

    def __init__(self, A: Any, columns: Array, are_its_own: bool, collectively: Callable[..., Any]) -> None:
        """`are_its_own` says that A's star forest fetches just these columns. `collectively` is `Ranks.call`."""
        self._collectively = collectively
        self.columns, self.values = columns.copy(), np.zeros((1, len(columns)), PETSc.ScalarType)
        if are_its_own and hasattr(A, "getMultPetscSF"):  # older petsc4py lacks it
            self.forest = A.getMultPetscSF()
        else:
            ours = PETSc.Vec().createSeq(len(columns), comm=PETSc.COMM_SELF)
            places, layout = (
                PETSc.IS().createGeneral(columns, comm=PETSc.COMM_SELF),
                collectively(A.createVecRight),
            )
            self.forest = PETSc.Scatter().create(layout, places, ours, None)
            layout.destroy()

    def has(self, columns: Array) -> bool:
        return np.array_equal(self.columns, columns)

    def of(self, entries: Array) -> Array:
        begin, end = broadcast(self.forest, entries, self.values)
        self._collectively(Slot(begin + end))
        return self.values[0]

    def close(self) -> None:
        self.forest.destroy()


def _interior(rows: Array, n: int) -> tuple[int, int] | None:
    """The longest span of whole packs that has none of these rows. None if it is under a third of all."""
    if n < SHORTEST_INTERIOR:
        return None
    walls = np.concatenate([[-1], rows // LANES, [-(-n // LANES)]])
    longest = (walls[1:] - walls[:-1]).argmax()
    lo, hi = int(walls[longest] + 1) * LANES, int(walls[longest + 1]) * LANES
    return (lo, hi) if 3 * (hi - lo) > n else None


class Distributed(Sparse):
    def __init__(
        self,
        own: tuple[Pattern, Array],
        remote: tuple[Pattern, Array],
        halo: Halo,
        storage: str,
        magnitude: float,
    ) -> None:
        """The columns of `remote` are places in the halo."""
        self.remote_pattern, self.halo = remote[0], halo
        indptr = self.remote_pattern.indptr
        self.boundary = (indptr[1:] != indptr[:-1]).nonzero()[0]
        self.interior = _interior(self.boundary, self.remote_pattern.n)
        """Rows that need nothing from other ranks."""
        self.remote = csr.store_addend(*remote, self.boundary)
        super().__init__(*own, own[1].dtype, storage, magnitude)
        self.flops += 2 * len(remote[1])

    def convert(self) -> None:
        super().convert()
        if self.remote.name != "csr":
            return
        values = self.remote.arrays[-1]
        width, limit = len(self.halo.columns), REMOTE_FILL * len(values)
        if stored := ell.store_addend(self.remote_pattern, values.dtype, self.boundary, width, limit):
            stored.fill(values)
            self.remote = stored

    def close(self) -> None:
        self.halo.close()

    def _exchange(self, vectors: Vectors, source: int, target: int) -> tuple[Step, Step]:
        """Steps to send for the halo, and to receive it and add its terms."""
        send, end = broadcast(self.halo.forest, vectors[source], self.halo.values)
        remote = (*self.remote.arrays, self.halo.values, target)
        return send, end + vectors.bind_span(self.remote.multiply, remote, 0, 0)

    def bind(self, vectors: Vectors, source: int, target: int) -> Step:
        send, receive = self._exchange(vectors, source, target)
        return send + super().bind(vectors, source, target) + receive

    def _spans(self, end: int) -> list[tuple[int, int]]:
        """The interior, and then the edges. Every storage sums in these spans, so that all give the same bits."""
        lo, hi = self.interior or (0, end)
        return [(lo, hi), *(edge for edge in ((0, lo), (hi, end)) if edge[0] < edge[1])]

    def bind_sweep(self, vectors: Vectors, kernel: Kernel, rows: RowNumbers) -> Step:
        if not self.interior:
            return super().bind_sweep(vectors, kernel, rows)
        steps, add_sums = vectors.bind_spans(
            kernel, [(None, *span) for span in self._spans(vectors.end)], rows
        )
        return sum(steps, NOTHING) + add_sums

    def bind_with(self, vectors: Vectors, source: int, target: int, kernel: Kernel, rows: RowNumbers) -> Step:
        if not (self.interior and self.stored.fusable):
            return super(Sparse, self).bind_with(vectors, source, target, kernel, rows)
        send, receive = self._exchange(vectors, source, target)
        matrix, (interior, *edges) = (*self.stored.arrays, source, target), self._spans(vectors.end)
        multiply_edges = sum(
            (vectors.bind_span(self.stored.multiply, matrix, *edge) for edge in edges), NOTHING
        )
        spans = [(matrix, *interior), *((None, *edge) for edge in edges)]
        (sweep_interior, *sweep_edges), add_sums = vectors.bind_spans(kernel, spans, rows)
        return send + sweep_interior + multiply_edges + receive + sum(sweep_edges, NOTHING) + add_sums

    def bind_after(self, vectors: Vectors, source: int, target: int, kernel: Kernel) -> Step:
        step = super().bind_after(vectors, source, target, kernel)
        if not self.stored.fusable:
            return step
        send, receive = self._exchange(vectors, source, target)
        return send + step + receive
