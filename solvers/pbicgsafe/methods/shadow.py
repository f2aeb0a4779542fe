"""The cosine of the shadow vector r* and the residual. Both forms of p-BiCGSafe-auto follow it."""

import math

from pbicgsafe.engine.compiler import Scalar
from pbicgsafe.engine.state import State, state
from pbicgsafe.methods.space import Space

BLIND_COSINE = 1e-12
"""A cosine of r* and r below this leaves ρ with under four digits."""
BLIND_PATIENCE = 4.0
"""Times √N. Strong convection blinds any r* until the front has crossed the mesh, about 2 √N iterations."""


@state
class ShadowCosine(State):
    small_iterations: int
    limit: float
    """Only the first r*, which is the first residual, is ever given up."""

    def __init__(self, space: Space) -> None:
        self.limit = math.inf if space.restarts else BLIND_PATIENCE * space.size**0.5

    def stays_small(self, ρ: Scalar, rr: float) -> bool:
        if abs(ρ) < BLIND_COSINE * math.sqrt(rr):  # r* has a norm near 1
            self.small_iterations += 1
        elif self.small_iterations:
            self.small_iterations -= 1
        return self.small_iterations > self.limit
