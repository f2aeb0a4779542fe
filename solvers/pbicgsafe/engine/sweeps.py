"""What sweeps over a stored matrix need beyond the arithmetic of packs. Only compiled code can call these."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from pbicgsafe.engine import lanes
from pbicgsafe.engine.lanes import LANE, by_parts, joined, order, parts, picked, require_within, times
from pbicgsafe.engine.packs import LANES

AHEAD = 4096
"""Bytes: a page, since a processor's own prefetching stops at the end of one."""
_LINE = 64


def _shuffled(builder: Any, pack: Any, entries: list[int], otherwise: float = 0.0) -> Any:
    """The listed entries of a pack, with the real number `otherwise` for those that it does not have."""
    places = order(LANES, len(parts(builder, pack)))
    mask = [places[entries[entry]] if 0 <= entries[entry] < LANES else LANES for entry in places]
    found = zip(parts(builder, pack), (otherwise, 0.0), strict=False)
    return joined(builder, [picked(builder, mask, part, part.type([fill] * LANES)) for part, fill in found])


def _recurrence(direction: int) -> Any:
    """Recursive doubling. The pack before enters last, so a sweep waits for one product and sum per pack."""

    @intrinsic
    def solve(typing: Any, y: Any, a: Any, before: Any) -> Any:
        def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            y, a, before = arguments
            a = by_parts(builder, builder.fneg, a)
            for reach in (1, 2, 4):
                earlier = [lane - direction * reach for lane in range(LANES)]
                y = by_parts(builder, builder.fadd, y, times(builder, a, _shuffled(builder, y, earlier)))
                a = times(builder, a, _shuffled(builder, a, earlier, 1.0))
            nearest = _shuffled(builder, before, [LANES - 1 if direction > 0 else 0] * LANES)
            return by_parts(builder, builder.fadd, y, times(builder, a, nearest))

        return y(y, a, y), lower

    return solve


forwards = _recurrence(1)
"""forwards(y, a, before): the pack of x[i] = y[i] - a[i] x[i - 1], given the pack of x that precedes it."""
backwards = _recurrence(-1)
"""backwards(y, a, before): the pack of x[i] = y[i] - a[i] x[i + 1], given the pack of x that follows it."""


def fetch_ahead(builder: Any, pointer: Any, size: int) -> None:
    """Start fetching as many bytes from some way past the pointer. Beyond an array's end, that is harmless."""
    here = builder.bitcast(pointer, ir.IntType(8).as_pointer())
    kind = ir.FunctionType(ir.VoidType(), [here.type, LANE, LANE, LANE])
    prefetch = lanes.declared(builder, "llvm.prefetch.p0", kind)
    for_reading, into_every_cache, as_data = LANE(0), LANE(3), LANE(1)
    for line in range(AHEAD, AHEAD + size, _LINE):
        builder.call(prefetch, [builder.gep(here, [LANE(line)]), for_reading, into_every_cache, as_data])


@intrinsic
def read_ahead(typing: Any, array: Any, place: Any) -> Any:
    """Start fetching the pack that lies some way past this place in a flat array."""

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(array)(context, builder, arguments[0]).data
        fetch_ahead(builder, builder.gep(data, [arguments[1]]), LANES * array.dtype.bitwidth // 8)
        return context.get_dummy_value()

    return types.none(array, types.intp), lower


@intrinsic
def clear_padding(typing: Any, V: Any, row: Any, n: Any) -> Any:
    """Zero the eight entries that follow the n of a work vector."""

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        array = context.make_array(V)(context, builder, arguments[0])
        (count, stride), (_, row, n) = lanes.members(builder, array.shape), arguments
        require_within(context, builder, row, 1, row.type(0), count)
        require_within(context, builder, n, LANES, n.type(0), stride)
        first = builder.gep(array.data, [builder.add(builder.mul(row, stride), n)])
        lanes.store(builder, context.get_constant_null(lanes.PackType(V.dtype, LANES)), first)
        return context.get_dummy_value()

    return types.none(V, types.intp, types.intp), lower
