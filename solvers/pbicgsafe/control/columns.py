"""Many right-hand sides: each column is a solve of its own, and on SciPy they share the cores.

The solver's own driver leads: it solves columns until one has converged by iterating, and so has chosen the
preconditioner. Followers then solve the others with the same operators, and change nothing that they share. A column
that a follower cannot finish goes back to the leader, and so do those after it. So no result depends on the threads.
"""

import contextlib
import copy
import itertools
import math
import threading
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

from pbicgsafe.control.driver import Driver
from pbicgsafe.control.system import Columns
from pbicgsafe.engine.vectors import default_threads
from pbicgsafe.errors import NotFinite
from pbicgsafe.memory import budget
from pbicgsafe.result import Reason, Result, of_no_solve
from pbicgsafe.storage.conversion import Converter

LEAST_WORK = 2_000_000
"""Flops in a column. A shorter solve is mostly Python's work, which threads cannot share."""
SolveColumn = Callable[[Driver, Any, Any], Result]
"""Takes a driver, b and x0."""


class _ForTheLeader(Exception):
    """Ends a follower's solve."""


class _Halt(Converter):
    """It takes the place of a follower's converter, which a solve visits every few hundredths of a second."""

    def __init__(self, is_wanted: Callable[[], bool]) -> None:
        super().__init__()
        self.is_wanted = is_wanted

    def next_visit(self) -> int:
        return 2**62

    def visit(self, *unused: Any, **_: Any) -> None:
        if not self.is_wanted():
            raise _ForTheLeader


class Follower(Driver):
    is_fresh = True

    def __init__(self, leader: Driver, is_wanted: Callable[[], bool]) -> None:
        vars(self).update(vars(leader), work=None, threads=1, choice=copy.copy(leader.choice))
        self.choice.forecasts, self._is_wanted = dict(leader.choice.forecasts), is_wanted

    def converter(self) -> Converter:
        return _Halt(self._is_wanted)

    def read(self, *unused: Any) -> Any:
        raise _ForTheLeader


def _lead(driver: Driver, solve: SolveColumn, columns: Columns, number: int) -> Result:
    """The attempts that a failed column has given up are open to the next one."""
    plan = driver.plan
    try:
        result = solve(driver, *columns.column(number))
    except NotFinite:
        names = driver.method.name, driver.operators.preconditioner
        result = of_no_solve(columns.zero(), Reason.NON_FINITE, math.nan, *names)
    if not result.converged and number + 1 < columns.count and driver.plan != plan:
        if driver.plan.current.preconditioner != plan.current.preconditioner:
            driver.update(*driver.operators.given, plan)
        else:
            driver.plan = plan
    return columns.keep(number, result)


def _threads(driver: Driver, left: int) -> int:
    """Each has work vectors of its own, and together they stay within the memory budget."""
    assert driver.work
    room = budget(driver.settings.memory_budget) / (2 * driver.work.vectors.array.nbytes)
    if driver.work.vectors.header.flops < LEAST_WORK:
        return 1
    return max(1, int(min(driver.threads or default_threads(), left, room)))


def _follow(driver: Driver, solve: SolveColumn, columns: Columns, last: Result, first: int) -> list[Result]:
    """The results of the columns from `first` on, as far as the first that needs the leader."""
    assert driver.work
    driver.work.converter.convert_for(last.iterations * (columns.count - first), driver.work.bind_again)
    numbers, lock, end = itertools.count(first), threading.Lock(), [columns.count]
    found: dict[int, tuple[Result, float]] = {}

    def work() -> None:
        number = first
        follower = Follower(driver, lambda: number < end[0])
        while (number := next(numbers)) < end[0]:
            follower.plan, follower.choice.spent = driver.plan, 0.0
            try:
                with contextlib.suppress(_ForTheLeader, NotFinite, MemoryError):
                    if (result := solve(follower, *columns.column(number))).converged:
                        found[number] = columns.keep(number, result), follower.choice.spent
            finally:
                with lock:
                    end[0] = end[0] if number in found else min(end[0], number)

    if (threads := _threads(driver, columns.count - first)) == 1:
        work()
    else:
        with ThreadPoolExecutor(threads - 1) as pool:
            try:
                others: list[Future[None]] = []
                with contextlib.suppress(RuntimeError):  # if no thread can be started, this one does it all
                    others += (pool.submit(work) for _ in range(threads - 1))
                work()
                for each in others:
                    each.result()
            except BaseException:
                end[0] = first
                raise
    driver.choice.spent += sum(found[number][1] for number in range(first, end[0]))
    return [found[number][0] for number in range(first, end[0])]


def solve_all(driver: Driver, solve: SolveColumn, columns: Columns, is_watched: bool) -> list[Result]:
    """`is_watched` says that code of the caller's sees the solves, which therefore come one after another."""
    results: list[Result] = []
    while len(results) < columns.count:
        results.append(last := _lead(driver, solve, columns, len(results)))
        if (
            last.converged
            and last.iterations
            and len(results) < columns.count
            and not is_watched
            and _can_share(driver)
        ):
            results += _follow(driver, solve, columns, last, len(results))
    return results


def _can_share(driver: Driver) -> bool:
    """Not if the caller's code is among the operators, or a recurrence is trusted that may have run on an old copy."""
    is_trusted = driver.settings.trust_recurrence is True and not driver.operators.is_lent
    return not (driver.threads is None or driver.work is None or driver.work.space.is_opaque or is_trusted)
