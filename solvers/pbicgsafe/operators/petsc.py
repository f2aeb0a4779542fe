"""PETSc's matrices and preconditioners as operators."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from pbicgsafe.checks import largest_entry, require_finite
from pbicgsafe.kernels.compiler import Array, Compiled, Kernel, Scalar
from pbicgsafe.kernels.packs import LANES
from pbicgsafe.kernels.polling import TEST
from pbicgsafe.operators import Operator, Product, Sparse
from pbicgsafe.storage import ell, store
from pbicgsafe.vectors import RowNumbers, Step, Vectors, in_sequence
from pbicgsafe.watcher import Watcher


class Wrappers:
    """The work vectors as PETSc's. Each holds on to all of them, so it has to be destroyed."""

    def __init__(self) -> None:
        self.layout: tuple[Any, ...] = ()
        """The sizes, the block size and the communicator."""
        self._made: dict[int, Any] = {}
        self._watcher: Watcher | None = None

    def __call__(self, vectors: Vectors, row: int) -> Any:
        """Collective the first time."""
        if row not in self._made:
            self._made[row] = PETSc.Vec().createWithArray(vectors[row], *self.layout)
        return self._made[row]

    def watcher(self, vectors: Vectors) -> Watcher:
        """For driving a reduction while PETSc works on these Vecs. Its thread starts with the first need."""
        self._watcher = self._watcher or Watcher(vectors)
        return self._watcher

    def destroy(self) -> None:
        self._watcher = None
        while self._made:
            self._made.popitem()[1].destroy()


class Applied(Operator):
    """Any `apply(x, y)` on Vecs, such as `Mat.mult` or `PC.apply`."""

    name = "petsc"

    def __init__(self, apply: Callable[[Any, Any], None], wrap: Wrappers) -> None:
        self.apply, self.wrap = apply, wrap

    def bind(self, vectors: Vectors, source: int, target: int) -> Product:
        x, y, apply = self.wrap(vectors, source), self.wrap(vectors, target), self.apply
        words, watcher, duration = vectors.words.data, self.wrap.watcher, math.inf

        def multiply() -> None:
            nonlocal duration
            # Kernels write behind PETSc's back, and it keeps a Vec's norms until its state changes.
            x.stateIncrease()
            y.stateIncrease()
            if words[TEST] and vectors.allows_thread:
                duration = watcher(vectors).cover(apply, x, y, duration)
            else:
                apply(x, y)

        return multiply


@Compiled
def _split(
    indptr: Array, indices: Array, values: Array, first: int, remote_indptr: Array
) -> tuple[Array, Array]:
    """Take out the entries of other ranks' columns, and close up the rest, numbered from 0, in place."""
    n, count = len(indptr) - 1, 0
    for column in indices:
        count += not 0 <= column - first < n
    remote_indices, remote_values = np.empty(count, indices.dtype), np.empty(count, values.dtype)
    own = remote = 0
    for row in range(n):
        for j in range(own + remote, indptr[row + 1]):
            if 0 <= indices[j] - first < n:
                indices[own], values[own] = indices[j] - first, values[j]
                own += 1
            else:
                remote_indices[remote], remote_values[remote] = indices[j], values[j]
                remote += 1
        indptr[row + 1], remote_indptr[row + 1] = own, remote
    return remote_indices, remote_values


def _longest_without(rows: Array, n: int) -> tuple[int, int]:
    """The longest span of whole packs that has none of these rows."""
    walls = np.concatenate([[-1], np.unique(rows // LANES), [-(-n // LANES)]])
    longest = np.argmax(np.diff(walls))
    return int(walls[longest] + 1) * LANES, int(walls[longest + 1]) * LANES


class Distributed(Sparse):
    """An AIJ matrix on several ranks: our product for a rank's own columns, while PETSc fetches the rest."""

    def __init__(
        self, csr: tuple[Array, Array, Array], A: Any, wrap: Wrappers, storage: str, magnitude: float
    ) -> None:
        """`csr` is a copy of this rank's rows, which is used up."""
        (indptr, indices, values), n = csr, A.getLocalSize()[0]
        remote_indptr = np.zeros(n + 1, np.int64)
        remote_indices, remote_values = _split(*csr, A.getOwnershipRange()[0], remote_indptr)
        own = store(indptr, indices[: indptr[-1]], values[: indptr[-1]], values.dtype, storage)
        super().__init__(own, magnitude)
        wanted, columns = np.unique(remote_indices, return_inverse=True)
        self.remote = ell.store_addend(remote_indptr, columns, remote_values, len(wanted))
        self.halo = PETSc.Vec().createWithArray(np.zeros(len(wanted)), comm=PETSc.COMM_SELF)
        places = PETSc.IS().createGeneral(wanted, comm=PETSc.COMM_SELF)
        layout = PETSc.Vec().createMPI(A.getSizes()[1], comm=A.getComm())
        self.scatter, self.wrap = PETSc.Scatter().create(layout, places, self.halo, None), wrap
        layout.destroy()
        self.interior = _longest_without(np.flatnonzero(np.diff(remote_indptr)), n)
        """Rows that need nothing from other ranks."""

    def close(self) -> None:
        self.scatter.destroy()

    def _exchange(self, vectors: Vectors, source: int, target: int) -> tuple[Product, Product]:
        """Functions to send for the halo, and to receive it and add its terms."""
        x, scatter, halo = self.wrap(vectors, source), self.scatter, self.halo
        arguments = (*self.remote, halo.array.reshape(1, -1), vectors.array, target)
        add_remote = ell.add_product.entry_point(*arguments)

        def receive() -> None:
            scatter.end(x, halo)
            add_remote(*arguments)

        return lambda: scatter.begin(x, halo), receive

    def bind(self, vectors: Vectors, source: int, target: int) -> Product:
        send, receive = self._exchange(vectors, source, target)
        return in_sequence([send, super().bind(vectors, source, target), receive])

    def bind_with(self, vectors: Vectors, source: int, target: int, kernel: Kernel, rows: RowNumbers) -> Step:
        if not self.stored.fusable:
            return super().bind_with(vectors, source, target, kernel, rows)
        send, receive = self._exchange(vectors, source, target)
        matrix, (lo, hi) = (*self.stored.arrays, source, target), self.interior
        edges = [edge for edge in ((0, lo), (hi, vectors.end)) if edge[0] < edge[1]]
        multiply_edges = in_sequence(
            [vectors.bind_span(self.stored.multiply, matrix, *edge) for edge in edges]
        )
        spans = [(matrix, lo, hi), *((None, *edge) for edge in edges)]
        (sweep_interior, *others), add_sums = vectors.bind_spans(kernel, spans, rows)
        sweep_edges = in_sequence(others)

        def sweep(*scalars: Scalar) -> None:
            send()
            sweep_interior(*scalars)
            multiply_edges()
            receive()
            sweep_edges(*scalars)
            add_sums()

        return sweep

    def bind_after(self, vectors: Vectors, source: int, target: int, kernel: Kernel) -> Step:
        step = super().bind_after(vectors, source, target, kernel)
        if not self.stored.fusable:
            return step
        send, receive = self._exchange(vectors, source, target)

        def sweep(*scalars: Scalar) -> None:
            send()
            step(*scalars)
            receive()

        return sweep


def own_product(A: Any, wrap: Wrappers, product: str) -> Sparse | None:
    """For a real AIJ matrix, unless `product` is "petsc". Collective."""
    aij = A.getType() in (PETSc.Mat.Type.SEQAIJ, PETSc.Mat.Type.MPIAIJ)
    if product == "petsc" or not aij or np.dtype(PETSc.ScalarType).kind == "c":
        return None
    comm = A.getComm().tompi4py()
    indptr, indices, values = csr = A.getValuesCSR()
    magnitude = comm.allreduce(largest_entry(values), MPI.MAX)
    require_finite(magnitude, "A")
    if comm.size == 1:
        return Sparse(store(indptr, indices, values, values.dtype, product), magnitude)
    return Distributed(csr, A, wrap, product, magnitude)
