"""The compiled part of a solve's control: the start of a cycle, the rules of each iteration, and the true residual.

A cycle is one run of a method's loop, from a start or a restart. The method solves for a correction to a base x.
An ordinary solve ends in `report` or `offer`.
"""

import math

import numpy as np

from pbicgsafe.engine.calling import vector_of
from pbicgsafe.engine.compiler import Array, Scalar
from pbicgsafe.engine.norms import norm as norm_of
from pbicgsafe.engine.packs import packed, packs, zero
from pbicgsafe.engine.state import State, state
from pbicgsafe.engine.steps import Routine, Slot
from pbicgsafe.engine.sweeps import clear_padding
from pbicgsafe.methods.space import BETWEEN, RESIDUAL, SHADOW, TRIAL, R, X
from pbicgsafe.methods.status import AT_LIMIT, CONVERGED, GROWN, OVERFLOW, RESIDUAL_GAP, RUNNING

GAIN = 2.0
"""x is copied whenever the residual has fallen by this factor, which is 27 times on the way to 1e-8."""
STALL, LONG_STALL = 2, 40
"""Iterations. The copy that began a long stall is examined before it is given up."""
MOST_GROWTH = 1e12
"""A residual that has grown by this much has left only four digits in x. Starting again is cheaper."""
FIRST_AUDIT = 1e-10
"""Rounding at the residual's peak may show this far below it. From there on, check once a decade."""
NO_ROW, NEVER = -1, 2**62
IN_TRIAL, IN_X, IN_BASE = 1, 2, 3
"""Where the best x is. If it is nowhere, it is zero."""


@state
class Progress(State):
    """All that Python and compiled code know of a solve. Norms are on the caller's scale."""

    # Of the solve. The criterion sets the five from `tolerance` on.
    b: int
    x: int
    base: int
    """These three identify arrays beside the work vectors. `x` is the one that the solve returns."""
    b_norm: float
    maxiter: int
    tolerance: float
    test_below: float
    test_above: float
    test_from: int
    """A test is due for a recurrence residual that is not between those two, and from this iteration on."""
    tests_halfway: bool
    safeguards: bool
    keeps_best: bool
    """Whether the solve goes on until the true residual converges. Otherwise any finite x replaces the best."""
    observed: bool
    iteration: int
    unread: int
    """The latest entries of the history, which Python has yet to take."""
    best: int
    """Where the x is that the solve would return now."""
    best_norm: float
    true_norm: float
    """Of the x that was examined last."""
    has_residual: bool
    """Whether row RESIDUAL is that of the best x."""

    # Of the cycle
    status: int
    has_begun: bool
    trusts_recurrence: bool
    applies_inverse: bool
    """Whether a correction has to go through M, or the Jacobi scaling, to become part of x."""
    unit: float
    """What the method's norms have to be multiplied by."""
    x_unit: float
    x_unit_rest: float
    """And its corrections, by both of these: their product may be out of range where x is not."""
    first_norm: float
    norm: float
    peak: float
    """These three are of the recurrence residual."""
    gap: float
    """After a near miss, the distance between the two residuals."""
    halfway_gap: float
    """By how much the true residual of the last half step that was tested exceeded the recurrence's."""
    audit_below: float
    """As a share of the peak."""
    next_review: int
    latest: int
    stalled: int
    pushed_out: int
    """These three are rows of `COPIES`, or `NO_ROW`."""
    copied_norm: float
    copied_at: int
    stall: int
    """How long `stalled` was the latest."""


@Routine
def start(V: Array, end: int, n: int, p: Progress, zeroed: Scalar, to_one: Scalar, to_unit: Scalar) -> None:
    """The residual of the base, scaled, becomes r* and r. The rows from X to `zeroed` become zero."""
    v = packed(V)
    for row in range(len(V)):  # a breakdown can leave NaN there
        clear_padding(V, row, n)
    for k in packs(0, end):
        r = v[RESIDUAL, k]
        v[SHADOW, k], v[R, k] = to_one.real * r, to_unit.real * r
    for row in range(X, np.int64(zeroed.real)):
        for k in packs(0, end):
            v[row, k] = zero(v)
    p.first_norm = p.norm = p.peak = p.copied_norm = p.best_norm
    p.gap, p.halfway_gap, p.stall, p.has_begun = 0.0, 0.0, 0, False
    p.latest = p.stalled = NO_ROW
    p.audit_below = FIRST_AUDIT if p.keeps_best and not p.trusts_recurrence else 0.0


@Routine
def form(V: Array, end: int, p: Progress, apply_inverse: Slot, correction: Scalar) -> None:
    """The x that the method's correction in this row stands for, into row TRIAL."""
    v, row = packed(V), np.int64(correction.real)
    if p.best == IN_TRIAL:
        p.best, x = IN_X, vector_of(V, p.x)
        for k in range(len(x)):
            x[k] = V[TRIAL, k]
    if p.applies_inverse:
        for k in packs(0, end):
            v[TRIAL, k] = v[row, k]
        apply_inverse()
        row = np.int64(BETWEEN)
    unit, rest = p.x_unit, p.x_unit_rest
    for k in packs(0, end):
        v[TRIAL, k] = rest * (unit * v[row, k])
    if p.base:
        base = vector_of(V, p.base)
        for k in range(len(base)):
            V[TRIAL, k] += base[k]


@Routine
def weigh(V: Array, p: Progress, multiply: Slot, squares: Slot) -> int:
    """Compute the true residual of row TRIAL, keep that x if it is the best, and hold it to the tolerance."""
    multiply()
    b = vector_of(V, p.b)
    for k in range(len(b)):
        V[RESIDUAL, k] = b[k] - V[RESIDUAL, k]
    plain, enlarged, shrunk = squares(RESIDUAL, TRIAL)  # an empty column of A would hide a NaN in x
    p.true_norm = norm = norm_of(plain.real, enlarged.real, shrunk.real)
    p.has_residual = norm < (p.best_norm if p.keeps_best else math.inf)
    if p.has_residual:
        p.best, p.best_norm = IN_TRIAL, norm
    return CONVERGED if norm <= p.tolerance or (p.trusts_recurrence and norm < math.inf) else RESIDUAL_GAP


@Routine
def report(
    V: Array,
    end: int,
    p: Progress,
    history: Array,
    copied_norms: Array,
    show: Slot,
    test: Slot,
    review: Slot,
    examine_pushed_out: Slot,
    rr: Scalar,
) -> int:
    """Take the (r, r) of an iteration, and say why the cycle ends there, if it does.

    `test` is the criterion's, and confirms convergence by the true residual. `review` is `Cycles.review`.
    """
    if not p.has_begun:  # the residual that a method starts from is in the history already
        p.has_begun = True
        return RUNNING
    norm, status = math.sqrt(rr.real) * p.unit, RUNNING
    if not norm < math.inf:
        p.status = OVERFLOW
        return OVERFLOW
    p.norm = history[p.unread] = norm
    p.iteration, p.unread, p.peak = p.iteration + 1, p.unread + 1, norm if norm > p.peak else p.peak
    if p.observed:
        show(X)
    if not p.test_below < norm + p.gap < p.test_above or p.iteration >= p.test_from:
        status = test(X, p.iteration, norm + p.gap)
    if not status and p.iteration >= p.maxiter:
        status = AT_LIMIT
    if not status and p.safeguards and norm > MOST_GROWTH * p.first_norm:
        status = GROWN
    is_due = norm < p.audit_below * p.peak or p.iteration >= p.next_review or p.unread + 1 >= len(history)
    p.status = status
    if status == RESIDUAL_GAP or (is_due and not status):
        p.status = review()
    if p.status or not (p.keeps_best and GAIN * norm < p.copied_norm):
        return p.status

    # x is copied as the residual falls, for a solve that goes on to fail. Progress after a stall may be the
    # recurrence's alone, as x runs off along a null space. So the copy that began the longest stall is kept too.
    row, stood = p.latest, 0 if p.latest == NO_ROW else p.iteration - p.copied_at
    if stood >= STALL and stood >= p.stall:
        row, stood, p.stalled, p.stall = p.stalled, p.stall, row, stood
    p.pushed_out = row if stood >= LONG_STALL else NO_ROW
    while row == NO_ROW or row == p.stalled or row == p.pushed_out:
        row = (row + 1) % len(copied_norms)
    v = packed(V)
    for k in packs(0, end):
        v[row, k] = v[X, k]
    copied_norms[row] = p.copied_norm = norm
    p.latest, p.copied_at = row, p.iteration
    if p.pushed_out != NO_ROW:
        examine_pushed_out()
    return RUNNING


@Routine
def offer(p: Progress, history: Array, show: Slot, test: Slot, rr: Scalar, row: Scalar) -> int:
    """The same for a half step. It counts as an iteration if the cycle ends there, and otherwise leaves no trace."""
    norm = math.sqrt(rr.real) * p.unit
    if not (p.tests_halfway and norm + p.gap <= p.tolerance and norm + p.halfway_gap <= p.tolerance):
        return RUNNING
    status = test(row, p.iteration + 1, norm + p.gap)
    if status == RESIDUAL_GAP:
        p.halfway_gap = p.true_norm - norm
    elif status:
        p.norm = history[p.unread] = norm
        p.status, p.iteration, p.unread = status, p.iteration + 1, p.unread + 1
        if p.observed:
            show(row)
        return status
    return RUNNING
