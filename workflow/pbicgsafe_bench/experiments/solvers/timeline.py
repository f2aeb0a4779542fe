"""What a plain method did and when, as the harness saw it from the method's calls."""

import tracemalloc
from itertools import pairwise
from time import perf_counter
from typing import NamedTuple

from pbicgsafe.instruments import Event, Trace, windows


class Iteration(NamedTuple):
    """Of a compiled or a plain method."""

    events: list[Event]
    seconds: float
    windows: list[list[Event]]
    """For each reduction that it starts, the work that is done before the wait, which may be in a later iteration."""
    under_way: tuple[int, ...] = ()
    """The lengths of the sums that earlier iterations have left unfinished."""


def of_a_trace(trace: Trace) -> list[Iteration]:
    return [Iteration(events, seconds, windows(events)) for events, seconds in trace.iterations]


class Timeline:
    """Each call of the method is an `Event`. Its own NumPy between two calls leaves none."""

    def __init__(self) -> None:
        self.events: list[Event] = []
        self._marks: list[tuple[int, float]] = []
        self._starts: dict[int, int] = {}
        self._waits: dict[int, int] = {}
        """The places of these events, by the number of their sum."""

    def begin(self, kind: str) -> float:
        """An event of this kind is next. Returns the time."""
        return perf_counter()

    def add(self, kind: str, began: float, sums: int = 0, number: int = 0) -> None:
        if kind in ("start", "wait"):
            (self._starts if kind == "start" else self._waits)[number] = len(self.events)
        self.events.append(Event(kind, began, perf_counter(), sums))

    def mark(self) -> None:
        """An iteration has ended."""
        self._marks.append((len(self.events), perf_counter()))

    def _window(self, number: int) -> list[Event]:
        """The products and preconditionings between the start of a sum and its wait."""
        between = self.events[self._starts[number] : self._waits.get(number)]
        return [each for each in between if each.kind in ("product", "preconditioner")]

    @property
    def overlapped(self) -> int:
        """How many of the sums had any."""
        return sum(bool(self._window(number)) for number in self._starts)

    @property
    def iterations(self) -> list[Iteration]:
        """Without the first, which holds the set-up. If none was marked, two products count as one."""
        events, found = self.events, []
        ends = [(at + 1, each.ended) for at, each in enumerate(events) if each.kind == "product"]
        spans = [(start, self._waits.get(number, len(events))) for number, start in self._starts.items()]
        for (first, began), (last, ended) in pairwise(self._marks or ends[1::2]):
            hidden = [self._window(number) for number, start in self._starts.items() if first <= start < last]
            earlier = tuple(events[start].sums for start, wait in spans if start < first <= wait)
            found.append(Iteration(events[first:last], ended - began, hidden, earlier))
        return found


class Weighing(Timeline):
    """It also sees the method's own NumPy, by the memory that it takes. `tracemalloc` has to be running.

    Inner products take none, but they come before every reduction.
    """

    def __init__(self, vector_bytes: int) -> None:
        super().__init__()
        self._bytes, self._most = vector_bytes, {"mark": 0, "product": 0}
        self._ours = self._held = tracemalloc.get_traced_memory()[0]
        """The bytes that are not the method's, and all that were in use after its last call."""
        tracemalloc.reset_peak()

    @property
    def work_vectors(self) -> int:
        """The most that it holds at the end of an iteration, apart from b. With no callback, before a product."""
        return round((self._most["mark"] or self._most["product"]) / self._bytes)

    def _weigh(self, when: str) -> None:
        if when in self._most:
            self._most[when] = max(self._most[when], tracemalloc.get_traced_memory()[0] - self._ours)

    def _note(self, kind: str, sums: int = 0, number: int = 0) -> None:
        before = tracemalloc.get_traced_memory()[0]
        super().add(kind, 0.0, sums, number)
        self._held = tracemalloc.get_traced_memory()[0]
        self._ours += self._held - before
        tracemalloc.reset_peak()

    def begin(self, kind: str) -> float:
        self._weigh(kind)
        if kind == "start" or tracemalloc.get_traced_memory()[1] - self._held >= self._bytes:
            self._note("vectors")
        return 0.0

    def add(self, kind: str, began: float, sums: int = 0, number: int = 0) -> None:
        self._note(kind, sums, number)

    def mark(self) -> None:
        self.begin("mark")
        super().mark()
