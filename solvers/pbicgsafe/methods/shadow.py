"""Watching the cosine of the shadow vector r* and the residual. Both forms of p-BiCGSafe-auto do."""

import math

from pbicgsafe.kernels.compiler import Scalar
from pbicgsafe.methods.stall import LONG, StallWatch
from pbicgsafe.result import Reason, Restart
from pbicgsafe.settings import Settings
from pbicgsafe.space import Space

BLIND_COSINE = 1e-12
"""A cosine of r* and r below this leaves ρ with under four digits."""
BLIND_PATIENCE = 4.0
"""Times √N. Strong convection blinds any r* until the front has crossed the mesh, about 2 √N iterations."""
DIM_COSINE, FADING_COSINE = 1e-10, 1e-8
"""Below the first, a plateau is put down to the stabilising polynomial. Below the second, only a long one is."""


class ShadowWatch:
    def __init__(self, space: Space, settings: Settings) -> None:
        self.safeguards, self.stall, self.long_stall = (
            settings.safeguards,
            StallWatch(space),
            StallWatch(space, LONG),
        )
        self.blind_iterations = 0
        self.patience = math.inf if space.counts.restarts else BLIND_PATIENCE * space.size**0.5
        """Only the first r*, which is the first residual, is ever given up."""

    def watch(self, ρ: Scalar, rr: float) -> None:
        size, norm = abs(ρ), rr**0.5  # the driver has scaled r* to a norm near 1
        if size < BLIND_COSINE * norm:
            self.blind_iterations += 1
            if self.blind_iterations > self.patience:
                raise Restart(Reason.BREAKDOWN_RHO)
        elif self.blind_iterations:
            self.blind_iterations -= 1
        if self.safeguards:
            self.stall.watch(rr, size < DIM_COSINE * norm)
            self.long_stall.watch(rr, size < FADING_COSINE * norm)
