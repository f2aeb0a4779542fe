"""The referee's compiled assistant. It sees every residual, and calls Python only if a rule may have work to do.

It also copies x as the residual falls, for a solve that goes on to fail. Progress after a stall may be the
recurrence's alone: on an inconsistent system x runs off along the null space meanwhile. So beside the latest
copy, the one that began the longest stall is kept.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from pbicgsafe.engine.compiler import Array, Scalar
from pbicgsafe.engine.foreign import python_step
from pbicgsafe.engine.log import Log
from pbicgsafe.engine.packs import packed, packs
from pbicgsafe.engine.state import State, state
from pbicgsafe.engine.steps import Routine, Slot
from pbicgsafe.methods.breakdowns import Overflow
from pbicgsafe.methods.space import COPIES, Space, X

GAIN = 2.0
"""x is copied whenever the residual has fallen by this factor, which is 27 times on the way to 1e-8."""
STALL, LONG_STALL = 2, 40
"""Iterations. The copy that began a long stall is tested before it is given up."""
NO_COPY = -1


@state
class Watch(State):
    """Of one run of a method. Norms are of the recurrence residual, on the caller's scale."""

    iteration: int
    unit: float
    """What the method's norms have to be multiplied by."""
    norm: float
    peak: float
    copied_norm: float
    latest: int
    stalled: int
    pushed_out: int
    """These three are rows of `COPIES`, or `NO_COPY`."""
    copied_at: int
    stall: int
    """How long `stalled` was the latest."""
    keeps_copies: bool
    has_begun: bool
    low: float
    high: float
    below_peak: float
    horizon: int
    """No rule is concerned before this iteration, by a norm between `low` and `high` and over `below_peak * peak`."""


@Routine
def _report(
    V: Array, end: int, watch: Watch, norms: Array, note: Slot, judge: Slot, weigh: Slot, rr: Scalar
) -> None:
    if not watch.has_begun:  # the residual that a method starts from is in the history already
        watch.has_begun = True
        return
    norm = math.sqrt(rr.real) * watch.unit
    if not norm < math.inf:
        raise Overflow
    watch.iteration, watch.norm = watch.iteration + 1, norm
    if norm > watch.peak:
        watch.peak = norm
    note(norm)
    if (
        not watch.low < norm < watch.high
        or norm < watch.below_peak * watch.peak
        or watch.iteration >= watch.horizon
    ):
        judge()
    if not (watch.keeps_copies and GAIN * norm < watch.copied_norm):
        return
    row, stood = watch.latest, 0 if watch.latest == NO_COPY else watch.iteration - watch.copied_at
    if stood >= STALL and stood >= watch.stall:
        row, stood, watch.stalled, watch.stall = watch.stalled, watch.stall, row, stood
    watch.pushed_out = row if stood >= LONG_STALL else NO_COPY
    while row == NO_COPY or row == watch.stalled or row == watch.pushed_out:
        row = (row + 1) % len(norms)
    v = packed(V)
    for k in packs(0, end):
        v[row, k] = v[X, k]
    norms[row] = watch.copied_norm = norm
    watch.latest, watch.copied_at = row, watch.iteration
    if watch.pushed_out != NO_COPY:
        weigh()


class Lookout:
    """It gives a space its `report` and `offer`, and passes their calls on to whoever is the referee."""

    def __init__(self, space: Space) -> None:
        vectors = space.vectors
        self.watch, self.history, self.copied_norms = Watch(), Log(vectors), np.zeros(len(COPIES))
        self.referees: list[Any] = []
        """One during a solve. The steps hold this list and not the lookout, so that nothing holds itself."""
        referees, scalars = self.referees, vectors.scalars

        def calling(rule: Callable[[], None]) -> Slot:
            return vectors.slot(python_step(rule))

        judge = calling(lambda: referees[0].judge_iteration())
        weigh = calling(lambda: referees[0].weigh_pushed_out_copy())
        space.offer = calling(
            lambda: referees[0].judge_half_step(scalars.item(0).real, int(scalars.item(1).real))
        )
        arguments = (
            vectors.array,
            vectors.end,
            self.watch,
            self.copied_norms,
            self.history.append,
            judge,
            weigh,
        )
        space.report = vectors.slot(space.shown(vectors.call(_report, *arguments), "report"))

    def start(self, iteration: int, unit: float, norm: float, keeps_copies: bool) -> None:
        watch = self.watch
        watch.iteration, watch.unit, watch.keeps_copies = iteration, unit, keeps_copies
        watch.norm = watch.peak = watch.copied_norm = norm
        watch.latest = watch.stalled = NO_COPY
        watch.stall, watch.has_begun = 0, False
