"""The settings of a solver, checked once for every front end."""

import math
from dataclasses import dataclass
from typing import Any

from pbicgsafe.checks import require_budget, require_count, require_switch, require_tolerance
from pbicgsafe.names import (
    DEFAULT_METHOD,
    MOST_SHADOW_VECTORS,
    PRODUCTS,
    REPLACE_EVERY,
    SHADOW_VECTORS,
    method_name,
)


@dataclass
class Settings:
    """`pbicgsafe.solve` says what each means. Every rank must have the same."""

    method: str = DEFAULT_METHOD
    rtol: float = 1e-8
    atol: float = 0.0
    maxiter: int = 10_000
    safeguards: bool = True
    replace_every: int = REPLACE_EVERY
    """The paper's m, for p-BiCGSafe-rr."""
    replace_until: int | None = None
    """The paper's M. It gives no value, so the default is no limit."""
    product: str = "auto"
    pipeline: Any = "auto"
    trust_recurrence: Any = "auto"
    keep_last: bool = False
    s: int = SHADOW_VECTORS
    memory_budget: float | None = None

    def __post_init__(self) -> None:
        self.method = method_name(self.method)
        self.rtol = require_tolerance(self.rtol, "rtol")
        self.atol = require_tolerance(self.atol, "atol", most=math.inf)
        self.maxiter = require_count(self.maxiter, "maxiter", 0)
        self.safeguards, self.keep_last = bool(self.safeguards), bool(self.keep_last)
        self.replace_every = require_count(self.replace_every, "replace_every", 1)
        if self.replace_until is not None:
            self.replace_until = require_count(self.replace_until, "replace_until", 0)
        self.s = require_count(self.s, "s", 1)
        if self.s > MOST_SHADOW_VECTORS:
            raise ValueError(f"s must be at most {MOST_SHADOW_VECTORS}, not {self.s}")
        if self.product not in PRODUCTS:
            raise ValueError(f"product must be one of {', '.join(PRODUCTS)}, not {self.product!r}")
        self.memory_budget = require_budget(self.memory_budget)
        self.pipeline = require_switch(self.pipeline, "pipeline")
        self.trust_recurrence = require_switch(self.trust_recurrence, "trust_recurrence")
