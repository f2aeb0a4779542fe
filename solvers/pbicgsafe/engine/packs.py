"""Packs: eight consecutive entries of a real or complex vector, which kernels treat as one number.

LLVM will not vectorise a loop over a dozen rows of one array, as it cannot tell that they do not
overlap, and it reorders a sum only under fast-math. With packs every kernel is vectorised, and rounds
the same way on every processor. A real pack may multiply a complex one.

Only compiled code can call these functions. Each writes its instructions in place: as a compiled function of
its own, each would add to the time that a first solve waits for the compiler.

With NUMBA_BOUNDSCHECK=1, which has Numba check the indices of arrays, every load and store of a pack is checked too.
"""

import operator
from collections.abc import Callable
from typing import Any

from numba import config, types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from pbicgsafe.engine import lanes
from pbicgsafe.engine.header import word
from pbicgsafe.engine.lanes import LANE, PackType, require_within

LANES = 8
Pack = Any
Rows = Any
"""The work vectors, indexed as `v[row, k]` for the pack that starts at entry k."""


class _RowsType(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.pack = PackType(dtype, LANES)
        super().__init__(name=f"rows_of_{dtype}")


@register_model(_RowsType)
class _RowsModel(models.StructModel):
    def __init__(self, manager: Any, kind: _RowsType) -> None:
        sizes = ("stride", "count", "first", "end")  # the last three are bounds: on rows, and on entries
        members = [("data", types.CPointer(kind.pack.dtype)), *((name, types.intp) for name in sizes)]
        super().__init__(manager, kind, members)


def _entry(context: Any, builder: Any, view: Any, row: Any, k: Any, width: int, storing: bool) -> Any:
    """The address of `width` entries."""
    require_within(context, builder, row, 1, row.type(0), view.count)
    require_within(context, builder, k, width, k.type(0) if storing else view.first, view.end)
    return builder.gep(view.data, [builder.add(builder.mul(row, view.stride), k)])


def _as_rows(array: Any, bounds: Callable[[Any, Any], tuple[Any, Any, Any]]) -> Any:
    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        source = context.make_array(array)(context, builder, arguments[0])
        view = context.make_helper(builder, signature.return_type)
        view.data, view.stride = source.data, builder.extract_value(source.shape, 1)
        if config.BOUNDSCHECK:
            view.count, view.first, view.end = bounds(builder, source)
        return view._getvalue()

    return _RowsType(array.dtype)(array), lower


@intrinsic
def packed(typing: Any, V: Any) -> Any:
    """The work vectors as `Rows`. A pack may reach into the zeros on either side of a vector."""

    def bounds(builder: Any, source: Any) -> tuple[Any, Any, Any]:
        end = builder.load(word(builder, source.data, "end"))
        return builder.extract_value(source.shape, 0), end.type(1 - LANES), builder.add(end, end.type(LANES))

    return _as_rows(V, bounds)


@intrinsic
def flat(typing: Any, array: Any) -> Any:
    """Any other C-contiguous 2-D array as `Rows`, of which there is one."""
    return _as_rows(array, lambda _, source: (source.nitems.type(1), source.nitems.type(0), source.nitems))


def _pack_at(context: Any, builder: Any, signature: Any, arguments: Any, storing: bool) -> Any:
    index = zip(lanes.members(builder, arguments[1]), signature.args[1], strict=True)
    row, k = (context.cast(builder, number, kind, types.intp) for number, kind in index)
    view = context.make_helper(builder, signature.args[0], arguments[0])
    return _entry(context, builder, view, row, k, LANES, storing)


def _pack_of(rows: Any) -> PackType | None:
    return rows.pack if isinstance(rows, _RowsType) else None


type_callable(operator.getitem)(lambda context: lambda rows, index: _pack_of(rows))
type_callable(operator.setitem)(
    lambda context: lambda rows, index, pack: types.none if pack == _pack_of(rows) else None
)


@lower_builtin(operator.getitem, _RowsType, types.BaseTuple)
def _load(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return lanes.load(builder, signature.return_type, _pack_at(context, builder, signature, arguments, False))


@lower_builtin(operator.setitem, _RowsType, types.BaseTuple, PackType)
def _store(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    lanes.store(builder, arguments[2], _pack_at(context, builder, signature, arguments, True))
    return context.get_dummy_value()


def _listed(context: Any, builder: Any, signature: Any, arguments: Any, storing: bool) -> list[Any]:
    """For arguments (rows, row, indices, j): the addresses of rows[row, indices[j, lane]], as vectors of parts."""
    rows, row, indices, j = arguments[:4]
    view, parts = context.make_helper(builder, signature.args[0], rows), signature.args[0].pack.parts
    array, start = (
        context.make_array(signature.args[2])(context, builder, indices),
        builder.mul(j, j.type(LANES)),
    )
    require_within(context, builder, start, LANES, j.type(0), array.nitems)
    first = builder.gep(array.data, [start])
    # Loads are what limits a gather, so the indices are loaded a word at a time. Processors are little-endian.
    bits, words = signature.args[2].dtype.bitwidth, builder.bitcast(first, j.type.as_pointer())
    places = [
        builder.and_(builder.lshr(loaded, j.type(shift)), j.type(2**bits - 1))
        for loaded in (
            builder.load(builder.gep(words, [LANE(at)]), align=2) for at in range(LANES * bits // 64)
        )
        for shift in range(0, 64, bits)
    ]
    entries = (_entry(context, builder, view, row, place, 1, storing) for place in places)
    return [lanes.doubles_at(builder, entry, parts) for entry in entries]


@intrinsic
def gather(typing: Any, rows: Any, row: Any, indices: Any, j: Any) -> Any:
    """The pack of rows[row, indices[j, :]], for unsigned indices."""

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        runs = [builder.load(at, align=8) for at in _listed(context, builder, signature, arguments, False)]
        while len(runs) > 1:
            both = range(2 * runs[0].type.count)
            runs = [lanes.picked(builder, both, *pair) for pair in zip(runs[::2], runs[1::2], strict=True)]
        return lanes.from_memory(builder, rows.pack, runs[0])

    return rows.pack(rows, types.intp, indices, types.intp), lower


@intrinsic
def scatter(typing: Any, rows: Any, row: Any, indices: Any, j: Any, pack: Any) -> Any:
    """Store a pack in rows[row, indices[j, :]], for unsigned indices."""

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        doubles, parts = lanes.for_memory(builder, arguments[4]), rows.pack.parts
        for lane, at in enumerate(_listed(context, builder, signature, arguments, True)):
            entry = lanes.picked(builder, range(lane * parts, (lane + 1) * parts), doubles)
            builder.store(entry, at, align=8)
        return context.get_dummy_value()

    return types.none(rows, types.intp, indices, types.intp, rows.pack), lower


@intrinsic
def packs(typing: Any, lo: Any, hi: Any) -> Any:
    """The first entry of each pack from lo to hi."""

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        make = context.get_function(range, signature.return_type(*[types.intp] * 3))
        return make(builder, [*arguments, context.get_constant(types.intp, LANES)])

    return types.RangeType(types.intp)(types.intp, types.intp), lower


@intrinsic
def zero(typing: Any, v: Any) -> Any:
    """A pack of zeros, to start a sum with."""
    return v.pack(v), lambda context, *unused: context.get_constant_null(v.pack)


@intrinsic
def dot(typing: Any, x: Any, y: Any) -> Any:
    """The terms of the inner product (x, y), which conjugates x."""

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        real, *imaginary = lanes.parts(builder, arguments[0])
        return lanes.times(
            builder, lanes.joined(builder, [real, *map(builder.fneg, imaginary)]), arguments[1]
        )

    return x(x, x), lower


@intrinsic
def squared(typing: Any, x: Any) -> Any:
    """Those of (x, x). Their imaginary parts are minus zero, which takes no instruction to add."""

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        real, *imaginary = (builder.fmul(part, part) for part in lanes.parts(builder, arguments[0]))
        if not imaginary:
            return real
        return lanes.joined(builder, [builder.fadd(real, *imaginary), real.type([-0.0] * LANES)])

    return x(x), lower


@intrinsic
def total(typing: Any, pack: Any) -> Any:
    """The sum of a pack's entries."""

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        def add_up(part: Any) -> Any:
            return lanes.summed(builder, [builder.extract_element(part, LANE(at)) for at in range(LANES)])

        return lanes.by_parts(builder, add_up, arguments[0])

    return pack.dtype(pack), lower
