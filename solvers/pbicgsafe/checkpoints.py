"""Copies of a cycle's x, for a solve that goes on to fail. They cost a successful solve hardly any product.

Progress after a stall may be the recurrence's alone: on an inconsistent system x runs off along the null
space meanwhile. So beside the latest copy, the one that began the longest stall is kept.
"""

from typing import NamedTuple

import numpy as np

from pbicgsafe.kernels.compiler import Array

GAIN = 2.0
"""x is copied whenever the residual has fallen by this factor, which is 27 times on the way to 1e-8."""
MARGIN = 3.0
"""A copy is worth a product only if it promises a residual this many times smaller than the best."""
STALL, LONG_STALL = 2, 40
"""Iterations. The copy that began a long stall is tested before it is given up."""


class Checkpoint(NamedTuple):
    x: Array
    norm: float
    """Of the recurrence residual."""
    iteration: int

    def beats(self, norm: float) -> bool:
        return MARGIN * self.norm < norm


class Checkpoints:
    def __init__(self, x: Array, room: list[Array], norm: float) -> None:
        """`x` is the row to copy. Vectors are added to `room` as they are needed, up to three."""
        self.x, self.room, self.norm = x, room, norm
        self.latest: Checkpoint | None = None
        self.stalled: Checkpoint | None = None
        self.stall = 0
        """How long `stalled` was the latest."""

    def offer(self, norm: float, iteration: int) -> Checkpoint | None:
        """Copy x if it has gained enough. Returns a copy to test now, if it pushes out one that deserves it."""
        if not GAIN * norm < self.norm:
            return None
        leaving, stood = self.latest, iteration - self.latest.iteration if self.latest else 0
        if stood >= max(STALL, self.stall):
            (leaving, stood), (self.stalled, self.stall) = (self.stalled, self.stall), (leaving, stood)
        deserving = leaving if stood >= LONG_STALL else None
        copy = leaving.x if leaving and not deserving else self._free_vector(deserving)
        copy[:] = self.x
        self.latest, self.norm = Checkpoint(copy, norm, iteration), norm
        return deserving

    def _free_vector(self, pushed_out: Checkpoint | None) -> Array:
        stalled, pushed = self.stalled and self.stalled.x, pushed_out and pushed_out.x
        for vector in self.room:
            if vector is not stalled and vector is not pushed:
                return vector
        self.room.append(np.empty(len(self.x), self.x.dtype))
        return self.room[-1]

    def beat(self, norm: float) -> bool:
        return bool(self.latest and self.latest.beats(norm))

    def take_all(self) -> list[Checkpoint]:
        taken, self.latest, self.stalled = [self.latest, self.stalled], None, None
        return [each for each in taken if each]
