"""What a method is."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from pbicgsafe.engine.state import State
from pbicgsafe.engine.steps import Routine
from pbicgsafe.methods.space import Space
from pbicgsafe.settings import Settings


@dataclass(frozen=True)
class Method:
    name: str
    iterate: Routine
    """The compiled loop. Before each iteration, when row X holds the matching x, it calls `report` with (r, r).

    It returns a status: `STOPPED` as soon as `report` returns anything but zero, or else its own breakdown or request.
    """
    arguments: Callable[[Space, Settings], dict[str, Any]]
    """The loop's steps and first states, by name. `Workspace.bind` lists what they may depend on."""
    rows: int
    """The end of its work vectors."""
    confirms: bool = False
    """Whether going on until the true residual converges is part of the method, and not just a safeguard."""
    pipelined: bool = False
    flexible: bool = False
    """Whether it applies M itself. Otherwise it solves A M y = b, and row X holds y."""
    other_form: "Method | None" = None
    """The flexible form of a pipelined method, which needs no more rows."""
    fallback: str | None = None
    """The method that takes over if this one will not finish in time."""
    sized: "Callable[[Settings], Method] | None" = None
    """Itself for other settings, if its rows depend on them."""
    zeroed: int | None = None
    """The end of those of its own rows that have to start as zero, if not all do."""


class Loop:
    """A method's loop, bound to a space. Calling it runs it from the start."""

    def __init__(self, method: Method, space: Space, settings: Settings) -> None:
        given = method.arguments(space, settings)
        step = space.vectors.call(method.iterate, *[given[name] for name in method.iterate.names])
        self._run = space.vectors.slot(step)
        own = [each for each in given.values() if isinstance(each, State) and each is not space.aim]
        self._states = [(memoryview(each).cast("B"), bytes(each)) for each in own]

    def __call__(self) -> int:
        for state, at_the_start in self._states:
            state[:] = at_the_start
        return self._run()
