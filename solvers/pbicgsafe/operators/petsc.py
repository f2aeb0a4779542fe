"""PETSc's matrices and preconditioners as operators."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from petsc4py import PETSc

from pbicgsafe.engine.foreign import python_step
from pbicgsafe.engine.petsc import application, unlock
from pbicgsafe.engine.steps import Step
from pbicgsafe.engine.vectors import Vectors
from pbicgsafe.engine.watcher import Watcher
from pbicgsafe.operators import Operator
from pbicgsafe.storage.conversion import Conversion


class Wrappers:
    """The work vectors as PETSc's. Each holds on to all of them, so it has to be destroyed."""

    def __init__(self, collectively: Callable[..., Any]) -> None:
        """`collectively` is `Ranks.call`."""
        self._collectively = collectively
        self.layout: tuple[Any, ...] = ()
        """The sizes, the block size and the communicator."""
        self._made: dict[int, Any] = {}
        self._watcher: Watcher | None = None

    def __call__(self, vectors: Vectors, row: int) -> Any:
        """Collective the first time."""
        if row not in self._made:
            if self.layout[0][0] != vectors.n:
                raise RuntimeError(f"PETSc states {self.layout[0][0]} rows, where pbicgsafe has {vectors.n}")
            self._made[row] = self._collectively(PETSc.Vec().createWithArray, vectors[row], *self.layout)
        return self._made[row]

    def apply(self, function: str, thing: Any, vectors: Vectors, *rows: int) -> Step:
        """PETSc's function of an object and these rows. A thread drives a reduction meanwhile, if MPI allows."""
        step = application(function, thing, *(self(vectors, row) for row in rows))
        if not vectors.allows_thread:
            return step
        self._watcher = self._watcher or Watcher(vectors)
        return self._watcher.covering(step)

    def recover(self) -> None:
        """PETSc locks a product's input, and leaves it so if the product fails."""
        if self._watcher:
            self._watcher.dismiss()
        for vector in self._made.values():
            unlock(vector)

    def destroy(self) -> None:
        self._watcher = None
        while self._made:
            self._made.popitem()[1].destroy()


@dataclass
class Applied(Operator):
    """A Mat or a PC, through a function of PETSc's such as `MatMult` or `PCApply`. Equal ones are bound once."""

    function: str
    thing: Any
    wrap: Wrappers
    name = "petsc"

    def bind(self, vectors: Vectors, source: int, target: int) -> Step:
        return self.wrap.apply(self.function, self.thing, vectors, source, target)


@dataclass
class Projected(Operator):
    """A preconditioner, and then the removal of a null space from its result."""

    M: Operator
    null_space: Any
    wrap: Wrappers

    def __post_init__(self) -> None:
        self.flops = self.M.flops

    @property
    def conversion(self) -> Conversion | None:  # type: ignore[override]
        return self.M.conversion

    def convert(self) -> None:
        self.M.convert()

    def bind(self, vectors: Vectors, source: int, target: int) -> Step:
        remove = self.wrap.apply("MatNullSpaceRemove", self.null_space, vectors, target)
        return self.M.bind(vectors, source, target) + remove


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
        """PETSc's calls for an event are macros, so this one goes through Python."""

        def logged() -> None:
            with self.event:
                step()
                PETSc.Log.logFlops(self.inner.flops)

        return python_step(logged)

    def bind(self, *arguments: Any) -> Step:
        return self._logged(self.inner.bind(*arguments))

    def bind_with(self, *arguments: Any) -> Step:
        return self._logged(self.inner.bind_with(*arguments))

    def bind_after(self, *arguments: Any) -> Step:
        return self._logged(self.inner.bind_after(*arguments))

    def bind_sweep(self, *arguments: Any) -> Step:
        return self.inner.bind_sweep(*arguments)
