"""PETSc's matrices and preconditioners as operators."""

import math
from collections.abc import Callable
from typing import Any

from petsc4py import PETSc

from pbicgsafe.kernels.compiler import Scalar
from pbicgsafe.kernels.polling import TEST
from pbicgsafe.operators import Operator, Product, in_turn
from pbicgsafe.operators.petsc_arrays import unlock
from pbicgsafe.storage.conversion import Conversion
from pbicgsafe.vectors import Step, Vectors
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
            if self.layout[0][0] != vectors.n:
                raise RuntimeError(f"PETSc states {self.layout[0][0]} rows, where pbicgsafe has {vectors.n}")
            self._made[row] = PETSc.Vec().createWithArray(vectors[row], *self.layout)
        return self._made[row]

    def watcher(self, vectors: Vectors) -> Watcher:
        """For driving a reduction while PETSc works on these Vecs. Its thread starts with the first need."""
        self._watcher = self._watcher or Watcher(vectors)
        return self._watcher

    def unlock(self) -> None:
        """PETSc locks a product's input, and leaves it so if the product fails."""
        for vector in self._made.values():
            unlock(vector)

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


class Projected(Operator):
    """A preconditioner, and then the removal of a null space from its result."""

    def __init__(self, M: Operator, null_space: Any, wrap: Wrappers) -> None:
        self.M, self.remove = M, Applied(lambda _, y: null_space.remove(y), wrap)
        self.flops = M.flops

    @property
    def conversion(self) -> Conversion | None:  # type: ignore[override]
        return self.M.conversion

    def convert(self) -> None:
        self.M.convert()

    def bind(self, vectors: Vectors, source: int, target: int) -> Product:
        return in_turn(self.M.bind(vectors, source, target), self.remove.bind(vectors, target, target))


class Logged(Operator):
    """One of ours under an event of PETSc's log. The event also times a pass that is fused with the product."""

    def __init__(self, inner: Operator, event: str) -> None:
        self.inner, self.event, self.magnitude = inner, PETSc.Log.Event(event), inner.magnitude

    @property
    def opaque(self) -> bool:
        return self.inner.opaque

    @property
    def exact(self) -> bool:
        return self.inner.exact

    def _logged(self, step: Step) -> Step:
        def logged(*scalars: Scalar) -> None:
            with self.event:
                step(*scalars)
                PETSc.Log.logFlops(self.inner.flops)

        return logged

    def bind(self, *arguments: Any) -> Product:
        return self._logged(self.inner.bind(*arguments))

    def bind_with(self, *arguments: Any) -> Step:
        return self._logged(self.inner.bind_with(*arguments))

    def bind_after(self, *arguments: Any) -> Step:
        return self._logged(self.inner.bind_after(*arguments))

    def bind_sweep(self, *arguments: Any) -> Step:
        return self.inner.bind_sweep(*arguments)
