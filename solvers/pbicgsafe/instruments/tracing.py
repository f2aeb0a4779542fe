"""A reduction and a space that watch a method without changing its arithmetic."""

from collections.abc import Callable
from dataclasses import dataclass
from time import perf_counter
from typing import Any

from pbicgsafe.kernels.compiler import Array, Kernel, Scalar
from pbicgsafe.operators import Product
from pbicgsafe.reductions import MPIReduction, Start, Wait
from pbicgsafe.space import Space
from pbicgsafe.storage import store
from pbicgsafe.storage.pattern import Pattern
from pbicgsafe.vectors import RowNumbers, Step, Vectors


class TimedReduction(MPIReduction):
    waited = 0.0
    """Seconds spent in `wait` so far."""

    def bind(self, shares: Array, polling: Vectors | None = None) -> tuple[Start, Wait]:
        start, wait = super().bind(shares, polling)

        def timed_wait() -> list[Scalar]:
            entered = perf_counter()
            sums = wait()
            self.waited += perf_counter() - entered
            return sums

        return start, timed_wait


@dataclass
class Event:
    kind: str
    """product, vectors, product+vectors, vectors+product, start or wait."""
    began: float
    ended: float
    sums: int = 0
    """How many inner products a pass computed, or a reduction carried."""


class Trace:
    """Pass `make_space` and `observe` to a run. Then `iterations` holds the events of each iteration."""

    def __init__(self) -> None:
        self.events: list[Event] = []
        self.marks: list[tuple[int, float]] = []
        self.work_vectors = 0

    def observe(self, *unused: Any) -> None:
        self.marks.append((len(self.events), perf_counter()))

    def make_space(self, *arguments: Any) -> Space:
        space = _TracedSpace(*arguments)
        space.events, self.work_vectors = self.events, len(space.vectors.array)
        return space

    @property
    def iterations(self) -> list[tuple[list[Event], float]]:
        """The events and seconds of each. The first is left out, as it holds the method's set-up."""
        pairs = zip(self.marks[1:], self.marks[2:], strict=False)
        return [(self.events[first:last], ended - began) for (first, began), (last, ended) in pairs]


class _TracedSpace(Space):
    events: list[Event]

    def _traced(self, kind: str, call: Callable[..., Any], sums: int = 0) -> Callable[..., Any]:
        def traced(*scalars: Scalar) -> Any:
            began = perf_counter()
            returned = call(*scalars)
            self.events.append(Event(kind, began, perf_counter(), sums))
            return returned

        return traced

    def sweep(self, kernel: Kernel, rows: RowNumbers = ()) -> Step:
        return self._traced("vectors", super().sweep(kernel, rows), kernel.sums)

    def product(self, source: int, target: int) -> Product:
        return self._traced("product", super().product(source, target))

    def product_with(self, source: int, target: int, kernel: Kernel, *more: Any, **others: Any) -> Step:
        step = super().product_with(source, target, kernel, *more, **others)
        return self._traced("product+vectors", step, kernel.sums)

    def product_after(self, source: int, target: int, kernel: Kernel) -> Step:
        return self._traced("vectors+product", super().product_after(source, target, kernel))

    def reduction(self, count: int, overlapped: bool = True) -> tuple[Start, Wait]:
        start, wait = super().reduction(count, overlapped)
        return self._traced("start", start, count), self._traced("wait", wait, count)


def windows(events: list[Event]) -> list[list[Event]]:
    """For each reduction, the events between its start and its wait."""
    starts, waits = (
        [at for at, event in enumerate(events) if event.kind == kind] for kind in ("start", "wait")
    )
    return [events[start + 1 : wait] for start, wait in zip(starts, waits, strict=True)]


def stored_bytes(indptr: Array, indices: Array, values: Array) -> int:
    """What a product reads of a stencil, given in CSR, once that is stored by diagonals."""
    stored = store(Pattern(indptr, indices), "diagonals", forced=True)
    assert stored
    stored.fill(values)
    starts, pieces, entries = stored.arrays
    return starts.nbytes + pieces.nbytes + entries[: pieces[::2].max() + 1].nbytes
