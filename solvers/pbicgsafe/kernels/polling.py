"""Driving a reduction from inside a kernel.

A reduction is several rounds of messages, and MPI sends the next one only from inside one of its calls. So
a kernel that may run while one is under way calls `poll` in its loop. What to call is written in a few words
that lie before the work vectors, which lets any kernel find them from V alone.
"""

from functools import partial
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

EVERY = 512
"""Rows between two tests: a few microseconds, which is about a round, and twenty times a test's cost."""
HEADER_BYTES = 384
"""From the first word to the first work vector. The last 128 are the zeros that precede every row."""
WORDS = 32
TEST, REQUEST, FLAG, WATCHED, STATUS, MUTEX, END = 0, 1, 2, 3, 4, 16, 31
"""TEST is the address of a function like `MPI_Test`, or zero if no reduction is under way. END is `Vectors.end`."""
STATUS_BYTES = 8 * (MUTEX - STATUS)

_WORD, _INT = ir.IntType(64), ir.IntType(32)
_ADDRESS = _WORD.as_pointer()
_TEST = ir.FunctionType(_INT, [_WORD, _ADDRESS, _ADDRESS]).as_pointer()


def word(builder: Any, vectors: Any, place: int) -> Any:
    """The address of a word, from that of the first work vector."""
    return builder.gep(builder.bitcast(vectors, _ADDRESS), [_WORD(place - HEADER_BYTES // 8)])


@intrinsic
def poll(typing: Any, V: Any, row: Any) -> Any:
    """poll(V, row): test the reduction, if one is under way and `row` is a multiple of `EVERY`."""

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        at = partial(word, builder, context.make_array(V)(context, builder, arguments[0]).data)
        with cgutils.if_unlikely(
            builder, cgutils.is_null(builder, builder.and_(arguments[1], _WORD(EVERY - 1)))
        ):
            test = builder.load(at(TEST))
            with cgutils.if_unlikely(builder, cgutils.is_not_null(builder, test)):
                given = [builder.load(at(REQUEST)), at(FLAG), at(STATUS)]
                error = builder.call(builder.inttoptr(test, _TEST), given)
                done = builder.load(builder.bitcast(at(FLAG), _INT.as_pointer()))
                with builder.if_then(cgutils.is_not_null(builder, builder.or_(error, done))):
                    builder.store(_WORD(0), at(TEST))
        return context.get_dummy_value()

    return types.none(V, types.intp), lower
