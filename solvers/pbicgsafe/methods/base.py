"""What a method is."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

from pbicgsafe.kernels.compiler import Scalar
from pbicgsafe.settings import Settings
from pbicgsafe.space import Space


class HalfStep(NamedTuple):
    """A flexible method's offer to stop within an iteration, at the x in row TRIAL."""

    square: float
    """The (r, r) there."""


@dataclass(frozen=True)
class Method:
    name: str
    iterate: Callable[[Space, Settings], Iterator[Scalar | HalfStep]]
    """Yields (r, r) before each iteration, when row X holds the matching x. It may raise `Breakdown`."""
    rows: int
    """How many work vectors it needs."""
    free: int
    """A row that the driver may overwrite at a yield."""
    confirms: bool = False
    """Whether going on until the true residual converges is part of the method, and not just a safeguard."""
    pipelined: bool = False
    flexible: bool = False
    """Whether it applies M itself. Otherwise it solves A M y = b, and row X holds y."""
    other_form: "Method | None" = None
    """The flexible form of a pipelined method, which needs no more rows."""
    relief: "Method | None" = None
    """What takes a turn when it stalls, and needs no more rows."""
    zeroed: int | None = None
    """The end of those of its own rows that have to start as zero, if not all do."""
