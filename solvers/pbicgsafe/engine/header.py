"""The few words that lie before the work vectors, and driving a reduction from inside a kernel.

A reduction is several rounds of messages, and MPI sends the next one only from inside one of its calls. So
a kernel that may run while one is under way calls `poll` in its loop. The header says what to call, and any
kernel can find it from V alone.
"""

from functools import partial
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from pbicgsafe.engine.lanes import is_zero
from pbicgsafe.engine.state import WORD, State, Words, state

EVERY = 512
"""Rows between two tests: a few microseconds, which is about a round, and twenty times a test's cost."""
MOST_SCALARS = 4
HEADER_BYTES = 512
"""From the header to the first work vector. The last 128 are the zeros that precede every row."""


@state
class Header(State):
    scalars: Words * (2 * MOST_SCALARS)  # type: ignore[valid-type]
    """Those of the step that is running."""
    is_complex: bool
    """Whether they are complex, as the vectors are."""
    returned: int
    """What the last routine that returns an int has returned."""
    products: int
    reductions: int
    flops: int
    """These three count the solve under way. The flops are this rank's own, and not yet logged."""
    end: int
    """That of `Vectors`."""
    test: int
    """The address of a function like `MPI_Test`, or zero if there is no reduction to drive."""
    request: int
    flag: int
    status: Words * 12  # type: ignore[valid-type]
    """These three are its arguments."""
    watched: bool
    """Whether the watcher's thread is to drive it too."""
    mutex: Words * 8  # type: ignore[valid-type]


_INT, _ADDRESS = ir.IntType(32), WORD.as_pointer()
_TEST = ir.FunctionType(_INT, [WORD, _ADDRESS, _ADDRESS]).as_pointer()


def place_of(name: str) -> int:
    """Of a field of the header, in words."""
    return getattr(Header, name).offset // 8


def word(builder: Any, vectors: Any, name: str) -> Any:
    """The address of a field of the header, from that of the first work vector."""
    return builder.gep(builder.bitcast(vectors, _ADDRESS), [WORD(place_of(name) - HEADER_BYTES // 8)])


@intrinsic
def poll(typing: Any, V: Any, row: Any) -> Any:
    """poll(V, row): test the reduction, if one is under way and `row` is a multiple of `EVERY`."""

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        at = partial(word, builder, context.make_array(V)(context, builder, arguments[0]).data)
        with builder.if_then(is_zero(builder, builder.and_(arguments[1], WORD(EVERY - 1))), likely=False):
            test = builder.load(at("test"))
            with builder.if_then(builder.not_(is_zero(builder, test)), likely=False):
                given = [builder.load(at("request")), at("flag"), at("status")]
                error = builder.call(builder.inttoptr(test, _TEST), given)
                done = builder.load(builder.bitcast(at("flag"), _INT.as_pointer()))
                with builder.if_then(builder.not_(is_zero(builder, builder.or_(error, done)))):
                    builder.store(WORD(0), at("test"))
        return context.get_dummy_value()

    return types.none(V, types.intp), lower
