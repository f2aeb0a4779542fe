"""Watching the cosine of the shadow vector r* and the residual. Both forms of p-BiCGSafe-auto do."""

import math

from pbicgsafe.engine.compiler import Scalar
from pbicgsafe.engine.state import State, state
from pbicgsafe.methods.breakdowns import Blind
from pbicgsafe.methods.space import Space
from pbicgsafe.methods.stall import LONG, StallWatch
from pbicgsafe.settings import Settings

BLIND_COSINE = 1e-12
"""A cosine of r* and r below this leaves ρ with under four digits."""
BLIND_PATIENCE = 4.0
"""Times √N. Strong convection blinds any r* until the front has crossed the mesh, about 2 √N iterations."""
DIM_COSINE, FADING_COSINE = 1e-10, 1e-8
"""Below the first, a plateau is put down to the stabilising polynomial. Below the second, only a long one is."""


@state
class ShadowWatch(State):
    safeguards: bool
    stall: StallWatch
    long_stall: StallWatch
    dim: float
    blind_iterations: int
    patience: float
    """Only the first r*, which is the first residual, is ever given up."""

    def __init__(self, space: Space, settings: Settings) -> None:
        self.safeguards, self.dim = settings.safeguards, DIM_COSINE
        self.stall, self.long_stall = StallWatch(space), StallWatch(space, LONG)
        self.patience = math.inf if space.restarts else BLIND_PATIENCE * space.size**0.5

    def watch(self, ρ: Scalar, rr: float) -> None:
        size, norm = abs(ρ), math.sqrt(rr)  # r* has a norm near 1
        if size < BLIND_COSINE * norm:
            self.blind_iterations += 1
            if self.blind_iterations > self.patience:
                raise Blind
        elif self.blind_iterations:
            self.blind_iterations -= 1
        if self.safeguards:
            self.stall.watch(rr, size < self.dim * norm)
            self.long_stall.watch(rr, size < FADING_COSINE * norm)
