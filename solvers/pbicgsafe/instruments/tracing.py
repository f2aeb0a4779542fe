"""A reduction and a space that watch a method without changing its arithmetic."""

from dataclasses import dataclass
from time import perf_counter
from typing import Any

import numpy as np

from pbicgsafe.engine.compiler import Array
from pbicgsafe.engine.foreign import now, python_step
from pbicgsafe.engine.header import Header
from pbicgsafe.engine.reductions import MPIReduction, Reducing
from pbicgsafe.engine.steps import Routine, Slot, Step
from pbicgsafe.methods.space import R, Space
from pbicgsafe.storage import store
from pbicgsafe.storage.pattern import Pattern


@Routine
def _timed(step: Slot, total: Array) -> None:
    began = now()
    step()
    total[0] += 1e-9 * (now() - began)


class TimedReduction(MPIReduction):
    def __init__(self, comm: Any) -> None:
        super().__init__(comm)
        self._waited = np.zeros(1)

    @property
    def waited(self) -> float:
        """Seconds spent in the waits so far."""
        return self._waited.item()

    @waited.setter
    def waited(self, seconds: float) -> None:
        self._waited[0] = seconds

    def bind(self, shares: Array, count: int, polling: Header | None = None) -> Reducing:
        reducing = super().bind(shares, count, polling)
        return reducing._replace(wait=_timed.bind(Slot(reducing.wait), self._waited))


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
        """The method's own, with x, r and r*."""

    def observe(self, *unused: Any) -> None:
        self.marks.append((len(self.events), perf_counter()))

    def make_space(self, *arguments: Any) -> Space:
        space = _TracedSpace(*arguments)
        space.events, self.work_vectors = self.events, len(space.vectors.array) - R
        return space

    @property
    def iterations(self) -> list[tuple[list[Event], float]]:
        """The events and seconds of each. The first is left out, as it holds the method's set-up."""
        pairs = zip(self.marks[1:], self.marks[2:], strict=False)
        return [(self.events[first:last], ended - began) for (first, began), (last, ended) in pairs]


class _TracedSpace(Space):
    events: list[Event]

    def shown(self, step: Step, kind: str, sums: int = 0) -> Step:
        events = self.events

        def traced() -> None:
            began = perf_counter()
            step()
            events.append(Event(kind, began, perf_counter(), sums))

        return python_step(traced)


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
