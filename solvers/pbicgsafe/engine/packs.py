"""Packs: eight consecutive entries of a real vector, which kernels treat as one number.

LLVM will not vectorise a loop over a dozen rows of one array, as it cannot tell that they do not
overlap, and it reorders a sum only under fast-math. With packs every kernel is vectorised, and rounds
the same way on every processor. In a complex array a pack is a single entry, so each kernel serves both.

Only compiled code can call these functions. Each writes its instructions in place: as a compiled function of
its own, each would add to the time that a first solve waits for the compiler.

With NUMBA_BOUNDSCHECK=1, which has Numba check the indices of arrays, every load and store of a pack is checked too.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import config, types
from numba.core import cgutils
from numba.core.imputils import impl_ret_borrowed
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from pbicgsafe.engine.header import word

LANES = 8
Pack = Any
"""Eight real entries, or one complex entry."""
Rows = Any
"""The work vectors, indexed as `v[row, k]` for the pack that starts at entry k."""

_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_LANE = ir.IntType(32)


class _PackType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="pack")


class _RowsType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="rows")


_pack, _rows = _PackType(), _RowsType()


@register_model(_PackType)
class _PackModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _VECTOR)


@register_model(_RowsType)
class _RowsModel(models.StructModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        sizes = ("stride", "count", "first", "end")  # the last three are bounds: on rows, and on entries
        members = [("data", types.CPointer(types.float64)), *((name, types.intp) for name in sizes)]
        super().__init__(manager, numba_type, members)


def _assemble(builder: Any, entries: list[Any]) -> Any:
    pack = ir.Constant(_VECTOR, None)
    for lane, entry in enumerate(entries):
        pack = builder.insert_element(pack, entry, _LANE(lane))
    return pack


def _define_arithmetic(operations: tuple[Callable[..., Any], ...], instruction: str) -> None:
    def typer(left: Any, right: Any) -> Any:
        return _pack if left in (_pack, types.float64) and right == _pack else None

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        left, right = arguments
        if signature.args[0] != _pack:
            left = _assemble(builder, [left] * LANES)
        return getattr(builder, instruction)(left, right)

    for operation in operations:
        type_callable(operation)(lambda context: typer)
        lower_builtin(operation, _PackType, _PackType)(lower)
        lower_builtin(operation, types.float64, _PackType)(lower)


_define_arithmetic((operator.add, operator.iadd), "fadd")
_define_arithmetic((operator.sub, operator.isub), "fsub")
_define_arithmetic((operator.mul,), "fmul")


def _require_within(context: Any, builder: Any, index: Any, width: int, first: Any, end: Any) -> None:
    """Under the debug switch: that `width` places from `index` on lie from `first` up to `end`."""
    if config.BOUNDSCHECK:
        beyond = builder.icmp_signed(">", index, builder.sub(end, end.type(width)))
        with cgutils.if_unlikely(builder, builder.or_(builder.icmp_signed("<", index, first), beyond)):
            context.call_conv.return_user_exc(builder, IndexError, ("a pack is out of bounds",))


def _entry(context: Any, builder: Any, rows: Any, row: Any, k: Any, width: int, storing: bool) -> Any:
    """The address of `width` entries."""
    view = cgutils.create_struct_proxy(_rows)(context, builder, value=rows)
    _require_within(context, builder, row, 1, row.type(0), view.count)
    _require_within(context, builder, k, width, k.type(0) if storing else view.first, view.end)
    return builder.gep(view.data, [builder.add(builder.mul(row, view.stride), k)])


def _as_pack(builder: Any, pointer: Any) -> Any:
    return builder.bitcast(pointer, _VECTOR.as_pointer())


def _is_complex(kind: Any) -> bool:
    return isinstance(getattr(kind, "dtype", kind), types.Complex)


def _as_rows(array: Any, bounds: Callable[[Any, Any], tuple[Any, Any, Any]]) -> Any:
    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        if _is_complex(array):
            return impl_ret_borrowed(context, builder, array, arguments[0])
        source = context.make_array(array)(context, builder, arguments[0])
        view = cgutils.create_struct_proxy(_rows)(context, builder)
        view.data, view.stride = source.data, builder.extract_value(source.shape, 1)
        if config.BOUNDSCHECK:
            view.count, view.first, view.end = bounds(builder, source)
        return view._getvalue()

    return (array if _is_complex(array) else _rows)(array), lower


@intrinsic
def packed(typing: Any, V: Any) -> Any:
    """The work vectors as `Rows`. A pack may reach into the zeros on either side of a vector."""

    def bounds(builder: Any, source: Any) -> tuple[Any, Any, Any]:
        end = builder.load(word(builder, source.data, "end"))
        return builder.extract_value(source.shape, 0), end.type(1 - LANES), builder.add(end, end.type(LANES))

    return _as_rows(V, bounds)


@intrinsic
def flat(typing: Any, array: Any) -> Any:
    """Any other real, C-contiguous 2-D array as `Rows`, of which there is one."""
    return _as_rows(array, lambda _, source: (source.nitems.type(1), source.nitems.type(0), source.nitems))


def _pack_at(context: Any, builder: Any, signature: Any, arguments: Any, storing: bool) -> Any:
    index = zip(cgutils.unpack_tuple(builder, arguments[1]), signature.args[1], strict=True)
    row, k = (context.cast(builder, number, kind, types.intp) for number, kind in index)
    return _as_pack(builder, _entry(context, builder, arguments[0], row, k, LANES, storing))


type_callable(operator.getitem)(lambda context: lambda rows, index: _pack if rows == _rows else None)
type_callable(operator.setitem)(
    lambda context: lambda rows, index, pack: types.none if (rows, pack) == (_rows, _pack) else None
)


@lower_builtin(operator.getitem, _RowsType, types.BaseTuple)
def _load(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.load(_pack_at(context, builder, signature, arguments, False), align=8)


@lower_builtin(operator.setitem, _RowsType, types.BaseTuple, _PackType)
def _store(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    builder.store(arguments[2], _pack_at(context, builder, signature, arguments, True), align=8)
    return context.get_dummy_value()


def _listed(context: Any, builder: Any, signature: Any, arguments: Any, storing: bool) -> list[Any]:
    """For arguments (rows, row, indices, j): the addresses of rows[row, indices[j, lane]]."""
    rows, row, indices, j = arguments[:4]
    array, start = (
        context.make_array(signature.args[2])(context, builder, indices),
        builder.mul(j, j.type(LANES)),
    )
    _require_within(context, builder, start, LANES, j.type(0), array.nitems)
    first = builder.gep(array.data, [start])
    # Loads are what limits a gather, so the indices are loaded a word at a time. Processors are little-endian.
    bits, words = signature.args[2].dtype.bitwidth, builder.bitcast(first, j.type.as_pointer())
    places = [
        builder.and_(builder.lshr(loaded, j.type(shift)), j.type(2**bits - 1))
        for loaded in (
            builder.load(builder.gep(words, [_LANE(at)]), align=2) for at in range(LANES * bits // 64)
        )
        for shift in range(0, 64, bits)
    ]
    return [_entry(context, builder, rows, row, place, 1, storing) for place in places]


@intrinsic
def gather(typing: Any, rows: Any, row: Any, indices: Any, j: Any) -> Any:
    """The pack of rows[row, indices[j, :]], for unsigned indices."""

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _assemble(
            builder, [builder.load(at) for at in _listed(context, builder, signature, arguments, False)]
        )

    return _pack(_rows, types.intp, indices, types.intp), lower


@intrinsic
def scatter(typing: Any, rows: Any, row: Any, indices: Any, j: Any, pack: Any) -> Any:
    """Store a pack in rows[row, indices[j, :]], for unsigned indices."""

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        for lane, at in enumerate(_listed(context, builder, signature, arguments, True)):
            builder.store(builder.extract_element(arguments[4], _LANE(lane)), at)
        return context.get_dummy_value()

    return types.none(_rows, types.intp, indices, types.intp, _pack), lower


@intrinsic
def packs(typing: Any, v: Any, lo: Any, hi: Any) -> Any:
    """The first entry of each pack from lo to hi."""

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        step = context.get_constant(types.intp, 1 if _is_complex(v) else LANES)
        make = context.get_function(range, signature.return_type(*[types.intp] * 3))
        return make(builder, [*arguments[1:], step])

    return types.RangeType(types.intp)(v, types.intp, types.intp), lower


@intrinsic
def zero(typing: Any, v: Any) -> Any:
    """A pack of zeros, to start a sum with."""

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return context.get_constant_null(signature.return_type)

    return (types.complex128 if _is_complex(v) else _pack)(v), lower


@intrinsic
def dot(typing: Any, x: Any, y: Any) -> Any:
    """The terms of the inner product (x, y), which conjugates x."""

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        if not _is_complex(x):
            return builder.fmul(*arguments)
        conjugate = context.make_complex(builder, x, arguments[0])
        conjugate.imag = builder.fneg(conjugate.imag)
        return context.get_function(operator.mul, signature)(builder, [conjugate._getvalue(), arguments[1]])

    return x(x, x), lower


@intrinsic
def total(typing: Any, pack: Any) -> Any:
    """The sum of a pack's entries."""

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        if _is_complex(pack):
            return arguments[0]
        terms = [builder.extract_element(arguments[0], _LANE(lane)) for lane in range(LANES)]
        while len(terms) > 1:
            terms = [builder.fadd(left, right) for left, right in zip(terms[::2], terms[1::2], strict=True)]
        return terms[0]

    return (pack if _is_complex(pack) else types.float64)(pack), lower
