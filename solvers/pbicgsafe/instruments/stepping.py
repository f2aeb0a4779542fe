"""A solver's products and sums, one call at a time, for a method that is written in Python."""

import functools
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numba import types

from pbicgsafe.engine.compiler import Array, address_of
from pbicgsafe.engine.foreign import call_address
from pbicgsafe.engine.header import Header
from pbicgsafe.engine.reductions import MPIReduction, Reduction
from pbicgsafe.engine.steps import Slot, Step
from pbicgsafe.engine.vectors import Vectors
from pbicgsafe.instruments.delaying import DelayedReduction
from pbicgsafe.instruments.tracing import TimedReduction
from pbicgsafe.solver import Solver

_SOURCE, _BETWEEN, _TARGET = range(3)


def _test_each(listed: Any, flag: Any, status: int) -> int:
    """In place of `MPI_Test`, for several sums. `listed` holds a test and its request for each, and then a zero."""
    done, at, are_all_done = numba.carray(flag, 1), 0, 1
    while listed[at]:
        error = call_address(listed[at], (listed[at + 1], np.int64(done.ctypes.data), status))
        if error:
            return error
        are_all_done, at = are_all_done if done[0] else 0, at + 2
    done[0] = are_all_done
    return 0


@functools.cache
def _compiled_test_each() -> Any:
    arguments = types.CPointer(types.int64), types.CPointer(types.intc), types.int64
    return numba.cfunc(types.intc(*arguments))(_test_each)


class _Channel:
    """It carries one sum at a time, as a reduction has one request. All but the first copy the first's reduction."""

    def __init__(self, first: Reduction, is_first: bool) -> None:
        self.first, self.polling = first, Header()
        self.reduction: Any = first
        if not is_first and isinstance(first, MPIReduction):
            self.reduction = type(first)(first.comm)
        self._bound: dict[tuple[int, np.dtype], tuple[Array, Slot, Slot, Array]] = {}

    def start(self, shares: Array) -> None:
        if (key := (shares.size, shares.dtype)) not in self._bound:
            start, wait, sums = self.reduction.bind(room := np.zeros(*key), shares.size, self.polling)
            self._bound[key] = room, Slot(start), Slot(wait), sums
        if self.reduction is not self.first and isinstance(self.first, DelayedReduction):
            for name in ("latency", "rounds", "polled", "endless"):
                setattr(self.reduction, name, getattr(self.first, name))
        room, begin, self._wait, self._sums = self._bound[key]
        room[:] = shares
        begin()

    def wait(self) -> Array:
        self._wait()
        if (own := self.reduction) is not (first := self.first):
            if isinstance(first, DelayedReduction):
                first.polls, own.polls = first.polls + own.polls, 0
            elif isinstance(first, TimedReduction):
                first.waited, own.waited = first.waited + own.waited, 0.0
        return self._sums.copy()


class Steps:
    """The operators of a `Solver`, applied to this rank's entries. Each product drives on the sums under way.

    Every call is collective. The solver serves nothing else from now on, and closing it ends these steps too.

    Args:
        solver: It holds A and the preconditioner M.
        b: A right-hand side, which gives the layout and the type of the vectors.
        folded: Whether `multiply` is by A M, and not by A alone.
        reduction: A `TimedReduction` or a `DelayedReduction`, to use in place of the solver's own.
    """

    def __init__(self, solver: Solver, b: Any, folded: bool, reduction: Reduction | None = None) -> None:
        driver = solver._ready()
        system, (given, _) = driver.system, driver.operators.given
        entries, _, self.dtype = system.entries(driver.operators, b, None)
        if self.dtype != driver.operators.dtype:
            solver.update(given)
        side = driver.operators.plain
        A, M = side.A, side.scale or side.M
        if side.scale and not folded:  # its A holds Jacobi already
            solver.update(given, None)
            A = driver.operators.plain.A
        self._reduction = reduction or system.reduction
        self.ranks, self.is_preconditioned = self._reduction.ranks, M is not None
        self.progress = self._reduction.progress(A.opaque or bool(M and M.opaque))
        """What drives a sum during a product, as in `Result.progress`."""
        self._under_way: list[_Channel] = []
        self._idle = [_Channel(self._reduction, True)]
        with driver.ranks.together:
            self._vectors = vectors = Vectors(3, len(entries), self.dtype)
            vectors.allows_thread = self._reduction.allows_thread
            if folded and side.M:
                product = side.M.bind(vectors, _SOURCE, _BETWEEN) + A.bind(vectors, _BETWEEN, _TARGET)
            else:
                product = A.bind(vectors, _SOURCE, _TARGET)
            self.multiply = self._on_arrays(product)
            self.precondition = self._on_arrays(M.bind(vectors, _SOURCE, _TARGET)) if M else np.copy

    def _on_arrays(self, step: Step) -> Callable[[Array], Array]:
        vectors, under_way = self._vectors, self._under_way
        run, header, source, target = vectors.slot(step), vectors.header, vectors[_SOURCE], vectors[_TARGET]

        def apply(vector: Array) -> Array:
            source[:] = vector
            polled = [each.polling for each in under_way if each.polling.test]
            if len(polled) == 1:
                header.request, header.test = polled[0].request, polled[0].test
            elif polled:
                listed = np.array([*(word for each in polled for word in (each.test, each.request)), 0])
                header.request, header.test = address_of(listed), _compiled_test_each().address
            try:
                run()
            finally:
                header.test = 0
            return target.copy()

        return apply

    def start(self, shares: Array) -> Callable[[], Array]:
        """Start summing this vector of doubles or complex doubles over the ranks. Call the result once, to wait."""
        channel = self._idle.pop() if self._idle else _Channel(self._reduction, False)
        channel.start(shares)
        self._under_way.append(channel)

        def wait() -> Array:
            self._under_way.remove(channel)
            self._idle.append(channel)
            return channel.wait()

        return wait
