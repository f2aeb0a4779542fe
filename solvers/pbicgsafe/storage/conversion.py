"""When a faster storage will repay its making. No result depends on that: the storages give the same bits."""

import contextlib
import math
import warnings
from collections.abc import Callable
from typing import Any, ClassVar

from pbicgsafe.engine.compiler import Compiled

CALLS = 300_000
"""Converting a matrix of any size, and binding it again, take as long as an iteration saves on this many nonzeros."""
REFILLING = 0.4
"""The share of a conversion that new values need again."""
COMPILING = 1e8
"""Nonzeros times iterations, a few tenths of a second: a process that does less never waits for the compiler."""
FORESIGHT = 4
"""A solve is never expected to take much more than this many times as long again."""


class Conversion:
    waited: ClassVar[float] = 0.0
    """Nonzeros times iterations that this process has done with no conversion."""

    def __init__(self, nonzeros: int, iterations: float, first_kernel: Compiled) -> None:
        """`iterations` repay the conversion of a large matrix, which starts by calling `first_kernel`."""
        self.nonzeros, self.first_kernel = nonzeros, first_kernel
        self.cost, self.refilling = iterations + CALLS / max(1, nonzeros), REFILLING * iterations
        self.served = 0.0

    def pays(self, expected: float) -> bool:
        """Past solves count towards the `expected` iterations, as a matrix that was kept may be kept longer."""
        if self.served + expected < self.cost:
            return False
        return self.first_kernel.is_ready() or Conversion.waited + expected * self.nonzeros >= COMPILING

    def note_solve(self, iterations: int) -> None:
        self.served += iterations
        Conversion.waited += iterations * self.nonzeros

    def note_update(self) -> None:
        self.served = max(0, self.served - self.refilling)


def forecast(history: list[float], threshold: float, maxiter: int) -> float:
    """The iterations still to come, from the mean rate so far, which is seldom kept up.

    The first iteration gains far more than the others. It is left out, or while alone, counts as two.
    """
    done, norm = len(history) - 1, history[-1]
    first, span = (history[1], done - 1) if done > 1 else (history[0], 2)
    most = min(FORESIGHT * done + 2, maxiter - done)
    if not 0 < threshold < norm < first or not (rate := (math.log(first) - math.log(norm)) / span):
        return most
    return min(most, (math.log(norm) - math.log(threshold)) / rate + done / 2)


class Converter:
    """Converts the storages of a solve's operators. Each rank decides for itself: no collective call hangs on it."""

    def __init__(self) -> None:
        self.operators: list[Any] = []
        """Those that have a `conversion` still to be done."""
        self._next_forecast = 0

    def next_visit(self) -> int:
        """The first iteration whose forecast can repay a conversion."""
        owed = min([each.conversion.cost - each.conversion.served for each in self.operators])
        return max(self._next_forecast, math.ceil((owed - 2) / FORESIGHT))

    def visit(
        self, history: list[float], threshold: float, maxiter: int, bind_again: Callable[[], None]
    ) -> None:
        """Convert for the rest of the solve."""
        done = len(history) - 1
        if 0 < done < self._next_forecast:
            return
        self._next_forecast = done + 1 + done // 4
        self.convert_for(forecast(history, threshold, maxiter) if done > 0 else 0, bind_again)

    def convert_for(self, expected: float, bind_again: Callable[[], None]) -> None:
        """Convert each storage that so many iterations will repay. If that fails, the solve does without."""
        if not any(each.conversion.pays(expected) for each in self.operators):
            return
        try:
            try:
                for operator in self.operators:
                    if operator.conversion.pays(1.5 * expected):  # to bind only once
                        operator.convert()
            finally:
                bind_again()
        except Exception as error:
            self.operators = []
            if not isinstance(error, MemoryError):
                with contextlib.suppress(Warning):  # as an error, it would leave the other ranks waiting
                    warnings.warn(f"pbicgsafe goes on with a slower storage: {error!r}", stacklevel=1)
