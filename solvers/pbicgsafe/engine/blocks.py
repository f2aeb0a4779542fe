"""Small dense blocks, for compiled code. A block's column, and the unknowns of a cell, are each a short pack.

The arrays are flat, and are indexed by pieces or by blocks. Blocks are stored column by column. The size is known
to the compiler, as the length of a tuple, so each size gets code of its own with no loop over a block.
"""

from typing import Any

from numba import types
from numba.extending import intrinsic

from pbicgsafe.engine import lanes
from pbicgsafe.engine.lanes import LANE, PackType
from pbicgsafe.engine.sweeps import fetch_ahead

Size = tuple[int, ...]


def size_of(block: int) -> Size:
    return (0,) * block


def _address(context: Any, builder: Any, kind: Any, array: Any, number: Any, length: int) -> Any:
    """Of one of the array's runs of `length` entries."""
    array, first = context.make_array(kind)(context, builder, array), builder.mul(number, number.type(length))
    lanes.require_within(context, builder, first, length, first.type(0), array.nitems)
    return builder.gep(array.data, [first])


@intrinsic
def zeros(typing: Any, size: Any, array: Any) -> Any:
    """A piece of zeros, of the array's type."""
    kind = PackType(array.dtype, len(size))
    return kind(size, array), lambda context, *unused: context.get_constant_null(kind)


@intrinsic
def piece(typing: Any, size: Any, array: Any, i: Any) -> Any:
    kind = PackType(array.dtype, len(size))

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return lanes.load(
            builder, kind, _address(context, builder, array, arguments[1], arguments[2], kind.lanes)
        )

    return kind(size, array, types.intp), lower


@intrinsic
def put(typing: Any, array: Any, i: Any, pack: Any) -> Any:
    """Set piece i."""

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        lanes.store(
            builder, arguments[2], _address(context, builder, array, arguments[0], arguments[1], pack.lanes)
        )
        return context.get_dummy_value()

    return types.none(array, types.intp, PackType(array.dtype, pack.lanes)), lower


def _terms(context: Any, builder: Any, signature: Any, arguments: Any, size: int) -> list[Any]:
    """For arguments that end in (blocks, j, x, i): each column of block j, times its entry of piece i."""
    kinds, (blocks, j, x, i) = signature.args[-4:], arguments[-4:]
    block = _address(context, builder, kinds[0], blocks, j, size * size)
    entries = _address(context, builder, kinds[2], x, i, size)
    # A whole register is quicker to load than a part of one. The last column's starts early, to stay in the block.
    column, width, terms = PackType(kinds[0].dtype, size), 1 << (size - 1).bit_length(), []
    for number in range(size):
        first = min(number * size, size * size - width)
        window = lanes.doubles_at(builder, builder.gep(block, [LANE(first)]), width * column.parts)
        skipped = (number * size - first) * column.parts
        found = lanes.from_memory(builder, column, builder.load(window, align=8), skipped)
        terms.append(lanes.times(builder, builder.load(builder.gep(entries, [LANE(number)])), found))
    return terms


@intrinsic
def times(typing: Any, size: Any, blocks: Any, j: Any, x: Any, i: Any) -> Any:
    """Block j times piece i of x. The terms are added in pairs, so that the result is ready soonest."""

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return lanes.summed(builder, _terms(context, builder, signature, arguments, len(size)))

    kind = PackType(typing.unify_pairs(blocks.dtype, x.dtype), len(size))
    return kind(size, blocks, types.intp, x, types.intp), lower


@intrinsic
def plus_product(typing: Any, y: Any, blocks: Any, j: Any, x: Any, i: Any) -> Any:
    """y plus the same product. The terms are added one by one, which gives the bits of CSR."""

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        found = arguments[0]
        for term in _terms(context, builder, signature, arguments, y.lanes):
            found = lanes.by_parts(builder, builder.fadd, found, term)
        return found

    return y(y, blocks, types.intp, x, types.intp), lower


@intrinsic
def read_ahead(typing: Any, size: Any, blocks: Any, j: Any) -> Any:
    """Start fetching the block that lies some way past block j."""

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        block = _address(context, builder, blocks, arguments[1], arguments[2], len(size) ** 2)
        fetch_ahead(builder, block, len(size) ** 2 * blocks.dtype.bitwidth // 8)
        return context.get_dummy_value()

    return types.none(size, blocks, types.intp), lower
