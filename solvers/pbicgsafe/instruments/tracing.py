"""A reduction and a space that watch a method without changing its arithmetic."""

from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from pbicgsafe.engine.compiler import Array
from pbicgsafe.engine.foreign import now
from pbicgsafe.engine.header import Header
from pbicgsafe.engine.log import Log
from pbicgsafe.engine.reductions import MPIReduction, Reducing
from pbicgsafe.engine.steps import Routine, Slot, Step
from pbicgsafe.engine.vectors import Vectors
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


@Routine
def _stamp(note: Slot, label: int) -> None:
    note(label)
    note(1e-9 * now())


class Trace:
    """Pass `make_space` to a run. Compiled code reads the clock around each step, so Python stays out of it."""

    def __init__(self) -> None:
        self._stamps = Log(
            Vectors(1, 0, np.dtype(float))
        )  # with scalars of its own, which leave a step's alone
        self._labels: dict[tuple[str, int], int] = {}
        self.work_vectors = 0
        """The method's own, with x, r and r*."""

    def observe(self, *unused: Any) -> None:
        """Programs may pass this as well. It is not needed."""

    def make_space(self, *arguments: Any) -> Space:
        space = _TracedSpace(*arguments)
        space.trace, self.work_vectors = self, len(space.vectors.array) - R
        return space

    def stamp(self, kind: str, sums: int = 0) -> Step:
        return _stamp.bind(self._stamps.append, self._labels.setdefault((kind, sums), len(self._labels)))

    def clear(self) -> None:
        """Between the solves of a kept solver."""
        self._stamps.read().clear()

    def _read(self) -> tuple[list[Event], list[tuple[int, float]]]:
        events: list[Event] = []
        marks, stamps, labels, began = [], self._stamps.read(), list(self._labels), 0.0
        for label, time in zip(stamps[::2], stamps[1::2], strict=True):
            kind, sums = labels[int(label)]
            if kind == "begin":
                began = time
            elif kind == "report":
                marks.append((len(events), time))
            else:
                events.append(Event(kind, began, time, sums))
        return events, marks

    @property
    def events(self) -> list[Event]:
        return self._read()[0]

    @property
    def marks(self) -> list[tuple[int, float]]:
        """For each residual: how many events came before it, and its time."""
        return self._read()[1]

    @property
    def iterations(self) -> list[tuple[list[Event], float]]:
        """The events and seconds of each. The first is left out, as it holds the method's set-up."""
        events, marks = self._read()
        return [(events[first:last], ended - began) for (first, began), (last, ended) in pairwise(marks[1:])]


class _TracedSpace(Space):
    trace: Trace

    def shown(self, step: Step, kind: str, sums: int = 0) -> Step:
        stamp = self.trace.stamp
        return stamp(kind) + step if kind == "report" else stamp("begin") + step + stamp(kind, sums)


def windows(events: list[Event]) -> list[list[Event]]:
    """For each reduction, the events between its start and its wait."""
    starts, waits = (
        [at for at, event in enumerate(events) if event.kind == kind] for kind in ("start", "wait")
    )
    return [events[start + 1 : wait] for start, wait in zip(starts, waits, strict=True)]


def stored_bytes(indptr: Array, indices: Array, values: Array) -> int:
    """What a product reads of a stencil, given in CSR, once that is stored by diagonals."""
    stored = store(Pattern(indptr, indices), values.dtype, "diagonals", forced=True)
    assert stored
    stored.fill(values)
    starts, pieces, entries = stored.arrays
    return starts.nbytes + pieces.nbytes + entries[: pieces[::2].max() + 1].nbytes
